"""Labels: those that may not mean what they seem to, and how they stay text in a spreadsheet."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..rules import rule
from .observations import Observations

MOST_CATEGORIES = 20  # of a feature
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
STRAY = " \t.,;:_'\"`"  # at either end of a label
SUMMARY = re.compile(r"(grand |sub)?total|overall|all|mean|average|median|sum|st\.? ?dev")


def safe_text(label: object) -> str:
    """A label that a spreadsheet would run as a formula gets a leading apostrophe, which `read` takes off again."""
    text = str(label)
    is_number = re.fullmatch(r"[-+](\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text)
    return f"'{text}" if text.lstrip("'").startswith(FORMULA_STARTS) and not is_number else text


def refuse_alike(labels: pd.Index, what: str, are_apart: Callable[[np.ndarray], bool] = lambda _: False) -> None:
    """`are_apart` says, of some positions, whether the data show them to be different things."""
    if not len(labels) or pd.api.types.is_numeric_dtype(labels):
        return
    plain = (
        labels.astype(str).str.normalize("NFKC").str.casefold().str.strip(STRAY).str.replace(r"\s+", " ", regex=True)
    )
    alike = np.flatnonzero(plain.duplicated(keep=False))
    for places in (alike[own] for own in pd.Series(alike).groupby(plain[alike].to_numpy()).indices.values()):
        if not are_apart(places):
            raise InputError(
                f"The {what} {listing(labels[places])} differ only in case, width or stray punctuation. If they are "
                "one, spell them alike; if not, give them clearly different names."
            )


@rule()
def refuse_alike_labels(data: Observations) -> None:
    """Two spellings of one label do not share a cell."""

    def features_meet(places: np.ndarray) -> bool:
        own = data.with_features(places).entries
        return bool(np.sum(own.by_visit == len(places)) > own.by_feature.min() / 2)

    def subjects_meet(places: np.ndarray) -> bool:
        own = data.entries[np.isin(data.subject, places)[data.entries.visit]]
        row, feature = own.visit, own.feature
        cells = pd.DataFrame(
            {"subject": data.subject[row], "time": data.time[row], "feature": feature}
        ).drop_duplicates()
        return bool(cells.duplicated(["time", "feature"]).sum() > len(cells) / 10)

    refuse_alike(data.subjects, "subjects", subjects_meet)
    if data.features is not None:
        refuse_alike(data.features, "features", features_meet)


@rule()
def refuse_totals(data: Observations) -> None:
    """A subject that is named as a summary, or that is the sum of all others."""
    named = data.subjects.astype(str).str.casefold().str.strip(STRAY).str.fullmatch(SUMMARY.pattern)
    found, values = np.flatnonzero(named & (len(named) > 2)), np.nan_to_num(data.with_features(slice(5)).table())
    if len(data.subjects) > 3 and not len(found):
        by_time = pd.DataFrame(values).groupby(data.time)
        informs = (pd.DataFrame(values != 0).groupby(data.time).transform("sum").to_numpy() > 2) & (values != 0)
        is_half = np.isclose(2 * values, by_time.transform("sum"), 1e-3, 0) & informs
        halves, cells = (np.bincount(data.subject, own.sum(1), len(named)) for own in (is_half, informs))
        found = np.flatnonzero((halves >= 3) & (halves > 0.9 * cells))
    if len(found) and not np.isin(values, (0, 1)).all():
        raise InputError(
            f"The subject {listing(data.subjects[found])} seems to be a total or a summary of the others. Leave it out "
            "(--ignore COLUMN=LABEL). If it is real, switch off the rule refuse_totals."
        )
