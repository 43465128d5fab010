"""The prior on spline coefficients, and the move that learns each curve's amplitude and smoothness."""

import torch
from torch import Tensor

from ....numerics.random import Random
from ..state import Population
from .population import log_density

VARIANCE_FLOOR = 1e-9


def prior_variance(spectrum: Tensor, frequency: Tensor) -> Tensor:
    """amplitude^2 / (1 + (frequency / cut-off)^steepness), as (..., curve, function)."""
    amplitude, cutoff, steepness = spectrum[..., None].unbind(-2)
    roll_off = steepness.exp() * (cutoff - frequency.clamp_min(1e-3).log())
    return (2 * amplitude).exp() * roll_off.clamp_min(-40).sigmoid() + VARIANCE_FLOOR


def update_spectrum(
    coefficients: Tensor,
    spectrum: Tensor,
    population: Population,
    precision: Tensor,
    gradient: Tensor,
    frequency: Tensor,
    random: Random,
) -> tuple[Tensor, Tensor]:
    """One Metropolis step for each curve's spectrum and coefficients together.

    Given its coefficients a spectrum can hardly move, because those that the data do not inform are draws from it. So
    each coefficient is rescaled by the change in its conditional standard deviation: an informed one stays, and an
    uninformed one follows its prior. `precision` and `gradient` describe the log likelihood of the flattened
    coefficients at their present value.
    """
    *batch, curves, size = coefficients.shape
    step = random.log_uniform(0.1, 1.0, *batch, curves, 1) * population.variance.sqrt().clamp_max(0.8)
    proposal = spectrum + step * random.normal(*spectrum.shape)
    old, new = prior_variance(spectrum, frequency), prior_variance(proposal, frequency)
    information = precision.diagonal(dim1=-2, dim2=-1).unflatten(-1, (curves, size))
    stretch = ((information + 1 / old) / (information + 1 / new)).sqrt()
    moved = coefficients * stretch
    change = moved - coefficients
    pushed = (precision.unflatten(-2, (curves, size)) * change[..., None]).sum(-2)
    cross = (pushed.unflatten(-1, (curves, size)) * change[..., None, :, :]).sum(-1)
    terms = stretch.log() - 0.5 * ((new / old).log() + moved.square() / new - coefficients.square() / old)
    ratio = (terms + gradient.unflatten(-1, (curves, size)) * change).sum(-1)
    ratio = ratio - 0.5 * cross.diagonal(dim1=-2, dim2=-1)
    margin = ratio + log_density(proposal, population) - log_density(spectrum, population)
    margin = margin - random.uniform(*margin.shape).log()
    decisions = []
    for curve, row in enumerate(cross.unbind(-2)):  # in turn: an accepted move changes the gradient of the rest
        decisions.append(margin[..., curve : curve + 1] > 0)
        margin = margin - row * decisions[-1]
    accepted = torch.cat(decisions, -1)[..., None]
    return torch.where(accepted, moved, coefficients), torch.where(accepted, proposal, spectrum)
