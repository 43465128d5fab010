"""The rough part of a curve between and beyond its observations."""

import torch
from torch import Tensor

from ..numerics.markov import build_filter, scan
from ..numerics.random import Random
from ..samplers.blocks import Panel
from ..samplers.state import Process
from ..samplers.terms.covariance import Covariance, kernel_parts, variance_table


def _pick(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(2, index.expand(*values.shape[:2], -1, -1))


class Interpolator:
    """Carries a process from a panel's slots to other times. Results are (draw, feature, time, subject)."""

    def __init__(
        self, panel: Panel, process: Process, scale: Tensor, covariance: Covariance, times: Tensor, basis: Tensor
    ) -> None:
        self.panel, self.times, self.covariance = panel, times, covariance
        self.share, self.length = kernel_parts(process)
        self.signal = 1 - self.share
        table = variance_table(basis, process)
        self.deviation = table.sqrt()[..., None] * scale.sqrt()[:, :, None]
        seen = panel.times[panel.position]
        wanted = times.expand(len(seen), seen.shape[-1], -1).contiguous()
        after = torch.searchsorted(seen.mT.contiguous(), wanted, right=True).mT.contiguous()
        slots = seen.shape[1]
        self.left, self.right = (after - 1).clamp_min(0), after.clamp_max(slots - 1)
        since = torch.where(after > 0, times[:, None] - seen.gather(1, self.left), torch.inf)
        until = torch.where(after < slots, seen.gather(1, self.right) - times[:, None], torch.inf)
        self.from_left, self.from_right = ((gap / -self.length).clamp_min_(-25).exp_() for gap in (since, until))

    def _standard_mean(self, standard: Tensor) -> Tensor:
        """k(t)' K^-1 y. The kernel is exponential, so each side's sum is a recurrence over the slots."""
        kalman = self.covariance.filter
        weights = kalman.solve(kalman.whiten(standard)) * self.signal
        before, after = scan(weights.clone(), kalman.decay, -2), scan(weights, kalman.decay, -2, reverse=True)
        return torch.addcmul(self.from_left * _pick(before, self.left), self.from_right, _pick(after, self.right))

    def mean(self, residual: Tensor) -> Tensor:
        return self._standard_mean(residual * self.covariance.inverse_deviation) * self.deviation

    def variance(self, weights: Tensor) -> Tensor:
        """From two filters, one run forwards and one backwards in time."""
        forward = self.covariance.filter
        precision = self.panel.mask * weights / self.share
        backward = build_filter(self.panel.gap.roll(-1, 1).flip(1), precision.flip(2), self.signal, self.length)
        known = [1 - kalman.predicted * kalman.kept / self.signal for kalman in (forward, backward)]
        left = _pick(known[0], self.left).mul_(self.from_left).mul_(self.from_left)
        right = _pick(known[1].flip(2), self.right).mul_(self.from_right).mul_(self.from_right)
        both = (left * right).neg_().add_(1).clamp_min_(1e-12)
        unknown = left.neg_().add_(1).mul_(right.neg_().add_(1)).div_(both).clamp_min_(0)
        return unknown.mul_(self.signal).mul_(self.deviation).mul_(self.deviation)

    def noise_variance(self) -> Tensor:
        return self.deviation.square().mul_(self.share)

    def draw(self, residual: Tensor, weights: Tensor, random: Random) -> Tensor:
        """A joint draw: a path from the prior, corrected by how far its own noisy observations are from the data."""
        panel = self.panel
        times, place = torch.unique(torch.cat([self.times, panel.times]), return_inverse=True)
        exponent = (times.diff(prepend=times[:1] - torch.inf)[:, None] / -self.length).clamp_min(-25)
        path = random.normal(*self.length.shape[:2], len(times), residual.shape[-1])
        path = scan(path * (torch.expm1(2 * exponent) * -self.signal).sqrt(), exponent.exp(), -2)
        seen = _pick(path, place[len(self.times) :][panel.position])
        seen = seen + (self.share / weights.clamp_min(1e-12)).sqrt() * random.normal(*seen.shape) * panel.mask
        correction = self._standard_mean(residual * self.covariance.inverse_deviation - seen)
        return (path[:, :, place[: len(self.times)]] + correction) * self.deviation
