"""The spline coefficients of the components u_r(t)."""

import torch
from torch import Tensor

from .... import kernels
from ....numerics.gaussian import Gaussian, times_vector
from ....numerics.random import Random
from ..state import Splines
from .smoothness import prior_variance, update_spectrum

JOINT_COEFFICIENTS = 768  # the cost of a joint draw grows with the square of this, and then with its cube


def choose_components(components: Splines, random: Random) -> Tensor:
    """The components to draw in this sweep: all of them, or a random subset when there are too many."""
    count, size = components.coefficients.shape[1:]
    most = max(4, JOINT_COEFFICIENTS // size)
    return torch.arange(count, device=random.device) if count <= most else random.uniform(count).argsort()[:most]


def component_likelihood(packed: Tensor, gradient: Tensor) -> Gaussian:
    """The likelihood of a change in the chosen components' coefficients, flattened as (component, function)."""
    return Gaussian(kernels.unpack_products(packed, *gradient.shape[1:]), gradient.flatten(1))


def update_components(
    components: Splines, likelihood: Gaussian, chosen: Tensor, log_frequency: Tensor, random: Random, reflection: float
) -> Splines:
    old, spectrum = components.coefficients.index_select(1, chosen), components.spectrum.index_select(1, chosen)
    change = likelihood.with_prior(-old.flatten(1), prior_variance(spectrum, log_frequency).flatten(1)).overrelax(
        0.0, reflection, random
    )
    gradient = likelihood.linear - times_vector(likelihood.precision, change)
    drawn = Splines(old + change.view_as(old), spectrum, components.population)
    new, spectrum, _ = update_spectrum(drawn, likelihood.precision, gradient, log_frequency, random)
    return components._replace(
        coefficients=components.coefficients.index_copy(1, chosen, new),
        spectrum=components.spectrum.index_copy(1, chosen, spectrum),
    )
