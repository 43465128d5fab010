"""The hierarchical model's kept draws, and how they answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...errors import NumericalError
from ...numerics import layouts, records
from ...numerics.random import Random
from ...numerics.team import Team
from ..blocks import BlockSizes, Design
from ..fit import Cells, Fit, Reconstructor
from . import saved
from .draws import Draw, Packer, unpack, without_subjects
from .newcomers import settle
from .reconstruct import Reconstruction
from .sampler import footprint, sampler_for
from .scene import build_grid
from .state import State, sizes_of
from .term import Term

NEW_DRAWS = 64  # for new subjects
TRACED = 12  # features, or other members, whose parameters are traced
NEW_BLOCKS = BlockSizes(250_000, 65_000)


def _some(values: Tensor) -> Tensor:
    return values[:, :: -(-values.shape[1] // TRACED)]


@dataclass(frozen=True)
class HierarchicalFit(Fit):
    predicts = True

    draws: Draw
    covariate_precision: Tensor
    scales: Tensor  # the values that a subject's scale can take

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

    def without_subjects(self) -> Fit:
        return replace(self, draws=without_subjects(self.terms, self.draws))

    def for_new_subjects(self, design: Design, key: Sequence[int], team: Team) -> Fit:
        """Each of some draws of the shared parameters gets one draw of the new subjects' own."""
        return self._settled(design, self.spread(min(self.count, NEW_DRAWS)), key, team)

    def from_prior(self, design: Design, index: np.ndarray, key: Sequence[int], team: Team) -> Fit:
        return self._settled(design, index, key, team)

    def variances(self, draws: Draw) -> Tensor:
        cells = draws.shared.cells
        return torch.cat(
            [_some(own) for own in (cells.variance, cells.level_variance, *cells.correlation.unbind(-1))], 1
        )

    def walkers(self, draws: Draw) -> dict[str, Tensor]:
        found = {name: own for term in self.terms for name, own in term.walkers(draws.shared, self.design).items()}
        return {name: _some(own) for name, own in found.items() if own.numel()}

    def _settled(self, design: Design, chosen: np.ndarray, key: Sequence[int], team: Team) -> Fit:
        index = design.tensor(chosen)
        shared = records.apply(lambda tensor: tensor[index], self.draws.shared)
        sizes = sizes_of(shared, self.draws.scores)
        groups = [np.sort(group) for group in design.partition(len(index), footprint(design, sizes), NEW_BLOCKS)]
        blocks = [design.block(group) for group in groups]
        randoms = [Random([*key, 7, number], design.device, design.dtype) for number in range(len(groups))]
        constants = shared, sizes, self.covariate_precision, self.scales, design.noise
        locals_ = team.map(lambda block, random: settle(self.terms, block, *constants, random), blocks, randoms)
        draws = Packer(design, self.terms, groups).pack(blocks, State(shared, tuple(locals_)))
        if not all(bool(torch.isfinite(tensor).all()) for tensor in records.tensors(draws)):
            raise NumericalError(
                "The new data overflowed the model. Check that they are in the units that were fitted."
            )
        return replace(self, design=design, draws=draws)

    def pack(self) -> dict[str, Tensor]:
        constants = {"fit.covariate_precision": self.covariate_precision, "fit.scales": self.scales}
        return constants | saved.pack_draw(self.terms, self.draws, "draws.")

    @classmethod
    def unpack(cls, design: Design, tensors: Mapping[str, Tensor], method: str) -> Fit:
        precision, scales = tensors["fit.covariate_precision"], tensors["fit.scales"]
        sizes, terms = saved.known_sizes(design, scales), sampler_for(design).terms_of(design)
        layouts.check_axes("fit.scales", scales, "scale", sizes)
        layouts.check_axes("fit.covariate_precision", precision, "covariate covariate", sizes)
        return cls(design, saved.unpack_draw(terms, tensors, "draws.", design, sizes), precision, scales)
