"""Latent values that are known only to lie in an interval."""

import math

import torch
from torch import Tensor

from ..operands import FARTHEST, Covariance
from . import markov


def _tail_point(log_tail: Tensor) -> Tensor:
    """The x of zero or more whose upper tail has this logarithm, by Newton's method from above."""
    x = (-2 * log_tail - math.log(4)).clamp_min(0).sqrt()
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


def draw_latent(
    covariance: Covariance, residual: Tensor, latent: Tensor, limits: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """A Gibbs pass along each curve, with the rough part integrated out. Returns the new residual and latent values.

    `residual` is `latent` less its terms and its level. `limits` is (2, chain, feature, slot, subject); where the
    two are equal, the value stays.
    """
    inverse, link, kept, root = covariance[:4]
    weight, gain = root.square(), 1 - kept
    errors = markov.innovations(residual * inverse, link, kept)
    # The slope and the curvature of the later slots' log likelihood, in the filtered mean at each slot.
    carry, ahead = kept.roll(1, -2) * link, link.roll(-1, -2)
    slope = markov.scan(errors * weight, carry, reverse=True).roll(-1, -2) * ahead
    curvature = markov.scan(weight.clone(), carry.square(), reverse=True).roll(-1, -2) * ahead.square()
    spread = (weight + gain.square() * curvature).clamp_min(1e-20).rsqrt()
    room, is_free = (limits - latent) * inverse, limits[0] < limits[1]
    shift, changes = torch.zeros_like(errors[:, :, 0]), []  # how far the filtered mean has moved
    for s in range(errors.shape[2]):
        error, shift = errors[:, :, s] - link[:, :, s] * shift, kept[:, :, s] * link[:, :, s] * shift
        pull = gain[:, :, s] * (slope[:, :, s] - curvature[:, :, s] * shift) - weight[:, :, s] * error
        own, centre = spread[:, :, s], pull * spread[:, :, s].square()
        drawn = truncated_normal(*((room[:, :, :, s] - centre) / own), uniform[:, :, s])  # type: ignore[call-arg]
        changes.append(torch.where(is_free[:, :, s] & (root[:, :, s] > 0), centre + own * drawn, 0))
        shift = shift + gain[:, :, s] * changes[-1]
    moved = torch.where(is_free, (latent + torch.stack(changes, 2) / inverse).clamp(limits[0], limits[1]), latent)
    return residual + moved - latent, moved
