"""The spline coefficients of the components u_r(t)."""

import torch
from torch import Tensor

from ...numerics.gaussian import Gaussian, times_vector
from ...numerics.random import Random
from ..blocks import Panel
from ..state import Splines
from .covariance import Covariance
from .smoothness import prior_variance, update_spectrum

JOINT_COEFFICIENTS = 768  # the cost of a joint draw grows with the square of this, and then with its cube


def choose_components(count: int, size: int, random: Random) -> Tensor:
    """The components to draw in this sweep: all of them, or a random subset when there are too many."""
    return random.uniform(count).argsort()[: max(4, JOINT_COEFFICIENTS // size)]


def component_statistics(
    panel: Panel, size: int, residual: Tensor, weights: Tensor, covariance: Covariance, chosen: Tensor
) -> tuple[Tensor, Tensor]:
    """Sums over curves of c_r c_s Theta' K^-1 Theta for r <= s, and of c_r Theta' K^-1 residual; c is `weights`."""
    by_curve = covariance.whiten(panel.design(size)).transpose(2, 3).contiguous()
    gram = (by_curve.mT @ by_curve).flatten(1, 2).flatten(2)
    response = covariance.whiten_values(residual).transpose(2, 3)
    slope = (by_curve * response[..., None]).sum(3).flatten(1, 2)
    weights = weights.flatten(1, 2).mT.index_select(1, chosen)
    first, second = torch.triu_indices(len(chosen), len(chosen), device=chosen.device)
    pairs = weights.index_select(1, first) * weights.index_select(1, second)
    return pairs @ gram, weights @ slope


def component_likelihood(packed: Tensor, gradient: Tensor) -> Gaussian:
    """The likelihood of a change in the chosen components' coefficients, flattened as (component, function)."""
    chains, count, size = gradient.shape
    number = torch.arange(count, device=packed.device)
    low, high = torch.minimum(number[:, None], number), torch.maximum(number[:, None], number)
    full = packed.index_select(1, (low * (2 * count - low - 1) // 2 + high).flatten())
    precision = full.view(chains, count, count, size, size).transpose(2, 3).reshape(chains, count * size, -1)
    return Gaussian(precision, gradient.flatten(1))


def update_components(
    components: Splines, likelihood: Gaussian, chosen: Tensor, frequency: Tensor, random: Random
) -> Splines:
    old, spectrum = components.coefficients.index_select(1, chosen), components.spectrum.index_select(1, chosen)
    change = likelihood.with_prior(-old.flatten(1), prior_variance(spectrum, frequency).flatten(1)).draw(random)
    gradient = likelihood.linear - times_vector(likelihood.precision, change)
    new, spectrum = update_spectrum(
        old + change.view_as(old), spectrum, components.population, likelihood.precision, gradient, frequency, random
    )
    return components._replace(
        coefficients=components.coefficients.index_copy(1, chosen, new),
        spectrum=components.spectrum.index_copy(1, chosen, spectrum),
    )
