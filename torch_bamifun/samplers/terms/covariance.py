"""The covariance of a curve about its low-rank terms, and the whitening that integrates that part out.

    K = level_variance * 1 1' + S (signal * exp(-|t - t'| / length) + noise share / weights) S,

where S is diagonal with squares variance * profile(t) * scale.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.markov import Filter, build_filter, whiten_columns
from ...numerics.random import Random
from ..blocks import Panel
from ..state import Process

LANES = 16  # loops over a multiple of this many columns vectorise, and run several times as fast


def kernel_parts(process: Process) -> tuple[Tensor, Tensor]:
    """The noise's share of the variance and the length scale, each (chain, feature, 1, 1)."""
    logit, length = process.kernel[..., None, None].unbind(-3)
    least = process.least_share[..., None, None]
    return least + (0.999 - least) * logit.sigmoid(), length.exp()


def kernel_filter(panel: Panel, process: Process, weights: Tensor) -> Filter:
    share, length = kernel_parts(process)
    return build_filter(panel.gap, panel.mask * weights / share, 1 - share, length)


def variance_table(basis: Tensor, process: Process) -> Tensor:
    """variance * profile(t), as (chain, feature, time). The profile leaves the constant function out."""
    bound = process.profile_bound[:, None, None]
    unbounded = process.profile @ basis[:, 1 : process.profile.shape[-1] + 1].T
    return (bound * (unbounded / bound).tanh()).exp() * process.variance[..., None]


def inverse_deviation(panel: Panel, process: Process, scale: Tensor) -> Tensor:
    """The inverse of S."""
    return panel.lookup(variance_table(panel.basis, process).rsqrt()) * scale.rsqrt()[:, :, None]


class Covariance(NamedTuple):
    filter: Filter
    inverse_deviation: Tensor
    steps: Tensor
    ones: Tensor  # the constant function, whitened without the level
    level_precision: Tensor  # (chain, feature, 1, subject) of the level, given the curve
    shrink: Tensor  # I - shrink * ones ones' is a square root of the level's Woodbury correction

    def whiten(self, columns: Tensor) -> Tensor:
        """W columns, with W'W the inverse of K, for (chain, feature, slot, subject, column)."""
        count = columns.shape[-1]
        if count % LANES and count > 2:
            columns = torch.nn.functional.pad(columns, (0, -count % LANES))
        whitened = whiten_columns(columns, self.steps)
        ones = self.ones[..., None]
        along = (whitened * ones).sum(2, keepdim=True) * self.shrink[..., None]
        return whitened.addcmul_(ones, along, value=-1)[..., :count]

    def whiten_values(self, values: Tensor) -> Tensor:
        """W values, for (chain, feature, slot, subject)."""
        whitened = self.filter.whiten(values * self.inverse_deviation)
        return whitened - self.ones * ((whitened * self.ones).sum(2, keepdim=True) * self.shrink)

    def draw_level(self, residual: Tensor, random: Random | None) -> Tensor:
        """Each curve's constant, (chain, feature, 1, subject), with its rough part integrated out."""
        linear = (self.filter.whiten(residual * self.inverse_deviation) * self.ones).sum(2, keepdim=True)
        mean = linear / self.level_precision
        return mean if random is None else mean + self.level_precision.rsqrt() * random.normal(*mean.shape)

    def draw_rough(self, residual: Tensor, random: Random | None) -> Tensor:
        """The rough part, given a residual from which the level has been taken."""
        return self.filter.draw_state(residual * self.inverse_deviation, random) / self.inverse_deviation


def build_covariance(panel: Panel, process: Process, scale: Tensor, weights: Tensor) -> Covariance:
    kalman = kernel_filter(panel, process, weights)
    inverse = inverse_deviation(panel, process, scale)
    ones = kalman.whiten(inverse)
    variance = process.level_variance[..., None, None]
    growth = 1 + variance * ones.square().sum(2, keepdim=True)
    shrink = variance / (growth + growth.sqrt())
    return Covariance(kalman, inverse, kalman.column_steps(inverse), ones, growth / variance, shrink)
