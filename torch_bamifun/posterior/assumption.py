"""An assumption about the cells after an intercurrent event, and what it does to a fit's answers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..models.fit import EVERY, Cells, Fit, Reconstructor
from ..numerics.random import Random


class Strategy(NamedTuple):
    """As Carpenter, Roger and Kenward (2013) define them. `shift` is added to a subject's imputation; it is given the
    reference's mean less the subject's own, at each time and at its last visit."""

    words: str
    shift: Callable[[Tensor, Tensor], Tensor]
    copies: bool = False  # whether the subject is imputed as a member of the reference group


STRATEGIES = {
    "mar": Strategy("missing at random", lambda now, last: 0 * now),
    "jump": Strategy("jump to reference", lambda now, last: now),
    "increments": Strategy("copy increments in reference", lambda now, last: now - last),
    "copy": Strategy("copy reference", lambda now, last: 0 * now, copies=True),
}


class Reference(NamedTuple):
    """The subjects as they would be in the reference group."""

    covariates: np.ndarray  # these two as in `Design`
    group: np.ndarray | None
    draws: Any = None  # theirs, if any is copied

    def fit(self, own: Fit) -> Fit:
        design = replace(own.design, covariates=self.covariates, group=self.group)
        return replace(own, design=design, draws=self.draws or own.draws)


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

    def applied(self, fit: Fit, scale: Callable[[np.ndarray], np.ndarray]) -> Any:
        """What stands for the fit in a `Summariser`. `scale` takes times to those of the model."""
        return _AssumedFit(fit, self, scale) if self.reference or self.is_flag.any() else fit


class _Assumed:
    """`Cells` with an offset, some of whose curves are those of other cells."""

    def __init__(self, own: Cells, offset: Tensor, copy: Cells | None, copied: Tensor) -> None:
        self.own, self.offset, self.copy, self.copied = own, offset, copy, copied

    def _either(self, compute: Callable[[Cells], Tensor], features: slice = EVERY) -> Tensor:
        return (
            torch.where(self.copied[features], compute(self.copy), compute(self.own))
            if self.copy
            else compute(self.own)
        )

    def moments(self, of: str, noise: Tensor | None = None, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        mean, variance = self._either(lambda own: own.moments(of, noise, features, times), features)
        return torch.stack([mean + self.offset[features, times], variance])

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        found = self._either(lambda own: own.mean(of, features, times)[..., None], features)
        return found[..., 0] + self.offset[features, times].mean(-1)

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self._either(lambda own: own.white_variance(features, times), features)

    def noise_variance(self) -> Tensor:
        return self._either(lambda own: own.noise_variance())

    def draw(self, of: str, random: Random) -> Tensor:
        return self._either(lambda own: own.draw(of, random)) + self.offset


class _AssumedFit:
    def __init__(self, fit: Fit, assumption: Assumption, scale: Callable[[np.ndarray], np.ndarray]) -> None:
        self.fit, self.assumption, self.scale = fit, assumption, scale

    def __getattr__(self, name: str) -> Any:
        return getattr(self.fit, name)

    def paired_moments(self, *_: Any) -> None:
        return None

    def cells(self, subjects: np.ndarray) -> Reconstructor:
        fit, assumption, design = self.fit, self.assumption, self.fit.design
        reference, grid = assumption.reference and assumption.reference.fit(fit), design.given.grid
        names, after, last = (
            assumption.strategies[subjects],
            assumption.after(subjects, grid),
            assumption.last[subjects],
        )

        def placed(values: np.ndarray) -> Tensor:
            """From (subject, feature, any). A composition has one more feature, its depth, which follows the others."""
            more = design.data.feature_count - values.shape[1]
            return design.tensor(
                np.pad(1.0 * values, ((0, 0), (0, more), (0, 0)), "edge").transpose(1, 2, 0)[..., None]
            )

        copies = np.isin(names, [name for name, own in STRATEGIES.items() if own.copies]) & after.any(2)
        own, copy = fit.cells(subjects), reference.cells(subjects) if reference and copies.any() else None
        delta = placed(assumption.delta(subjects, grid, latent=True))

        def cells(draws: Any, index: np.ndarray, random: Random | None, redraw: bool = True) -> Cells:
            offset = delta
            if reference:
                splines = reference.mean_splines(subjects, index) - fit.mean_splines(subjects, index)
                now = torch.einsum("tk,jkid->jtid", design.tensor(design.basis(design.data.grid)), splines)
                basis = design.basis(self.scale(np.where(seen := np.isfinite(last), last, grid[0])).ravel())
                before = (placed(basis.reshape(*last.shape, -1) * seen[..., None]) * splines).sum(1, keepdim=True)
                for name in np.unique(names):
                    offset = offset + placed(after & (names == name)[..., None]) * STRATEGIES[name].shift(now, before)
            copied = copy(reference.draws, index, random, redraw) if copy and reference else None
            return _Assumed(own(draws, index, random, redraw), offset, copied, placed(copies[..., None]) > 0)

        return cells
