"""The spline coefficients of the components u_r(t)."""

import torch
from optree import tree_map
from torch import Tensor

from .... import kernels
from ....numerics.gaussian import Gaussian
from ....numerics.random import Random
from ....numerics.replay import constant
from ..state import Sizes, Splines
from .smoothness import prior_variance, update_spectrum

JOINT_COEFFICIENTS = 768  # the cost of a joint draw grows with the square of this, and then with its cube


def choose_components(components: Splines, random: Random) -> Tensor:
    """The components to draw in this sweep: all of them, or a random subset when there are too many."""
    count, size = components.coefficients.shape[1:]
    most = max(4, JOINT_COEFFICIENTS // size)
    return (
        random.uniform(count).argsort()[:most] if count > most else constant(torch.arange, count, device=random.device)
    )


def slope_floor(floor: Tensor, sizes: Sizes) -> Tensor:
    """(component, function): that floor for the first two deviations, or with none for the first two of the core."""
    start = sizes.core if sizes.deviation else 0
    count = min(2, sizes.deviation or sizes.core)
    others = 0, 0, start, sizes.core + sizes.deviation - start - count
    return constant(torch.nn.functional.pad, floor[:, : sizes.basis].expand(count, -1), others)


def component_likelihood(packed: Tensor, gradient: Tensor) -> Gaussian:
    """The likelihood of a change in the chosen components' coefficients, flattened as (component, function)."""
    return Gaussian(kernels.unpack_products(packed, *gradient.shape[1:]), gradient.flatten(1))


def update_components(
    components: Splines,
    likelihood: Gaussian,
    chosen: Tensor,
    log_frequency: Tensor,
    floor: Tensor | None,
    random: Random,
    reflection: float,
) -> Splines:
    old, spectrum, population = components
    if is_part := len(chosen) < old.shape[1]:
        old, spectrum = old.index_select(1, chosen), spectrum.index_select(1, chosen)
        floor = None if floor is None else floor.index_select(0, chosen)
    prior = -old.flatten(1), prior_variance(spectrum, log_frequency, floor).flatten(1)
    change = likelihood.overrelax(None, reflection, random, prior)
    drawn = Splines(old + change.view_as(old), spectrum, population)
    drawn, likelihood, change = tree_map(lambda part: part.unsqueeze(1), (drawn, likelihood, change))  # as one feature
    moved = update_spectrum(drawn, likelihood, change, log_frequency, floor, random)
    new, spectrum = (part.squeeze(1) for part in moved[:2])
    if is_part:
        new, spectrum = components[0].index_copy(1, chosen, new), components[1].index_copy(1, chosen, spectrum)
    return Splines(new, spectrum, population)
