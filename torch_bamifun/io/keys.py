"""The one test that a column must pass, on the table itself, before it is taken or offered as the time."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from . import cells, roles, time_cells
from .sheets import Sheet, words

DISTINCT = 0.98  # the share of the rows that a subject and a time must tell apart
MOSTLY = 0.8
MOST_COLUMNS, MOST_PAIRED = 100, 8
TIME_WORDS = {
    unit + end for unit in ("minute", "hour", "day", "week", "month", "year", "age", "time") for end in ("", "s")
}


def tell_apart(sheet: Sheet, keys: Sequence[str]) -> bool:
    return bool(sheet.cells.duplicated(list(keys)).mean() <= 1 - DISTINCT)


def counts_rows(values: np.ndarray) -> np.ndarray:
    """Which columns of (row, column) rise by one, but for rows that were left out."""
    steps = np.diff(values[:100_000], axis=0)
    return (
        (steps >= 1).all(0) & (np.mean(steps == 1, 0) > MOSTLY) if len(steps) > 3 else np.zeros(values.shape[1], bool)
    )


def _times(sheet: Sheet, names: Sequence[str]) -> pd.Series | None:
    """As `read` would take these columns."""
    try:
        joined, name = roles.with_time(sheet.quiet(), names, ())
        found = pd.Series(time_cells.times(joined, str(name), False))
    except InputError:
        return None
    return found if found.notna().mean() > MOSTLY else None


def _rank(sheet: Sheet, names: Sequence[str], keys: Sequence[str]) -> int | None:
    """The lower the likelier: dates, a time's name, any other. None if it cannot be the time."""
    if (times := _times(sheet, names)) is None or times.nunique() < 2:
        return None
    group = (
        sheet.cells.groupby(list(keys), observed=True, dropna=False).ngroup().to_numpy()
        if keys
        else np.zeros(len(times))
    )
    cells_of = pd.DataFrame({"group": group, "time": times}).dropna()
    distinct, subjects = len(cells_of.drop_duplicates()), len(np.unique(group))
    steps = cells_of.groupby("group")["time"].diff().dropna()
    is_dated, zero = times.dtype.kind == "M", steps.iloc[0] * 0 if len(steps) else 0
    # What was measured, such as a bedtime, neither follows the file's order nor comes from a plan that all share.
    is_ordered = max((steps >= zero).mean(), (steps <= zero).mean()) >= DISTINCT if len(steps) else False
    is_planned = times.nunique() <= 1.5 * cells_of.groupby("group")["time"].nunique().max() and subjects > 2
    numbers_file = subjects > 1 and times.dtype.kind == "f" and times.is_unique and (times == times.round()).all()
    numbers_file = numbers_file and bool(counts_rows(np.sort(times.to_numpy())[:, None])[0])
    is_named = is_dated or any(words(name) & TIME_WORDS for name in names)
    are_repeats = is_dated or (is_named and (is_ordered or is_planned) and distinct > 1.5 * subjects)
    if numbers_file or not (distinct >= DISTINCT * len(cells_of) or are_repeats):
        return None
    if not (is_dated or is_ordered or is_planned or (is_named and times.dtype.kind == "f")):
        return None
    return 3 * (distinct < DISTINCT * len(cells_of)) + (0 if is_dated else 1 if is_named else 2)


def time_choices(sheet: Sheet, free: Sequence[str], keys: Sequence[str]) -> list[tuple[int, tuple[str, ...]]]:
    """The columns, or pairs of them, that can be the time, each after its rank. `keys` are the subject and feature."""
    names = [
        name for name in free[:MOST_COLUMNS] if "birth" not in name.casefold() and time_cells.holds_times(sheet, name)
    ]
    found = [(rank, (name,)) for name in names if (rank := _rank(sheet, [name], keys)) is not None]
    if not any(rank < 3 for rank, _ in found):
        coarse = [
            name
            for name in names
            if sheet.cells[name].nunique() <= len(sheet.cells) / 2 or not cells.holds_numbers(sheet, name)
        ]
        pairs = (own for own in itertools.combinations(coarse[:MOST_PAIRED], 2) if tell_apart(sheet, [*keys, *own]))
        found += [(2, own) for own in pairs if _rank(sheet, own, keys) is not None]  # type: ignore[misc]
    return sorted(found, key=lambda own: own[0])
