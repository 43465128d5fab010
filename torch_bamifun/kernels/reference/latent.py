"""Latent values that are known only to lie in an interval."""

import math

import torch
from torch import Tensor

from ..operands import FARTHEST, ROOMY, Covariance
from . import markov
from .loops import slot_loop


def _tail_point(log_tail: Tensor) -> Tensor:
    """The x of zero or more whose upper tail has this logarithm, by Newton's method from above."""
    x = (-2 * log_tail - math.log(4)).clamp_min(1e-30).sqrt()
    for _ in range(6):
        ratio = torch.special.erfcx(x / math.sqrt(2)) * math.sqrt(math.pi / 2)  # the tail over the density
        x = (x + ((ratio / math.sqrt(2 * math.pi)).log() - 0.5 * x * x - log_tail) * ratio).clamp_min(0)
    return x


def truncated_normal(lower: Tensor, upper: Tensor, uniform: Tensor) -> Tensor:
    """By inversion, on the logarithm of the nearer tail, so that it holds far from the mean."""
    lower, upper = lower.clamp(-FARTHEST, FARTHEST), upper.clamp(-FARTHEST, FARTHEST)
    mirrored = lower + upper < 0
    near, far = torch.where(mirrored, -upper, lower), torch.where(mirrored, -lower, upper)
    start, end = torch.special.log_ndtr(-near), torch.special.log_ndtr(-far)
    tail = start + (1 - uniform + uniform * (end - start).exp()).log()
    is_upper = tail < -math.log(2)
    x = _tail_point(torch.where(is_upper, tail, (1 - tail.exp()).clamp_min(1e-8).log()))
    x = torch.where(is_upper, x, -x).clamp(near, far)
    return torch.where(mirrored, -x, x)


@slot_loop
def latent_changes(*operands: Tensor) -> Tensor:
    """The loop of `draw_latent`, on standardised values. Each may change by between `lower` and `upper`."""
    shift, changes = torch.zeros_like(operands[0][:, :, 0]), []  # how far the filtered mean has moved
    for slot in zip(*(part.unbind(2) for part in operands), strict=True):
        error, link, kept, weight, slope, curvature, spread, lower, upper, uniform, back = slot
        error, shift = error - link * shift, kept * link * shift
        centre = ((1 - kept) * (slope - curvature * shift) - weight * error) * spread.square()
        low, high = (lower - centre) / spread, (upper - centre) / spread
        is_roomy = (back > 0) & (low < -ROOMY) & (high > ROOMY)
        drawn = truncated_normal(low.masked_fill(is_roomy, -FARTHEST), high.masked_fill(is_roomy, FARTHEST), uniform)
        old, near = -centre / spread, torch.minimum(-low, high)
        new = (1 - back * back).sqrt() * drawn - back * old
        is_beyond = (old.abs() > near) & (low < -new) & (-new < high)
        new = torch.where((low < new) & (new < high), new, torch.where(is_beyond, -new, old))
        changes.append(torch.where(lower < upper, centre + spread * torch.where(is_roomy, new, drawn), 0))
        shift = shift + (1 - kept) * changes[-1]
    return torch.stack(changes, 2)


def draw_latent(
    covariance: Covariance, residual: Tensor, latent: Tensor, limits: Tensor, uniform: Tensor, reflection: float = 0.0
) -> tuple[Tensor, Tensor]:
    """A Gibbs pass along each curve, with the rough part integrated out. Returns the new residual and latent values.

    `residual` is `latent` less its terms and its level. `limits` is (2, chain, feature, slot, subject); where the
    two are equal, the value stays. With a `reflection`, one whose conditional mean lies well within them is proposed
    as in `overrelax`, which keeps the untruncated normal. If that lies outside, the value stays; or, if its own
    mirror image about the mean lies outside too, it takes the proposal's, so that the long tail does not stick.
    """
    inverse, link, kept, root = covariance[:4]
    weight, gain = root.square(), 1 - kept
    errors = markov.innovations(residual * inverse, link, kept)
    # The slope and the curvature of the later slots' log likelihood, in the filtered mean at each slot.
    carry, ahead = kept.roll(1, -2) * link, link.roll(-1, -2)
    slope = markov.scan(errors * weight, carry, reverse=True).roll(-1, -2) * ahead
    curvature = markov.scan(weight.clone(), carry.square(), reverse=True).roll(-1, -2) * ahead.square()
    spread = (weight + gain.square() * curvature).clamp_min(1e-20).rsqrt()
    room, is_free = (limits - latent).clamp(-1e9, 1e9) * inverse, limits[0] < limits[1]
    room = room.where(is_free & (root > 0), 0)
    given = room[0], room[1], uniform, uniform.new_full((), reflection).expand_as(uniform)
    changes = latent_changes(errors, link, kept, weight, slope, curvature, spread, *given)
    moved = torch.where(is_free, (latent + changes / inverse).clamp(limits[0], limits[1]), latent)
    return residual + moved - latent, moved
