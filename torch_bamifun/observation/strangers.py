"""Columns of a table of counts that are no taxa."""

import re

import numpy as np
import pandas as pd

from ..data.observations import Observations
from ..errors import InputError, listing
from ..rules import rule

_NAMES = re.compile(
    r"(.*[\W_])?(sample|subject|patient|lab|run|batch|plate|specimen)[\W_]?(id|no|nr|number)?|id|.*[\W_]id|"
    r"(age|bmi|weight|height|ph|dose|temperature|depth|reads|total)([\W_].*)?"
)
FEWEST = 12  # samples
STEADIER = 0.1  # than the others' sum, in the standard deviation of the logarithm


def _reasons(data: Observations) -> dict[str, np.ndarray]:
    """For each reason, the features that it holds for."""
    values, count = data.table(), len(data.time)
    total, is_whole = values.sum(1), (values == values.round()).all(0)
    found = {
        "is named as something else": pd.Index(data.features).astype(str).str.casefold().str.fullmatch(_NAMES.pattern)
    }
    if count < FEWEST or data.feature_count < 4:
        return found
    is_closed, is_never_zero = np.ptp(total) <= (0 if is_whole.all() else 0.02 * total.mean()), values.all(0)
    for feature in np.flatnonzero(is_never_zero & ~is_closed):
        own, rest = values[:, feature], total - values[:, feature]
        by_subject = pd.Series(own).groupby(data.subject)
        checks = {
            "is the total of the others": np.allclose(own, rest, 1e-3),
            "stands beside shares that are whole without it": np.allclose(rest, 1, 0.01)
            or np.allclose(rest, 100, 0.01),
            "has fractions among whole counts": not is_whole[feature] and is_whole.mean() >= 0.75,
            "numbers the samples": is_whole[feature] and len(set(own)) == count and np.ptp(own) < 1.5 * count,
            "is constant within each subject": by_subject.ngroups <= count - FEWEST / 2
            and by_subject.nunique().max() == 1,
            # Reads vary with the depth, and at least as a Poisson count does.
            "hardly varies, while the others' sum does": np.log(own).std()
            < min(0.02, STEADIER * np.log(rest.clip(1e-300)).std()),
        }
        for reason in (reason for reason, holds in checks.items() if holds):
            found.setdefault(reason, np.zeros(data.feature_count, bool))[feature] = True
    return found


@rule()
def refuse_other_columns(data: Observations) -> None:
    for reason, holds in _reasons(data).items():
        if holds.any():
            raise InputError(
                f"{listing(pd.Index(data.features)[holds])} {reason}, so it seems to be an id or a measurement, and no "
                "part of the sample. Leave it out (--ignore). If it is a taxon, switch off the rule "
                "refuse_other_columns."
            )
