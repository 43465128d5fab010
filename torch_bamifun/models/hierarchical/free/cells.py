"""From the other terms' draws to a free law's table, and from its conditional back to the cells of a grid."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from optree import tree_map
from torch import Tensor

from ....numerics import trees
from ....numerics.random import Random
from ....observation.noise import Noise
from ...blocks import Block, Design
from ...cells import EVERY
from ..reconstruct import Reconstruction
from ..scene import build_grid
from ..state import Local, Shared, sizes_of
from .law import Conditional, FreeLaw, Table, of_class

SUMMARY_WORK, FEWEST_DRAWS = 3e7, 4  # a subject's multiplications for moments, which take only so many of the draws
FEWEST_AVERAGES = 2  # of draws, where those can stand for them


def on_nodes(law: FreeLaw[Any], design: Design) -> Design:
    return design.on_grid(design.given.on_grid(law.times(design)))


class Nodes:
    """A block's subjects at a law's nodes."""

    def __init__(self, law: FreeLaw[Any], design: Design, subjects: np.ndarray, block: Block) -> None:
        self.law, self.block, self.roles = law, block, design.roles
        self.grid = build_grid(on_nodes(law, design), subjects)
        self.seen = self._cells(block.cells.mask.expand(1, *block.values.shape[1:]))[0] > 0
        # The law knows nothing of values between its nodes, or of repeats. Such subjects are left to the other terms.
        self.usable = self.seen.sum(1) == block.cells.mask.expand(block.values.shape[1:]).sum((0, 1))

    def _cells(self, slots: Tensor) -> Tensor:
        """(draw, feature, slot, subject) as (draw, subject, cell)."""
        visits, place = self.block.to_visits(slots), self.grid.visit
        return flat(visits.gather(2, place.clamp_min(0).expand(*visits.shape[:2], -1, -1)) * (place >= 0))

    def effects(self, shared: Shared) -> Tensor:
        """(draw, covariate, cell)."""
        coefficients = shared.mean.coefficients
        return (coefficients @ self.grid.basis[:, : coefficients.shape[-1]].T).permute(0, 2, 3, 1).flatten(2).double()

    def table(self, shared: Shared, local: Local) -> tuple[Table, Tensor]:
        """Also the part of the mean that the law leaves to the other terms, (draw, subject, cell)."""
        block, covariates, effects = self.block, local.covariates.double(), self.effects(shared)
        effects[:, self.law.own_columns(self.roles, self.seen.shape[1])] = 0
        mean = covariates @ effects
        for term, columns in zip(list[Any](block.terms), self.grid.columns, strict=True):
            own = term.start_subjects(block, shared, sizes_of(shared, local.scores), Noise())
            centre = local._replace(added={term.name: own})
            mean = mean + flat(term.value(shared, centre, columns).expand(-1, block.values.shape[1], -1, -1))
        values = self._cells(local.latent if local.latent.numel() else block.values)
        return Table((values - mean) * self.seen, self.seen, covariates, self.roles), mean


def flat(values: Tensor) -> Tensor:
    """(draw, feature, node, subject) as (draw, subject, cell)."""
    return values.transpose(1, 3).flatten(2).double()


class FreeCells:
    """A `Cells` whose missing values follow the law. Curves, and values that were seen, stay the other terms'."""

    def __init__(self, plain: Reconstruction, nodes: Nodes, columns: Tensor, random: Random | None) -> None:
        """`columns` are the grid's nodes."""
        self.plain, self.nodes, self.columns, self.random = plain, nodes, columns, random
        self.table, self.offset = nodes.table(plain.shared, plain.local)
        self.is_free = self._on_grid((~nodes.seen & nodes.usable[:, None])[None]) > 0
        self.white_variance, self.noise_variance, self.covariates = (
            plain.white_variance,
            plain.noise_variance,
            plain.covariates,
        )

    def _on_grid(self, cells: Tensor) -> Tensor:
        """(draw, subject, cell) as (feature, time, subject, draw)."""
        cells = cells[..., : self.nodes.seen.shape[1]].unflatten(2, (len(self.nodes.grid.times), -1))
        return cells.index_select(2, self.columns).permute(3, 2, 1, 0).to(self.plain.shared.loadings.dtype)

    def _given(self, pick: Callable[[Tensor], Tensor]) -> Conditional:
        law, table = self.nodes.law, self.table
        parameters = tree_map(pick, trees.moved(law.shared_of(self.plain.shared), torch.float64))
        return law.condition(parameters, table._replace(values=pick(table.values), covariates=pick(table.covariates)))

    @cached_property
    def _some(self) -> tuple[Conditional, Tensor, Tensor]:
        """Under as many of the draws as are affordable; their means; and the one that stands for each draw."""
        count, law = len(self.offset), self.nodes.law
        kept = int(SUMMARY_WORK / law.cost(self.plain.shared.loadings.shape[1]))
        kept = min(count, max(FEWEST_AVERAGES if law.can_average else FEWEST_DRAWS, kept))
        draws, which = (torch.arange(n, device=self.offset.device) for n in (kept, count))
        weights = (
            which * kept // count == draws[:, None] if law.can_average else draws[:, None] * count // kept == which
        ).double()

        def pick(values: Tensor) -> Tensor:
            return torch.tensordot(weights / weights.sum(1, keepdim=True), values, 1)

        return self._given(pick), pick(self.offset), which * kept // count

    def _over_kinds(self, with_variance: bool) -> Tensor:
        (given, offset, which), cells = self._some, self.offset.shape[2]
        mean, variance = given.moments(with_variance)
        return torch.stack([self._on_grid(own[which]) for own in (mean[..., :cells] + offset, variance)])

    @cached_property
    def _means(self) -> Tensor:
        return self._over_kinds(False)[0].mean(-1)

    @cached_property
    def _moments(self) -> Tensor:
        if self.random is None:
            return self._over_kinds(True)
        (given, offset, which), cells = self._some, self.offset.shape[2]
        label, scale = given.draw_kinds(self.random, which)
        mean, variance = (of_class(own[which], label)[..., :cells] for own in (given.means, given.variances()))
        return torch.stack([self._on_grid(mean + offset[which]), self._on_grid(variance * scale[..., None])])

    def moments(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        found = self.plain.moments(of, features, times)
        return found if of != "value" else self._moments[:, features, times].where(self.is_free[features, times], found)

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        found = self.plain.mean(of, features, times)
        return (
            found if of != "value" else self._means[features, times].where(self.is_free[features, times, :, 0], found)
        )

    def pooled_moments(self, of: str) -> Tensor:
        found = self.plain.pooled_moments(of)
        if of != "value":
            return found
        means, variances = self._over_kinds(True)
        mean = means.mean(-1)
        return torch.stack([mean, (variances + (means - mean[..., None]).square()).mean(-1)]).where(
            self.is_free[..., 0], found
        )

    def draw(self, of: str, random: Random) -> Tensor:
        found = self.plain.draw(of, random)
        if of != "value":
            return found
        drawn = self._given(lambda own: own).draw(random).values[..., : self.offset.shape[2]]
        return self._on_grid(drawn + self.offset).where(self.is_free, found)


class Shifted:
    """A `Cells` whose values are the other terms', moved by (feature, time, subject)."""

    def __init__(self, plain: Reconstruction, shift: Callable[[], Tensor]) -> None:
        self.plain, self.shift = plain, shift
        self.white_variance, self.noise_variance, self.covariates = (
            plain.white_variance,
            plain.noise_variance,
            plain.covariates,
        )

    def _by(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self.shift()[features, times] if of == "value" else self.plain.shared.loadings.new_zeros(1)

    def moments(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        mean, variance = self.plain.moments(of, features, times)
        return torch.stack([mean + self._by(of, features, times)[..., None], variance])

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self.plain.mean(of, features, times) + self._by(of, features, times)

    def pooled_moments(self, of: str) -> Tensor:
        mean, variance = self.plain.pooled_moments(of)
        return torch.stack([mean + self._by(of), variance])

    def draw(self, of: str, random: Random) -> Tensor:
        return self.plain.draw(of, random) + self._by(of)[..., None]
