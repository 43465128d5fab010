"""The spline coefficients of the components u_r(t)."""

from torch import Tensor

from ....numerics import symmetric
from ....numerics.gaussian import Gaussian, times_vector
from ....numerics.products import product
from ....numerics.random import Random
from ...blocks import Panel
from ..state import Splines
from .covariance import Covariance, projections
from .smoothness import prior_variance, update_spectrum

JOINT_COEFFICIENTS = 768  # the cost of a joint draw grows with the square of this, and then with its cube


Chosen = Tensor | slice
ALL = slice(None)


def choose_components(components: Splines, random: Random) -> Chosen:
    """The components to draw in this sweep: all of them, or a random subset when there are too many."""
    count, size = components.coefficients.shape[1:]
    most = max(4, JOINT_COEFFICIENTS // size)
    return ALL if count <= most else random.uniform(count).argsort()[:most]


def curve_grams(design: Tensor, covariance: Covariance) -> Tensor:
    """Theta' K^-1 Theta, as (chain, feature, subject, function, function)."""
    by_curve = covariance.whiten(design).transpose(2, 3)
    return by_curve.mT @ by_curve


def weighted_sums(weights: Tensor, grams: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """Sums over curves of c c' (x) gram, packed on both axes, and of c slope'. `weights` is c: (chain, r, curve)."""
    sums = product(symmetric.products(weights, 1), grams.flatten(1, 2).flatten(2))
    return symmetric.pack(sums.unflatten(2, grams.shape[3:])), weights @ slopes.flatten(1, 2)


def component_statistics(
    panel: Panel, size: int, residual: Tensor, weights: Tensor, covariance: Covariance, chosen: Chosen
) -> tuple[Tensor, Tensor]:
    """Sums over curves of c_r c_s Theta' K^-1 Theta and of c_r Theta' K^-1 residual; c is `weights`."""
    design = panel.design(size)
    slopes = projections(covariance.solve(residual), design)
    return weighted_sums(weights.flatten(1, 2).mT[:, chosen].contiguous(), curve_grams(design, covariance), slopes)


def component_likelihood(packed: Tensor, gradient: Tensor) -> Gaussian:
    """The likelihood of a change in the chosen components' coefficients, flattened as (component, function)."""
    chains, count, size = gradient.shape
    full = symmetric.unpack(symmetric.unpack(packed, size, 2), count, 1)
    return Gaussian(full.transpose(2, 3).reshape(chains, count * size, -1), gradient.flatten(1))


def update_components(
    components: Splines, likelihood: Gaussian, chosen: Chosen, frequency: Tensor, random: Random
) -> Splines:
    old, spectrum = components.coefficients[:, chosen], components.spectrum[:, chosen]
    change = likelihood.with_prior(-old.flatten(1), prior_variance(spectrum, frequency).flatten(1)).draw(random)
    gradient = likelihood.linear - times_vector(likelihood.precision, change)
    new, spectrum = update_spectrum(
        old + change.view_as(old), spectrum, components.population, likelihood.precision, gradient, frequency, random
    )
    if isinstance(chosen, Tensor):
        new = components.coefficients.index_copy(1, chosen, new)
        spectrum = components.spectrum.index_copy(1, chosen, spectrum)
    return components._replace(coefficients=new, spectrum=spectrum)
