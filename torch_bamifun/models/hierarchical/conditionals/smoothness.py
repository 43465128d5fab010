"""The prior on spline coefficients, and the move that learns each curve's amplitude and smoothness."""

import numpy as np
from torch import Tensor

from .... import kernels
from ....kernels.operands import Chance, Spectra
from ....numerics.gaussian import Gaussian
from ....numerics.random import Random
from ...blocks import Design
from ..state import Splines
from .population import PopulationPrior

MOST_ROUNDS, MOVES = 12, 96  # of Metropolis steps: for one curve, and for a chain's curves in all


def spectrum_prior(design: Design, amplitude: float) -> PopulationPrior:
    centre, variance, scale = map(design.tensor, (np.log([amplitude, 4, 4]), np.r_[2, 1, 0.25], np.r_[1, 0.2, 0.05]))
    return PopulationPrior(centre, variance, 2.0, scale)


def prior_variance(spectrum: Tensor, log_frequency: Tensor, floor: Tensor | None = None) -> Tensor:
    """amplitude^2 / (1 + (frequency / cut-off)^steepness) + floor, as (..., curve, function)."""
    variance = kernels.spectrum_variance(spectrum, log_frequency)
    return variance if floor is None else variance.add_(floor)


def update_spectrum(
    splines: Splines, likelihood: Gaussian, point: Tensor, log_frequency: Tensor, floor: Tensor | None, random: Random
) -> Splines:
    """See `kernels.move_spectra`. The splines have an axis of features, as do the likelihood and the point.

    Where curves are few, their amplitudes are what mixes most slowly, and further rounds cost a CPU next to nothing.
    """
    shape = splines.spectrum.shape[:3]
    rounds = max(1, min(MOST_ROUNDS, MOVES // (shape[1] * shape[2]))) if point.is_cpu else 1
    chance = Chance(random.normal(rounds, *shape, 3), random.uniform(rounds, *shape, 2))
    given = Spectra(splines.coefficients, splines.spectrum, *splines.population), *likelihood, point
    return Splines(*kernels.move_spectra(*given, log_frequency, floor, chance), splines.population)
