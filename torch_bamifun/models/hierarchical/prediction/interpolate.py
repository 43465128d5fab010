"""The rough part of a curve between and beyond its observations.

Arrays here have the draws last, (feature, slot or time, subject, draw), so that looking up a slot copies one run.
"""

import copy

import torch
from torch import Tensor

from ....numerics.elementary import decay
from ....numerics.markov import Filter, build_filter, scan
from ....numerics.random import Random
from ...blocks import Panel
from ..state import Process
from ..terms.covariance import deviation_power, inverse_deviation, kernel_parts, squash_profile

EVERY = slice(None)


def draws_last(values: Tensor) -> Tensor:
    return values.movedim(0, -1).contiguous()


def _pick(values: Tensor, slots: Tensor) -> Tensor:
    """Each subject's values at slots that are (feature, time, subject), or shared by the features."""
    features, length, subjects, draws = values.shape
    rows = torch.arange(features, device=slots.device)[:, None, None] * length + slots
    rows = rows * subjects + torch.arange(subjects, device=slots.device)
    return values.view(-1, draws).index_select(0, rows.flatten()).view(*rows.shape, draws)


def _part(values: Tensor, features: slice, times: slice = EVERY) -> Tensor:
    return values[features if len(values) > 1 else EVERY, times]


class Interpolator:
    """Carries a process from a panel's slots to other times, given its `residual` without the level."""

    def __init__(
        self,
        panel: Panel,
        process: Process,
        scale: Tensor,
        weights: Tensor,
        residual: Tensor,
        times: Tensor,
        basis: Tensor,
    ) -> None:
        self.panel, self.times = panel, times
        self.share, self.length = map(draws_last, kernel_parts(process))
        self.signal, self.scale = 1 - self.share, draws_last(scale[:, :, None]).sqrt()
        squashed = squash_profile(lambda profile: profile @ basis[:, 1 : profile.shape[-1] + 1].T, process)
        self.deviation = draws_last(deviation_power(squashed[..., None], process, 1))
        self.standard = draws_last(residual * inverse_deviation(panel, process, scale))
        self.precision = panel.mask[..., None] * (draws_last(weights) / self.share)
        self.forward = self._filter(panel.gap, self.precision)
        seen = panel.times[panel.position]
        wanted = times.expand(len(seen), seen.shape[-1], -1).contiguous()
        after = torch.searchsorted(seen.mT.contiguous(), wanted, right=True).mT.contiguous()
        slots = seen.shape[1]
        self.left, self.right = (after - 1).clamp_min(0), after.clamp_max(slots - 1)
        self.since = torch.where(after > 0, times[:, None] - seen.gather(1, self.left), torch.inf)
        self.until = torch.where(after < slots, seen.gather(1, self.right) - times[:, None], torch.inf)
        self._sums: list[Tensor] = []
        self._known: list[Tensor] = []

    def _filter(self, gap: Tensor, precision: Tensor) -> Filter:
        """Its curves are subjects x draws."""
        subjects, draws = precision.shape[2:]
        signal, length = (part.repeat(1, 1, subjects, 1).flatten(2) for part in (self.signal, self.length))
        return build_filter(gap.repeat_interleave(draws, 2), precision.flatten(2), signal, length)

    def sums(self) -> list[Tensor]:
        """The kernel is exponential, so each side's part of k(t)' K^-1 y is a recurrence over the slots."""
        if not self._sums:
            weights = self.forward.solve(self.standard.flatten(2)).view_as(self.standard) * (self.signal * self.scale)
            sides = (scan(weights.flatten(2).clone(), self.forward.decay, -2, reverse) for reverse in (False, True))
            self._sums = [side.contiguous().view_as(weights) for side in sides]
        return self._sums

    def known(self) -> list[Tensor]:
        """The share of the state's variance that the slots up to each, and from each on, explain."""
        if not self._known:
            backward = self._filter(self.panel.gap.roll(-1, 1).flip(1), self.precision.flip(1))
            left, right = (1 - own.predicted * own.kept / own.signal for own in (self.forward, backward))
            self._known = [side.view_as(self.standard) for side in (left, right.flip(1))]
        return self._known

    def draw(self, random: Random) -> Tensor:
        """A joint draw: a path from the prior, corrected by how far its own noisy observations are from the data."""
        times, place = torch.unique(torch.cat([self.times, self.panel.times]), return_inverse=True)
        links = decay(times.diff(prepend=times[:1] - torch.inf)[:, None, None], self.length)
        path = random.normal(len(self.length), len(times), *self.standard.shape[2:])
        path = scan(path.mul_(((1 - links.square()) * self.signal).sqrt()), links, -3).contiguous()
        seen = _pick(path, place[len(self.times) :][self.panel.position])
        noise = self.precision.clamp_min(1e-12).rsqrt() * random.normal(*seen.shape) * self.panel.mask[..., None]
        corrected = copy.copy(self)
        corrected.standard, corrected._sums = self.standard - seen - noise, []
        return Span(corrected).mean() + path.index_select(1, place[: len(self.times)]) * self.deviation * self.scale


class Span:
    """An interpolator's answers for some features at some of its times."""

    def __init__(self, whole: Interpolator, features: slice = EVERY, times: slice = EVERY) -> None:
        self.whole, self.features, self.deviation = whole, features, whole.deviation[features, times]
        self.slots = [_part(side, features, times) for side in (whole.left, whole.right)]
        length = whole.length[features]
        self.reach = [decay(_part(gap, features, times)[..., None], length) for gap in (whole.since, whole.until)]

    def _sides(self, tables: list[Tensor]) -> list[Tensor]:
        return [_pick(table[self.features], slots) for table, slots in zip(tables, self.slots, strict=True)]

    def _variance(self, share: Tensor) -> Tensor:
        return (self.deviation.square() * share[self.features]) * _part(self.whole.scale, self.features).square()

    def mean(self) -> Tensor:
        left, right = self._sides(self.whole.sums())
        return left.mul_(self.reach[0]).addcmul_(right, self.reach[1]).mul_(self.deviation)

    def variance(self) -> Tensor:
        """From two filters, one run forwards and one backwards in time."""
        one, sides = self.deviation.new_ones(()), zip(self._sides(self.whole.known()), self.reach, strict=True)
        left, right = (torch.addcmul(one, side.mul_(reach), reach, value=-1, out=side) for side, reach in sides)
        both = left * right
        return both.div_(left.add_(right).sub_(both).clamp_min_(1e-12)).mul_(self._variance(self.whole.signal))

    def noise_variance(self) -> Tensor:
        return self._variance(self.whole.share)
