"""Bayesian multiple imputation of sparse curves and functional tensors."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

# Names load on first use, so that `bamifun --help` does not wait for torch.
_HOMES = {
    "fitting.imputation": ["impute"],
    "posterior.posterior": ["Posterior"],
    "posterior.tables": ["load"],
    "validation": ["validate"],
    "inference.pooling": ["pool"],
    "inference.analysis": ["analyse"],
    "inference.functional": ["sofr"],
    "inference.comparison": ["compare"],
    "inference.regression": ["regress"],
    "inference.permanova": ["permanova"],
    "inference.ordination": ["ordinate"],
    "inference.sensitivity": ["tipping_point"],
    "io.reading": ["read"],
    "data.simulate": ["simulate_curves", "simulate_regression", "simulate_tensor"],
    "settings": ["Basis", "CLR", "Execution", "Priors", "PublishedPriors"],
    "errors": ["ConvergenceWarning", "DataWarning", "InputError", "NumericalError"],
}
_MODULES = ("baselines", "nn", "plots", "sklearn")
__all__ = [
    "CLR",
    "Basis",
    "ConvergenceWarning",
    "DataWarning",
    "Execution",
    "InputError",
    "NumericalError",
    "Posterior",
    "Priors",
    "PublishedPriors",
    "analyse",
    "compare",
    "impute",
    "load",
    "ordinate",
    "permanova",
    "pool",
    "read",
    "regress",
    "simulate_curves",
    "simulate_regression",
    "simulate_tensor",
    "sofr",
    "tipping_point",
    "validate",
]

if TYPE_CHECKING:
    from .data.simulate import simulate_curves, simulate_regression, simulate_tensor
    from .errors import ConvergenceWarning, DataWarning, InputError, NumericalError
    from .fitting.imputation import impute
    from .inference.analysis import analyse
    from .inference.comparison import compare
    from .inference.functional import sofr
    from .inference.ordination import ordinate
    from .inference.permanova import permanova
    from .inference.pooling import pool
    from .inference.regression import regress
    from .inference.sensitivity import tipping_point
    from .io.reading import read
    from .posterior.posterior import Posterior
    from .posterior.tables import load
    from .settings import CLR, Basis, Execution, Priors, PublishedPriors
    from .validation import validate


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
