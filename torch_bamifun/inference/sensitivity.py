"""How far dropouts must differ from what is expected before a finding changes."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import pandas as pd

from ..data.inputs import to_numpy
from ..errors import InputError, listing
from ..posterior.posterior import Posterior
from .analysis import analyse, with_variables


def tipping_point(
    posterior: Posterior,
    analysis: Callable[[Any], Any],
    deltas: Sequence[float],
    *,
    group: Mapping[str, Any] | None = None,
    term: Any = None,
    variables: Any = None,
    imputations: int = 50,
    level: float = 0.95,
) -> pd.DataFrame:
    """Repeat an analysis with each of `deltas` added to what is imputed after dropout.

    Args:
        posterior, analysis, variables, imputations: as for `analyse`.
        deltas: in the outcome's units.
        group: such as {"arm": "drug"}, to shift only that group's dropouts.
        term: which of the analysis's estimates to follow, by name or position, if it has several.
        level: the probability of the intervals.

    Returns:
        A DataFrame with a row for each delta. Its column `changed` says whether significance differs from that at
        the delta nearest to zero.

    Example:
        >>> table = bf.tipping_point(posterior, lambda data: (data[:, -1].mean(), 0.2), [0, 5, 10])
        >>> table["estimate"].is_monotonic_increasing
        True
    """
    shifts, rows = to_numpy(deltas, "deltas").ravel(), []
    if not len(shifts):
        raise InputError("deltas is empty. Give some shifts, such as range(-5, 6).")
    posterior = with_variables(posterior, variables)
    for delta in shifts.tolist():
        given: Any = {name: {own: delta} for name, own in group.items()} if group else delta
        table = analyse(posterior.assuming(delta=given), analysis, imputations, check=False).to_frame(level)
        is_position = isinstance(term, Integral) and 0 <= int(term) < len(table)
        if not (term in table.index or is_position or (term is None and len(table) == 1)):
            raise InputError(f"Choose the estimate with term=, one of {listing(table.index, 20)} or its position.")
        rows.append(table.loc[term] if term in table.index else table.iloc[term or 0])
    return with_changes(pd.DataFrame(rows).set_axis(pd.Index(shifts, name="delta")).reset_index(), level)


def with_changes(table: pd.DataFrame, level: float) -> pd.DataFrame:
    significant = table["p_value"] < 1 - level
    return table.assign(changed=significant != significant[table["delta"].abs().idxmin()])
