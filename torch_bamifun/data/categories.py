"""Values that are text, as the numbers 0, 1, ... and their labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .labels import MOST_CATEGORIES, refuse_alike
from .observations import Observations


def from_text(
    column: pd.Series, feature: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, dict[str, tuple[str, ...]]]:
    """A feature is of categories if none of its values is a number, or if the column is a pandas categorical."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    given, categories, is_declared = column.notna().to_numpy(), {}, column.dtype == "category"
    for n in np.unique(feature[given & (np.isnan(numbers) | is_declared)]):
        rows = given & (feature == n)
        own = (
            column[rows].cat.remove_unused_categories() if is_declared else column[rows].astype(str).astype("category")
        )
        labels = own.cat.categories.astype(str)
        if len(labels) > MOST_CATEGORIES and not np.isnan(numbers[rows]).any():
            continue
        if len(labels) > MOST_CATEGORIES or not (is_declared or np.isnan(numbers[rows]).all()):
            row = int(np.argmax(rows & np.isnan(numbers)))
            raise InputError(
                f"Row {column.index[row]} has the value {column.iloc[row]!r}, which is not a number. Convert it "
                "(pandas.to_numeric), with NaN where missing. A feature can also be all text, of up to "
                f"{MOST_CATEGORIES} categories."
            )
        refuse_alike(labels, f"categories of {names[n]!r}")
        numbers[rows], categories[names[n]] = own.cat.codes, tuple(labels)
    return numbers, categories


def recoded(data: Observations, fitted: Observations) -> Observations:
    """New subjects' categories, under the numbers that they had in the fit."""
    values = data.value.copy() if data.categories else data.value
    for n, name in enumerate(map(data.feature_name, range(data.feature_count))):
        if labels := data.categories.get(name):
            known = fitted.categories.get(name, ())
            if new := [own for own in labels if own not in known]:
                raise InputError(
                    f"{name!r} has the new categories {listing(new)}. It had {listing(known) or 'numbers'}."
                )
            at = data.entries.of_feature(n)
            values[at] = np.array([known.index(own) for own in labels])[values[at].astype(int)]
    return replace(data, value=values, categories=fitted.categories)
