"""Quantiles of an equal mixture of normals, one for each draw. They are far less noisy than quantiles of draws."""

import math

import scipy.special
import torch
from torch import Tensor

TOLERANCE = 0.05  # a Newton step of this many standard deviations leaves an error near its square


def mixture_quantile(means: Tensor, deviations: Tensor, probability: float) -> Tensor:
    """Components lie along the first axis of (draw, cell).

    Newton's method on the normal score of the mixture's distribution function, which is nearly linear. A bracket
    catches the rest, and a cell drops out once it has settled.
    """
    if probability > 0.5:  # the lower tail is the one that floats resolve
        return -mixture_quantile(-means, deviations, 1 - probability)
    target = float(scipy.special.ndtri(probability))
    centre = means.mean(0)
    means = means - centre
    spread = torch.addcmul(means.square(), deviations, deviations).mean(0).sqrt().clamp_min(1e-30)
    slopes = torch.maximum(deviations, 1e-4 * spread).reciprocal_().mul_(-math.sqrt(0.5))
    ends = torch.add(means, deviations, alpha=target)
    low, high = ends.amin(0), ends.amax(0)
    result = torch.empty_like(centre)
    point = (target * spread).clamp(low, high)
    active = torch.arange(len(centre), device=centre.device)
    for _ in range(60):
        scaled = (point - means).mul_(slopes).clamp_(-8, 8)
        mass = scaled.erfc().mean(0) / 2
        density = scaled.square_().neg_().exp_().mul_(slopes).mean(0) / -math.sqrt(math.pi)
        score = torch.special.ndtri(mass)
        step = (target - score) * (-0.5 * score.square()).exp() / (math.sqrt(2 * math.pi) * density)
        low, high = torch.where(mass < probability, point, low), torch.where(mass < probability, high, point)
        inside = (point + step >= low) & (point + step <= high)
        point = torch.where(inside, point + step, (low + high) / 2)
        result[active] = point
        settled = inside & ((target - score).abs() < TOLERANCE) & (step.abs() < TOLERANCE * spread)
        keep = torch.nonzero(~settled & (high - low > 1e-4 * spread))[:, 0]
        if not len(keep):
            break
        active, point, low, high, spread = (part[keep] for part in (active, point, low, high, spread))
        means, slopes = means[:, keep], slopes[:, keep]
    return result + centre
