"""PERMANOVA (Anderson 2001) of the completed samples, with subjects as the independent units."""

import itertools
import textwrap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.spatial.distance

from ..errors import InputError
from ..numerics.calls import public
from ..posterior.posterior import Posterior, view_of
from ..posterior.samples import sample_views
from ..settings import check_choice, check_count
from .by_modes import joined
from .diversity import whole_note, whole_shares
from .formulas import Formula, parse, prepare
from .linear import by_unit
from .rare import Rare
from .rows import Rows, Term
from .samples import Samples, check_depth
from .statistics import Completed
from .variables import refit_note

DISTANCES = {"braycurtis": "Bray-Curtis", "jaccard": "Jaccard", "aitchison": "Aitchison"}
MOST_SAMPLES = 5000
PERMUTED_SETS = 5  # the imputations that the permutations are shared among


@dataclass(frozen=True, repr=False)
class Permanova:
    table: pd.DataFrame  # term, r_squared, p_value, and whether it was permuted between or within the units
    distance: str
    imputations: int
    note: str

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def __repr__(self) -> str:
        title = f"PERMANOVA of {DISTANCES[self.distance]} distances, pooled over {self.imputations} imputations"
        return "\n".join(
            [title, *textwrap.wrap(self.note, 120), self.table.to_string(index=False, float_format="{:.3g}".format)]
        )


def products(first: np.ndarray, second: np.ndarray, distance: str, depth: float) -> np.ndarray:
    """Minus half the squared distances between two tables of shares. Between contrasts it acts as an inner product."""
    if distance == "braycurtis":
        return -(scipy.spatial.distance.cdist(first, second, "cityblock") ** 2) / 8
    if distance == "jaccard":
        first, second = 1.0 * (first > 0), 1.0 * (second > 0)
        both = first @ second.T
        return -((1 - both / (first.sum(1)[:, None] + second.sum(1) - both).clip(1)) ** 2) / 2
    first, second = ((logs := np.log(own + 0.5 / depth)) - logs.mean(1, keepdims=True) for own in (first, second))
    return first @ second.T - (np.square(first).sum(1)[:, None] + np.square(second).sum(1)) / 2


