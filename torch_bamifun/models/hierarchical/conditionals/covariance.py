"""The covariance of a curve about its low-rank terms: a level, a rough part and white noise."""

from typing import NamedTuple

from torch import Tensor

from .... import kernels
from ....kernels.operands import Covariance, Law, Panel
from ....kernels.reference.variances import correlation_parts
from ....numerics.random import Random, noise
from ...blocks import Block
from ..state import Local, Process, Shared


class Curves(NamedTuple):
    """One block's curves under a process: the cells, or the visit factors."""

    panel: Panel
    law: Law
    covariance: Covariance

    def draw_level(self, values: Tensor, random: Random | None) -> tuple[Tensor, Tensor]:
        """Each curve's level, (chain, feature, subject), and the values less it. With no stream, the mean."""
        return kernels.draw_level(self.covariance, values, noise(random, *self.covariance.level_spread.shape))

    def split_noise(self, values: Tensor, random: Random | None) -> tuple[Tensor, Tensor]:
        """The white part of values without their level, and its precision at weight one."""
        return kernels.split_noise(self.law, self.covariance, values, noise(random, *self.covariance.pull.shape))


def build_curves(panel: Panel, process: Process, scale: Tensor, weights: Tensor | None = None) -> Curves:
    """`weights` multiply the precision of the white noise: (chain, feature, slot, subject)."""
    weight = panel.mask[None] if weights is None else panel.mask * weights
    share, length = correlation_parts(process.correlation, process.least_share)
    fixed = process.level_variance, process.profile, process.profile_bound
    law = Law(process.variance, share, length, *fixed, scale, weight)
    return Curves(panel, law, kernels.build_covariance(panel, law))


def cell_curves(block: Block, shared: Shared, local: Local) -> Curves:
    return build_curves(block.cells, shared.cells, local.scale, local.weights if local.weights.numel() else None)
