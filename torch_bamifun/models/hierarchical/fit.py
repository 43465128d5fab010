"""The hierarchical model's kept draws, and how they answer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import NumericalError
from ...numerics import layouts, records
from ...numerics.random import BulkRandom, PairedRandom, Random
from ...numerics.team import Team
from ..blocks import BlockSizes, Design
from ..fit import Cells, Fit, Reconstructor
from . import saved
from .draws import Draw, Packer, unpack, without_subjects
from .newcomers import INTERVALS, MOMENTS, PRIOR, Effort, Newcomers, Purpose
from .reconstruct import Reconstruction
from .sampler import footprint, sampler_for
from .scene import build_grid
from .state import Shared, State, sizes_of
from .term import Term

NEW_DRAWS, PAIRED_DRAWS, NEW_CHAINS = 64, 16, 8  # for new subjects; and for their means alone
TRACED = 12  # features, or other members, whose parameters are traced
NEW_BLOCKS = BlockSizes(500_000, 250_000, 0, 16)


def _streams(key: Sequence[int], design: Design) -> Callable[[int], Random]:
    return lambda block: BulkRandom([*key, 7, block], design.device, design.dtype)


def _some(values: Tensor) -> Tensor:
    return values[:, :: -(-values.shape[1] // TRACED)]


@dataclass(frozen=True)
class HierarchicalFit(Fit):
    predicts = True

    draws: Draw
    covariate_precision: Tensor
    scales: Tensor  # the values that a subject's scale can take
    paired: Draw | None = None  # for new subjects' means: see `PairedRandom`

    @property
    def terms(self) -> tuple[Term, ...]:
        return sampler_for(self.design).terms_of(self.design)

    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Reconstructor:
        block, grid = self.design.block(subjects), build_grid(self.design, subjects, columns)

        def cells(draws: Draw, index: np.ndarray, random: Random | None, redraw: bool = True) -> Cells:
            shared, local = unpack(self.terms, draws, block, self.design.tensor(index))
            return Reconstruction(self.terms, block, grid, shared, local, self.covariate_precision, random, redraw)

        return cells

    def noise_parameter(self, index: np.ndarray) -> Tensor:
        return self.draws.shared.noise[self.design.tensor(index)]

    def latent(self, rows: np.ndarray, features: np.ndarray) -> Tensor:
        return self.draws.latent[:, self.design.tensor(features), self.design.tensor(rows)]

    def effects(self, draws: Draw, columns: np.ndarray) -> Tensor:
        coefficients = draws.shared.mean.coefficients[:, :, 1:]
        return coefficients @ self.design.tensor(
            self.design.basis(self.design.data.grid[columns]).T[: coefficients.shape[-1]]
        )

    def residual_variance(self) -> Tensor:
        return self.draws.shared.cells.variance

    def sizes(self) -> dict[str, int]:
        count, basis = self.draws.shared.components.coefficients.shape[1:]
        rank = self.draws.scores.shape[-1]
        used = rank * bool(self.draws.shared.components.coefficients.any())  # see `Plan.no_core`
        return {"rank": used, "basis": basis, "deviations": count - rank, "visit factors": self.draws.factors.shape[1]}

    def ahead(self, count: int, share: float) -> Fit | None:
        design, scale = self.design, self.design.time_scale
        if scale is None or design.data.changing or any(term.replaces_core for term in list[Any](design.terms)):
            return None
        times = scale.last + (scale.last - scale.first) * share * np.arange(1, count + 1) / count
        design = replace(design, data=design.data.on_grid(scale(times)), original=design.given.on_grid(times))
        return replace(self, design=design)

    def without_subjects(self) -> Fit:
        return replace(self, draws=without_subjects(self.terms, self.draws), paired=None)

    def newcomers(self, latent_share: float) -> Newcomers:
        sizes = sizes_of(self.draws.shared, self.draws.scores)
        return Newcomers(self.terms, sizes, self.covariate_precision, self.scales, self.design.noise, latent_share)

    def for_new_subjects(
        self, design: Design, key: Sequence[int], team: Team, with_pairs: bool
    ) -> tuple[Fit, Callable[[], Fit]]:
        def random(_: int) -> Random:
            return PairedRandom(key, design.device, design.dtype)

        paired = self._settled(design, MOMENTS, PAIRED_DRAWS, random, team) if with_pairs else None

        def finish() -> Fit:
            with torch.no_grad(), (own := Team()).working(design.device, design.dtype):
                draws = self._settled(design, INTERVALS, NEW_DRAWS, _streams(key, design), own)
            return replace(self, design=design, draws=draws, paired=paired)

        return replace(self, design=design, draws=paired or self.draws, paired=paired), finish

    def from_prior(self, design: Design, count: int, key: Sequence[int], team: Team) -> Fit:
        draws = self._settled(design, PRIOR, count, _streams(key, design), team)
        return replace(self, design=design, draws=draws, paired=None)

    def redrawn(self, design: Design, key: Sequence[int], team: Team) -> Fit:
        draws = self._settled(design, INTERVALS, None, _streams(key, design), team)
        return replace(self, design=design, draws=records.apply(lambda own: own[: self.count], draws), paired=None)

    def mean_splines(self, subjects: np.ndarray, index: np.ndarray) -> Tensor:
        tensor, coefficients = self.design.tensor, self.draws.shared.mean.coefficients
        splines = torch.einsum(
            "djpk,ip->jkid", coefficients[tensor(index)], tensor(np.nan_to_num(self.design.covariates[subjects]))
        )
        return torch.nn.functional.pad(splines, (0, 0, 0, 0, 0, self.design.basis.size - splines.shape[1]))

    def paired_moments(self, subjects: np.ndarray, of: str, key: Sequence[int]) -> Tensor | None:
        if self.paired is None:
            return None
        random = PairedRandom(key, self.design.device, self.design.dtype)
        cells: Any = self.cells(subjects)(self.paired, np.arange(len(self.paired.scores)), random, False)
        return cells.pooled_moments(of, torch.ones_like(cells.shared.noise) if of == "value" else None)

    def variances(self, draws: Draw) -> Tensor:
        cells = draws.shared.cells
        return torch.cat(
            [_some(own) for own in (cells.variance, cells.level_variance, *cells.correlation.unbind(-1))], 1
        )

    def walkers(self, draws: Draw) -> dict[str, Tensor]:
        found = {name: own for term in self.terms for name, own in term.walkers(draws.shared, self.design).items()}
        return {name: _some(own) for name, own in found.items() if own.numel()}

    def chosen(self, effort: Effort, count: int) -> Shared:
        """About that many draws of the shared parameters, in the order in which chains pass through them."""
        chains = min(effort.chains, count)  # each takes neighbours, which are most alike
        chosen = self.design.tensor(self.spread(count - count % chains).reshape(chains, -1).T.ravel())
        return records.apply(lambda tensor: tensor[chosen], self.draws.shared)

    def _settled(
        self, design: Design, purpose: Purpose, count: int | None, random: Callable[[int], Random], team: Team
    ) -> Draw:
        """With no `count`, under every draw in order, and then a few again."""
        newcomers = self.newcomers(design.latent_share)
        groups = [np.sort(own) for own in design.partition(NEW_CHAINS, footprint(design, newcomers.sizes), NEW_BLOCKS)]
        blocks = team.map(design.block, groups)
        effort = max((newcomers.effort(purpose, block) for block in blocks), key=lambda own: own.burn)
        if count is None:
            shared = self.select(np.arange(self.count + -self.count % effort.chains) % self.count).shared
        else:
            shared = self.chosen(effort, max(count, effort.chains) if purpose is MOMENTS else count)
        locals_ = team.map(lambda n: newcomers.draw(blocks[n], shared, effort, random(n)), range(len(blocks)))
        draws = Packer(design, self.terms, groups).pack(blocks, State(shared, tuple(locals_)))
        if not all(bool(torch.isfinite(tensor).all()) for tensor in records.tensors(draws)):
            raise NumericalError(
                "The new data overflowed the model. Check that they are in the units that were fitted."
            )
        return draws

    def pack(self) -> dict[str, Tensor]:
        constants = {"fit.covariate_precision": self.covariate_precision, "fit.scales": self.scales}
        if self.paired is not None:
            constants |= saved.pack_draw(self.terms, self.paired, "fit.paired.")
        return constants | saved.pack_draw(self.terms, self.draws, "draws.")

    @classmethod
    def unpack(cls, design: Design, tensors: Mapping[str, Tensor], method: str) -> Fit:
        precision, scales = tensors["fit.covariate_precision"], tensors["fit.scales"]
        sizes, terms = saved.known_sizes(design, scales), sampler_for(design).terms_of(design)
        layouts.check_axes("fit.scales", scales, "scale", sizes)
        layouts.check_axes("fit.covariate_precision", precision, "covariate covariate", sizes)
        paired = None
        if any(name.startswith("fit.paired.") for name in tensors):
            paired = saved.unpack_draw(terms, tensors, "fit.paired.", design, sizes)
        return cls(design, saved.unpack_draw(terms, tensors, "draws.", design, sizes), precision, scales, paired)