def _basis(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Orthonormal, for what (..., row, column) add to the orthonormal `others`."""
    vectors, sizes, _ = np.linalg.svd(columns - others @ (others.T @ columns), full_matrices=False)
    return vectors * (sizes > 1e-8 * np.abs(columns).max())[..., None, :]


def _span(columns: np.ndarray) -> np.ndarray:
    return scipy.linalg.orth(columns / np.linalg.norm(columns, axis=0).clip(1e-6), 1e-8)


class _Tested:
    """A term, adjusted for all others that do not contain it."""

    def __init__(self, rows: Rows, term: Term) -> None:
        rest = [n for own in rows.terms if not {*term.variables} <= {*own.variables} for n in own.columns]
        own, others = rows.columns[:, term.columns], np.c_[np.ones(len(rows.units)), rows.columns[:, rest]]
        self.units, self.is_within = rows.units, rows.changes(term.columns, rows.units)
        self.explaining = _basis(own, _span(others))
        own_means, means = (by_unit(rows.units)(part) / np.bincount(rows.units)[:, None] for part in (own, others))
        if self.is_within:
            self.others = _span(others - means[rows.units])
            self.basis = self.residual = _basis(own - own_means[rows.units], self.others)
        else:
            steady = np.isclose(others, means[rows.units]).all(0)
            self.others, self.basis = _span(others), self.explaining
            self.residual = _basis(own_means, _span(means[:, steady]))

    def permuted(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(permutation, row, column). Within a unit the term is reversed as a whole, since a shuffle of single samples
        would take their correlation over time, and a subject's own response, for an effect."""
        size = self.units.max() + 1
        if self.is_within:
            return _basis(rng.choice([-1.0, 1.0], (count, size, 1))[:, self.units] * self.residual, self.others)
        return _basis(self.residual[rng.permuted(np.tile(range(size), (count, 1)), axis=1)[:, self.units]], self.others)


def _squares(inner: np.ndarray, bases: np.ndarray) -> np.ndarray:
    flat = np.moveaxis(bases, -2, 0)
    return ((inner @ flat.reshape(len(inner), -1)).reshape(flat.shape) * flat).sum((0, -1))


def permanova_of(model: Formula, distance: str, count: int, permutations: int, depth: float | None) -> Permanova:
    if modes := model.view.data.modes:
        each = (replace(model, view=own) for own in sample_views(model.view))
        return joined([permanova_of(own, distance, count, permutations, depth) for own in each], modes)
    source = Completed(view := model.view, count)
    samples, rows, rng = source.samples, model.imputed(source), np.random.default_rng([*view.model.key, 29])
    if len(rows.units) > MOST_SAMPLES:
        raise InputError(
            f"permanova takes at most {MOST_SAMPLES:,} samples, not {len(rows.units):,}. Keep some with time=."
        )
    if not (terms := {own.name: _Tested(rows, own) for own in rows.terms if own.variables.shape[1]}):
        raise InputError("permanova needs a term to test, as in 'diet + time'.")
    rare, depth = Rare(samples, rng), depth or samples.common_depth()
    tables = (rows.of(own[None])[0].astype(float) for own in whole_shares(samples, rare, depth))
    sums, nulls, pseudo = [], [], min(depth, float(np.median(samples.observed.depths)))
    first, sets = next(tables), min(PERMUTED_SETS, count)
    for n, (own, other) in enumerate(itertools.pairwise(itertools.chain([first], tables, [first]))):
        inner, across = products(own, own, distance, pseudo), products(own, other, distance, pseudo)
        total = inner.trace() - inner.sum() / len(inner)
        sums.append(
            [
                (_squares(inner, t.explaining) / total, _squares(inner, t.basis), _squares(across, t.basis))
                for t in terms.values()
            ]
        )
        if n < sets:
            nulls.append(
                [_squares(inner, term.permuted(len(range(n, permutations, sets)), rng)) for term in terms.values()]
            )
    # Rubin's rules: `pooled` is the square of the imputations' mean effect, and `alone` exceeds it by their variance.
    (shares, alone, pooled), null = np.mean(sums, 0).T, np.concatenate(nulls, 1)
    statistic = pooled / (1 + (1 + 1 / count) * (alone - pooled).clip(0) / null.mean(1).clip(1e-300))
    exceeds = (null >= statistic[:, None] * (1 - 1e-9)).sum(1)
    table = pd.DataFrame({"term": list(terms), "r_squared": shares, "p_value": (1 + exceeds) / (1 + permutations)})
    table["permuted"] = ["within" if own.is_within else "between" for own in terms.values()]
    note = (
        f"Each term is adjusted for all that do not contain it. {whole_note(samples, rare, depth)} {refit_note(view)}"
    )
    return Permanova(table, distance, count, note.strip())


@public
def permanova(
    posterior: Posterior,
    formula: str,
    variables: Any = None,
    *,
    distance: str = "braycurtis",
    time: Any = None,
    clusters: Any = None,
    imputations: int = 20,
    permutations: int = 999,
    depth: float | None = None,
) -> Permanova:
    """Test whether the community as a whole differs with each term of a formula.

    Args:
        posterior: of a fit with transform="composition".
        formula: its right side, such as "diet * after".
        variables, time, clusters: as for `regress`.
        distance: "braycurtis", "jaccard" or "aitchison".
        imputations, permutations: their numbers.
        depth: the number of reads to which every sample is thinned. By default that of the shallowest samples.

    Returns:
        A result whose `to_frame()` has a row for each term, with `r_squared` and `p_value`.

    Example:
        >>> counts = np.random.default_rng(0).poisson([[200], [90], [30], [5]], (20, 4, 5)).astype(float)
        >>> counts[::3, :, 2] = np.nan
        >>> bf.permanova(bf.impute(counts, transform="composition", seed=0), "time").to_frame()["permuted"].tolist()
        ['within']
    """
    check_choice("distance", distance, tuple(DISTANCES))
    check_depth(depth, type(view_of(posterior).model.observation.values))
    Samples.check(view_of(posterior), "permanova")
    counts = check_count("imputations", imputations, 2), check_count("permutations", permutations, 19, 100_000)
    return permanova_of(
        prepare(posterior, parse(formula)[1], variables, time, clusters, True), distance, *counts, depth
    )
