"""Pictures of data and results. Each function returns a matplotlib Figure; pyplot's global state is not touched."""

from .data import curves, distributions, missingness
from .multiway import ordination
from .results import coefficient, comparison, components, discrepancy, regression, tipping_point, validation

__all__ = [
    "coefficient",
    "comparison",
    "components",
    "curves",
    "discrepancy",
    "distributions",
    "missingness",
    "ordination",
    "regression",
    "tipping_point",
    "validation",
]
