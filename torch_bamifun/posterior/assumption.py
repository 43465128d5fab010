"""An assumption about the cells after an intercurrent event, and what it does to a fit's answers."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..models.blocks import Groups
from ..models.cells import Cells, Combined, Part, Reconstructor
from ..models.fit import Fit
from ..numerics.random import Random
from .summaries import Source


class Strategy(NamedTuple):
    """As Carpenter, Roger and Kenward (2013) define them. `shift` is added to a subject's imputation; it is given the
    reference's mean less the subject's own, at each time and at its last visit."""

    words: str
    shift: Callable[[Tensor, Tensor], Tensor]
    copies: bool = False  # whether the subject is imputed as a member of the reference group, from the start


STRATEGIES = {
    "mar": Strategy("missing at random", lambda now, last: 0 * now),
    "jump": Strategy("jump to reference", lambda now, last: now),
    "increments": Strategy("copy increments in reference", lambda now, last: now - last),
    "copy": Strategy("copy reference", lambda now, last: 0 * now, copies=True),
}


class Reference(NamedTuple):
    """The subjects as they would be in the reference group."""

    group: Mapping[str, Any]  # as the user named it
    covariates: np.ndarray  # these two as in `Design`
    by: Groups | None
    copied: Any = None  # their draws as its members, if any subject copies it
    varied: Fit | None = None  # they about their own means, with its covariance, if that is another

    def fit(self, own: Fit) -> Fit:
        design = replace(own.design, covariates=self.covariates, by=self.by)
        return replace(own, design=design, draws=self.copied or own.draws)


class Delta(NamedTuple):
    sizes: np.ndarray  # (subject, feature)
    times: np.ndarray  # rising
    multiples: np.ndarray  # of the sizes, at those times


@dataclass(frozen=True)
class Assumption:
    """The arrays are (subject, feature)."""

    start: np.ndarray  # the time after which it holds
    last: np.ndarray  # that of the last value up to then, or minus infinity
    strategy: np.ndarray  # names; empty where the user has not chosen one
    is_flag: np.ndarray  # (feature,): whether a delta shifts the latent value
    default: str = "mar"
    reference: Reference | None = None
    deltas: tuple[Delta, ...] = ()
    has_events: bool = False  # whether the user gave them

    @property
    def strategies(self) -> np.ndarray:
        return np.where(self.strategy == "", self.default, self.strategy)

    def describe(self) -> list[str]:
        used = [own.words for name, own in STRATEGIES.items() if name != "mar" and (self.strategies == name).any()]
        return [*used, "delta"] if self.deltas else used

    def after(self, subjects: np.ndarray, grid: np.ndarray) -> np.ndarray:
        return grid > self.start[subjects, :, None]

    def delta(self, subjects: np.ndarray, grid: np.ndarray, latent: bool) -> np.ndarray:
        """(subject, feature, time)."""
        total = sum(own.sizes[subjects, :, None] * np.interp(grid, own.times, own.multiples) for own in self.deltas)
        return total * self.after(subjects, grid) * (self.is_flag == latent)[:, None].astype(float)

    @property
    def moves_latent(self) -> bool:
        """If not, it only adds to the answers."""
        return bool(self.reference or self.is_flag.any())

    def cells(self, earlier: Source, fit: Fit, subjects: np.ndarray) -> Reconstructor:
        """After its event, a subject follows the reference's regression on its past: with d its departures from its
        own group's mean and S the reference's covariance, N(mean + S_21 S_11^-1 d, S_22 - S_21 S_11^-1 S_12)."""
        design, reference, grid = fit.design, self.reference, fit.design.given.grid
        names, after = self.strategies[subjects], self.after(subjects, grid)

        def placed(values: np.ndarray) -> Tensor:
            """From (subject, feature, any). A composition has one more feature, its depth, which follows the others."""
            padded = np.pad(values, ((0, 0), (0, design.data.feature_count - values.shape[1]), (0, 0)), "edge")
            return design.tensor(padded.transpose(1, 2, 0)[..., None])

        copies = np.isin(names, [name for name, own in STRATEGIES.items() if own.copies])[..., None] & after.any(
            2, keepdims=True
        )
        follows, own = after & ~copies & (names != "mar")[..., None], fit
        sources = []  # fits, and the cells that each gives
        if reference and copies.any():
            sources.append((reference.fit(fit), copies))
        if reference and reference.varied and follows.any():
            sources.append((own := replace(reference.varied, design=design), follows))
        sources.append((fit, ~functools.reduce(np.logical_or, (where for _, where in sources), np.zeros_like(copies))))
        parts = [(earlier(source, subjects), placed(1.0 * where)) for source, where in sources]
        delta, last = placed(self.delta(subjects, grid, latent=True)), self.last[subjects]
        times, place = np.unique(np.where(seen := np.isfinite(last), last, grid[0]), return_inverse=True)
        means = (
            [_means(each, subjects, np.append(grid, times)) for each in (reference.fit(fit), own)] if reference else []
        )

        def cells(index: np.ndarray, random: Random | None, redraw: bool = True, draws: Any = None) -> Cells:
            offset = delta
            if means:
                now, then = (means[0](index) - means[1](index)).tensor_split([len(grid)], 1)
                before = then.take_along_dim(placed(place.reshape(*last.shape, 1)), 1) * placed(1.0 * seen[..., None])
                for name in np.unique(names):
                    offset = offset + placed(1.0 * after * (names == name)[..., None]) * STRATEGIES[name].shift(
                        now, before
                    )
            return Combined([Part(make(index, random, redraw), where) for make, where in parts], len(subjects), offset)

        return cells

    def joined(self, drawn: Tensor, subjects: np.ndarray, stream: Sequence[int]) -> Tensor:
        return drawn


def _means(fit: Fit, subjects: np.ndarray, times: np.ndarray) -> Callable[[np.ndarray], Tensor]:
    """For some draws, the curves that the covariates alone imply, through every term."""
    cells = replace(fit.without_subjects(), design=fit.design.without_visits()).on_grid(times).cells(subjects)
    return lambda index: cells(index, None, False).moments("curve")[0]
