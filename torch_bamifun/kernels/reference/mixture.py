"""Quantiles of an equal mixture of normals, one for each draw. They are far less noisy than quantiles of draws."""

import math
from collections.abc import Sequence

import scipy.special
import torch
from torch import Tensor

from ..operands import NEWTON_STEPS
from ..operands import QUANTILE_TOLERANCE as TOLERANCE
from .markov import LOG2_E

STEPS_A_CHECK = 4  # each check waits for the device


def mixture_quantiles(means: Tensor, variances: Tensor, probabilities: Sequence[float]) -> Tensor:
    """(probability, cell), from components (cell, draw)."""
    centre = means.mean(1, keepdim=True)
    means = means - centre
    spread = torch.addcmul(variances, means, means).mean(1, keepdim=True).sqrt().clamp_min(1e-15)
    slopes = torch.maximum(variances, (1e-4 * spread).square().clamp_min(1e-37)).mul_(2).rsqrt_()
    offsets = means.mul_(slopes)
    # Only the lower tail is resolved by floats, so an upper quantile is the lower one of the mirrored mixture.
    signs = [1 if probability <= 0.5 else -1 for probability in probabilities]
    found = (
        sign * _lower_quantile(offsets, slopes, spread, min(probability, 1 - probability), sign)
        for sign, probability in zip(signs, probabilities, strict=True)
    )
    return torch.stack([(centre + part)[:, 0] for part in found])


def _lower_quantile(offsets: Tensor, slopes: Tensor, spread: Tensor, probability: float, sign: int) -> Tensor:
    """Of the mixture whose distribution function at x is the mean of erfc(sign * offsets - slopes * x) / 2.

    Newton's method on its normal score, which is nearly linear. A bracket catches the rest, and a cell drops out once
    it has settled.
    """
    target = float(scipy.special.ndtri(probability))
    # The mixture has mean zero and deviation `spread`, so Cantelli's inequality brackets the quantile.
    odds = math.sqrt(probability / (1 - probability))
    low, high = -spread / odds, spread * odds
    # A last step must also be short beside the narrow components, or it could cross one.
    reach = torch.minimum(TOLERANCE * spread, 0.5 * (2 * slopes.square().mean(1, keepdim=True)).rsqrt())
    point, result = target * spread, torch.empty_like(spread)
    active, zero = torch.arange(len(spread), device=spread.device), spread.new_zeros(())
    done = torch.zeros_like(spread, dtype=torch.bool)
    for number in range(1, 61):
        scaled = torch.addcmul(offsets, slopes, point, value=-sign)
        scaled = (scaled if sign > 0 else scaled.neg_()).clamp_(-8, 8)
        mass = scaled.erfc().mean(1, keepdim=True) / 2
        density = (
            torch.addcmul(zero, scaled, scaled, value=-LOG2_E, out=scaled).exp2_().mul_(slopes).mean(1, keepdim=True)
        )
        score = torch.special.ndtri(mass)
        step = (target - score) * (-0.5 * score.square()).exp() / (math.sqrt(2) * density)
        low, high = torch.where(mass < probability, point, low), torch.where(mass < probability, high, point)
        inside = (point + step >= low) & (point + step <= high) & (number <= NEWTON_STEPS)
        point = torch.where(done, point, torch.where(inside, point + step, (low + high) / 2))
        settled = inside & ((target - score).abs() < TOLERANCE) & (step.abs() < reach)
        done = done | settled | ~(high - low > 1e-4 * spread)
        if number % STEPS_A_CHECK:
            continue
        result[active] = point
        keep = torch.nonzero(~done)[:, 0]
        if not len(keep):
            break
        every = active, done, point, low, high, spread, reach, offsets, slopes
        active, done, point, low, high, spread, reach, offsets, slopes = (part.index_select(0, keep) for part in every)
    return result
