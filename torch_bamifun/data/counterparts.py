"""A subject's covariates as they would be in another group, with those that were made from the group."""

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .covariates import Coding


def _predicted(target: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """For all subjects, if among these rows the columns determine the target exactly."""
    rows = rows & ~np.isnan(target).any(1) & ~np.isnan(columns).any(1)
    if rows.sum() <= np.linalg.matrix_rank(columns[rows]) + 2 if rows.any() else True:
        return None
    slopes = np.linalg.lstsq(columns[rows], target[rows])[0]
    if np.abs(columns[rows] @ slopes - target[rows]).max() > 1e-7 * np.nanmax(np.abs(target)):
        return None
    used = np.abs(slopes).max(1) * np.abs(columns[rows]).max(0) > 1e-7 * np.nanmax(np.abs(target))
    return columns[:, used] @ slopes[used]


def _relabelled(levels: pd.Series, groups: pd.Series, wanted: str) -> pd.Series:
    """Levels such as "drug f" become "placebo f", or NaN if there is no such level."""
    pairs = zip(levels.astype(str), groups.astype(str), strict=True)
    found = pd.Series([level.replace(group, wanted, 1) for level, group in pairs])
    return found.where(found.isin(levels[groups.astype(str) == wanted].astype(str)))


def in_group(coding: Coding, coded: np.ndarray, name: str, members: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The coded covariates if all were in the group of these members, and the names of the others that changed."""
    owners, groups, found, moved = coding.owners(), coding.decode(coded, name), coded.copy(), list[str]()
    found[:, owners == name] = coded[members.argmax(), owners == name]
    each = [(groups == level).to_numpy() for level in groups.unique()]
    for other in reversed([own for own in coding.levels if own != name]):
        own, free = owners == other, ~np.isin(owners, [name, other, *moved, *coding.random])
        target, columns, levels = coded[:, own], np.c_[np.ones(len(coded)), coded[:, free]], coding.decode(coded, other)
        is_nested = coding.levels[other] and groups.groupby(levels, observed=True).nunique().max() == 1
        within = [_predicted(target, columns, rows) for rows in each]
        is_product = (
            all(part is not None for part in within) and _predicted(target, columns, groups.notna().to_numpy()) is None
        )
        labels = _relabelled(levels, groups, str(groups[members].iloc[0])) if is_nested else levels[:0]
        if is_nested and labels[levels.notna()].notna().all():
            new = coding.encode(labels.to_frame(other))[:, own]
        elif is_product and other not in coding.random:
            new = within[[rows[members.argmax()] for rows in each].index(True)]  # type: ignore[assignment]
        elif is_nested and other not in coding.random:
            raise InputError(
                f"Each level of {other!r} ({listing(coding.levels[other], 3)}) lies in one group of {name!r}, so a "
                "subject has no counterpart in the reference. Refit without it, or with "
                f'by="{name}" in place of products.'
            )
        else:
            continue
        found[np.ix_(~members, own)] = new[~members]
        moved.append(other)
    return found, moved
