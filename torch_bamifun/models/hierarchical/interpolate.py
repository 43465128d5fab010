"""The rough part of a curve between and beyond its observations.

Arrays here have the draws last, (feature, slot or time, subject, draw), so that looking up a slot reads one run.
"""

from functools import cached_property

import torch
from torch import Tensor

from ... import kernels
from ...kernels.operands import Reach, Rough, Smooth
from ...kernels.reference.interpolation import pick
from ...numerics.random import Random
from ..cells import EVERY
from .conditionals.covariance import Curves


def draws_last(values: Tensor) -> Tensor:
    return values.movedim(0, -1).contiguous()


def find_reach(seen: Tensor, times: Tensor) -> Reach:
    """From `times` to slots at the times `seen`, (feature, slot, subject)."""
    features, slots, subjects = seen.shape
    wanted = times.expand(features, subjects, -1).contiguous()
    after = torch.searchsorted(seen.mT.contiguous(), wanted, right=True).mT.contiguous()
    left, right = (after - 1).clamp_min(0), after.clamp_max(slots - 1)
    since = torch.where(after > 0, times[:, None] - seen.gather(1, left), torch.inf)
    return Reach(left, right, since, torch.where(after < slots, seen.gather(1, right) - times[:, None], torch.inf))


class Interpolator:
    """Carries a process from its slots, at the times `seen`, to other times, given its values without their level.

    `basis` is (time, function), at those other times.
    """

    def __init__(self, curves: Curves, values: Tensor, seen: Tensor, times: Tensor, basis: Tensor) -> None:
        law, self.gap, self.seen, self.times = curves.law, curves.panel.gap, seen, times
        self.share, self.length, self.scale = (
            draws_last(law.share),
            draws_last(law.length),
            draws_last(law.scale.sqrt()),
        )
        profile = basis[:, 1 : law.profile.shape[-1] + 1] @ draws_last(law.profile / law.bound[:, None, None])
        # A sigmoid is the faster way to the hyperbolic tangent.
        self.deviation = ((profile.mul_(2).sigmoid_() - 0.5) * law.bound).exp_() * law.variance.T.sqrt()[:, None]
        self.standard, self.weight = draws_last(values * curves.covariance.inverse_deviation), draws_last(law.weight)
        self.reach = find_reach(seen, times)

    def _filter(self, standard: Tensor) -> Tensor:
        return kernels.filter_sides(self.gap, self.weight, standard, self.share, self.length)

    @cached_property
    def sides(self) -> Tensor:
        return self._filter(self.standard)

    def tile(self, features: slice = EVERY, times: slice = EVERY) -> tuple[Reach, Rough]:
        """What `kernels.cell_moments` needs for these cells."""
        reach = Reach(*[part[features if len(part) > 1 else EVERY, times] for part in self.reach])
        scale = self.scale[features] if len(self.scale) > 1 else self.scale
        own = self.share[features], self.length[features], self.deviation[features, times], scale
        return reach, Rough(self.sides[:, features], *own)

    def noise_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        scale = self.scale[features] if len(self.scale) > 1 else self.scale
        by_time = self.deviation[features, times].square() * self.share[features, None]
        return by_time[:, :, None] * scale.square()[:, None]

    def draw(self, smooth: Smooth, random: Random) -> Tensor:
        """A joint draw: a path from the prior, corrected by how far its own noisy observations are from the data."""
        times, place = torch.unique(torch.cat([self.times, self.seen.flatten()]), return_inverse=True)
        noise = random.normal(len(self.length), len(times), *self.standard.shape[2:], subjects=-2)
        path = kernels.draw_prior_path(times.diff(prepend=times[:1] - torch.inf), self.share, self.length, noise)
        at_slots = pick(path, place[len(self.times) :].view_as(self.seen))
        white = (self.share[:, None, None] / self.weight.clamp_min(1e-12)).sqrt() * (self.weight > 0)
        sides = self._filter(self.standard - at_slots - white * random.normal(*at_slots.shape, subjects=-2))
        rough = Rough(sides, self.share, self.length, self.deviation, self.scale)
        path = path.index_select(1, place[: len(self.times)]) * self.deviation[:, :, None] * self.scale[:, None]
        return kernels.cell_moments(self.reach, rough, smooth, None)[0] + path
