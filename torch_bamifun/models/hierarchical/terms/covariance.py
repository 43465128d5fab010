"""The covariance of a curve about its low-rank terms, and the whitening that integrates that part out.

    K = level_variance * 1 1' + S (signal * exp(-|t - t'| / length) + noise share / weights) S,

where S is diagonal with squares variance * profile(t) * scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.elementary import LOG2_E
from ....numerics.markov import Filter, build_filter, whiten_columns
from ....numerics.random import Random
from ...blocks import Panel
from ..state import Process

LANES = 16  # loops over a multiple of this many columns vectorise, and run several times as fast


def kernel_parts(process: Process) -> tuple[Tensor, Tensor]:
    """The noise's share of the variance and the length scale, each (chain, feature, 1, 1)."""
    logit, length = process.kernel[..., None, None].unbind(-3)
    least = process.least_share[..., None, None]
    return least + (0.999 - least) * logit.sigmoid(), length.exp()


def kernel_filter(panel: Panel, process: Process, weights: Tensor) -> Filter:
    share, length = kernel_parts(process)
    return build_filter(panel.gap, panel.mask * (weights / share), 1 - share, length)


def squash_profile(evaluate: Callable[[Tensor], Tensor], process: Process) -> Tensor:
    """(1 + tanh(profile / bound)) / 2, where `evaluate` turns coefficients, without the constant's, into values."""
    return evaluate(process.profile * (2 / process.profile_bound)[:, None, None]).sigmoid_()


def deviation_power(squashed: Tensor, process: Process, power: float) -> Tensor:
    """S^power at scale one, from the squashed profile, (chain, feature, :, :)."""
    bound = process.profile_bound[:, None, None, None] * (power * LOG2_E)
    offset = torch.add(process.variance.log2()[..., None, None] * (power / 2), bound, alpha=-0.5)
    return (squashed * bound).add_(offset).exp2_()


def inverse_deviation(panel: Panel, process: Process, scale: Tensor) -> Tensor:
    """The inverse of S."""
    squashed = squash_profile(lambda profile: panel.curves(profile, 1), process)
    return deviation_power(squashed, process, -1).mul_(scale.rsqrt()[:, :, None])


def projections(values: Tensor, columns: Tensor) -> Tensor:
    """Each curve's columns' values: (chain, feature, subject, column)."""
    if columns.shape[:2] == (1, 1):  # one product a subject serves all chains and features
        found = values.flatten(0, 1).permute(2, 0, 1).contiguous() @ columns[0, 0].transpose(0, 1)
        return found.transpose(0, 1).unflatten(0, values.shape[:2])
    if columns.shape[1] == 1 and columns.shape[-1] > 2:
        found = values.permute(3, 0, 1, 2).contiguous() @ columns[:, 0].permute(2, 0, 1, 3)
        return found.permute(1, 2, 0, 3)
    return (columns * values[..., None]).sum(2)


class Covariance(NamedTuple):
    """K0 is K without the level."""

    filter: Filter
    inverse_deviation: Tensor
    constant: Tensor  # the innovations of the constant function
    pull: Tensor  # K0^-1 1
    level_variance: Tensor  # (chain, feature, 1, 1)
    level_precision: Tensor  # (chain, feature, 1, subject) of the level, given the curve

    def solve(self, values: Tensor) -> Tensor:
        """K^-1 values, for (..., chain, feature, slot, subject)."""
        solved = self.filter.solve(values * self.inverse_deviation).mul_(self.inverse_deviation)
        return solved.addcmul_(self.pull, solved.sum(-2, keepdim=True) / self.level_precision, value=-1)

    def _level_root(self) -> tuple[Tensor, Tensor, Tensor]:
        """The root of the weights, and (ones, shrink): I - shrink ones ones' is a root of the level's correction."""
        root, growth = self.filter.weight.sqrt(), self.level_precision * self.level_variance
        return root, self.constant * root, self.level_variance / (growth + growth.sqrt())

    def whiten(self, columns: Tensor) -> Tensor:
        """W columns, with W'W the inverse of K, for (chain, feature, slot, subject, column).

        In memory the result's slots come first, so that each step of the recurrence is one run.
        """
        _, ones, shrink = self._level_root()
        *steps, ones = torch.stack([s.movedim(2, 0) for s in (*self.filter.column_steps(self.inverse_deviation), ones)])
        filled = fill_lanes(columns)
        whitened, along = whiten_columns(filled.movedim(2, 0), steps, -5), projections(self.pull * shrink, filled)
        return whitened.addcmul_(ones[..., None], along.contiguous(), value=-1)[..., : columns.shape[-1]].movedim(0, 2)

    def whiten_values(self, values: Tensor) -> Tensor:
        """W values, for (chain, feature, slot, subject)."""
        root, ones, shrink = self._level_root()
        whitened = self.filter.innovations(values * self.inverse_deviation) * root
        return whitened - ones * ((whitened * ones).sum(2, keepdim=True) * shrink)

    def feature_products(self, columns: Tensor) -> Tensor:
        """Each feature's sum over subjects of columns' K^-1 columns."""
        whitened = whiten_columns(fill_lanes(columns), self.filter.column_steps(self.inverse_deviation), -3)
        whitened, count = whitened.flatten(2, 3), columns.shape[-1]
        whitened = whitened if whitened.shape[-1] - count <= 4 else whitened[..., :count]  # full lanes multiply faster
        along = torch.einsum("cjsi,cjsip->cjip", self.pull * self.level_precision.rsqrt(), columns)
        return (whitened.mT @ whitened)[..., :count, :count] - along.mT @ along

    def draw_level(self, residual: Tensor, random: Random | None) -> Tensor:
        """Each curve's constant, (chain, feature, 1, subject), with its rough part integrated out."""
        mean = (residual * self.pull).sum(2, keepdim=True) / self.level_precision
        return mean if random is None else mean + self.level_precision.rsqrt() * random.normal(*mean.shape)

    def draw_rough(self, residual: Tensor, random: Random | None) -> Tensor:
        """The rough part, given a residual from which the level has been taken."""
        return self.filter.draw_state(residual * self.inverse_deviation, random) / self.inverse_deviation


def fill_lanes(columns: Tensor) -> Tensor:
    count = columns.shape[-1]
    return torch.nn.functional.pad(columns, (0, -count % LANES)) if count % LANES and count > 2 else columns


def build_covariance(panel: Panel, process: Process, scale: Tensor, weights: Tensor) -> Covariance:
    kalman = kernel_filter(panel, process, weights)
    inverse = inverse_deviation(panel, process, scale)
    constant = kalman.innovations(inverse)
    variance = process.level_variance[..., None, None]
    precision = constant.square().mul_(kalman.weight).sum(2, keepdim=True).add_(1 / variance)
    return Covariance(kalman, inverse, constant, kalman.smooth(constant).mul_(inverse), variance, precision)
