"""The prior on spline coefficients, and the move that learns each curve's amplitude and smoothness."""

from torch import Tensor

from .... import kernels
from ....numerics.random import Random
from ..state import Splines
from .population import log_density


def prior_variance(spectrum: Tensor, log_frequency: Tensor, floor: Tensor | None = None) -> Tensor:
    """amplitude^2 / (1 + (frequency / cut-off)^steepness) + floor, as (..., curve, function)."""
    variance = kernels.spectrum_variance(spectrum, log_frequency)
    return variance if floor is None else variance.add_(floor)


def update_spectrum(
    splines: Splines,
    precision: Tensor,
    gradient: Tensor,
    log_frequency: Tensor,
    random: Random,
    floor: Tensor | None = None,
) -> Splines:
    """One Metropolis step for each curve's spectrum and coefficients together.

    Given its coefficients a spectrum can hardly move, because those that the data do not inform are draws from it. So
    each coefficient is rescaled by the change in its conditional standard deviation: an informed one stays, and an
    uninformed one follows its prior. `precision` and `gradient` describe the log likelihood of the coefficients at
    their present value, with (curve, function) as one axis.
    """
    coefficients, spectrum, population = splines
    step = random.log_uniform(0.1, 1.0, *spectrum.shape[:-1], 1) * population.variance.sqrt().clamp_max(0.8)
    proposal = spectrum + step * random.normal(*spectrum.shape)
    margin = log_density(proposal, population) - log_density(spectrum, population)
    given = coefficients, spectrum, proposal, margin - random.uniform(*margin.shape).log(), precision, gradient
    batch = spectrum.ndim - 3  # the axes up to this one become the kernel's batch
    old, own, new, margin, precision, gradient = (part.flatten(0, batch) for part in given)
    moved = kernels.move_spectra(old, own, new, margin, precision, gradient, log_frequency, floor)
    return Splines(moved[0].view_as(coefficients), moved[1].view_as(spectrum), population)
