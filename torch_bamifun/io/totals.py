"""Totals that stand beside their parts, which must never be modelled as further parts."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, listing
from .sheets import Options, plain
from .sources import option

TOTALS = ("total", "totals", "grandtotal", "sum")
_DEPTH = re.compile(
    r"(total|sum|n|num)?(read|count|seq|sequence)s?(count|total|sum)?|(seq\w*|read)?depth|lib(rary)?size"
)
_RANKS = {"kingdom": 1, "phylum": 2, "class": 3, "order": 4, "family": 5, "genus": 6, "species": 7, "strain": 8}


def _one_level(values: np.ndarray, names: Sequence[str], options: Options) -> np.ndarray:
    """Which features to keep, where a lineage such as k__Bacteria|p__Firmicutes has a total at each level."""
    paths = [tuple(part.strip() for part in re.split("[|;]", name)) for name in names]
    place, below = {path: number for number, path in enumerate(paths)}, np.zeros_like(values)
    is_parent = np.zeros(len(names), bool)
    for number, path in enumerate(paths):
        parent = next((place[path[:end]] for end in range(len(path) - 1, 0, -1) if path[:end] in place), None)
        if parent is not None:
            below[:, parent] += values[:, number]
            is_parent[parent] = True
    # A short lineage can also stand for what was not classified further, and then it is no total.
    if not is_parent.any() or (values[:, is_parent] < 0.99 * below[:, is_parent] - 1e-3).any():
        if options.taxon_level is not None:
            raise InputError(f"The table has one level only, so leave out {option('taxon-level')}.")
        return np.ones(len(names), bool)
    depths, wanted = np.array([len(path) for path in paths]), options.taxon_level
    if wanted is None:
        options.notes.append(
            f"The table has totals at {len(set(depths))} levels, so only the finest was kept, and {is_parent.sum()} "
            f"totals were left out. Choose another with {option('taxon-level', 'genus')}."
        )
        return ~is_parent
    letter = "t" if wanted == "strain" else wanted[0]
    ranked = {len(path) for path in paths if wanted in _RANKS and path[-1].startswith(f"{letter}__")}
    depth = int(wanted) if wanted.isdigit() else min(ranked, default=0)
    if depth not in depths:
        raise InputError(
            f"The table has no level {wanted!r}. Give a rank such as genus, or a number up to {depths.max()}."
        )
    return (depths == depth) | (~is_parent & (depths < depth))


def parts_only(values: np.ndarray, names: Sequence[str], options: Options, is_count_table: bool) -> np.ndarray:
    """Which of the features, (sample, feature), are no totals of others."""
    values = np.nan_to_num(values)
    keep = _one_level(values, names, options)
    others = (values * keep).sum(1, keepdims=True) - values
    is_total = np.isclose(values, others, rtol=1e-3).all(0) & values.any(0) & (keep.sum() > 2)
    if is_count_table:  # a depth can exceed the sum of the features that were kept
        is_total |= [plain(name) in TOTALS or bool(_DEPTH.fullmatch(plain(name))) for name in names]
    if (is_total := is_total & keep).any():
        options.notes.append(f"Left out {listing(np.array(names)[is_total])}, as the total of the other features.")
    return keep & ~is_total
