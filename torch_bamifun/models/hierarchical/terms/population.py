"""Normal populations with a learned centre and variance, which let features and components borrow from each other."""

from typing import NamedTuple

from torch import Tensor

from ....numerics.random import Random
from ..state import Population


class PopulationPrior(NamedTuple):
    """centre ~ N(mean, mean_variance); variance ~ IG(shape, scale)."""

    mean: Tensor
    mean_variance: Tensor
    shape: float
    scale: Tensor

    def start(self, *shape: int) -> Population:
        """The population before any update. A lone member keeps it as its fixed prior."""
        return Population(self.mean.expand(shape).clone(), (self.mean_variance + self.scale).expand(shape).clone())


def centre_conditional(members: Tensor, variance: Tensor, prior: PopulationPrior) -> tuple[Tensor, Tensor]:
    """Mean and variance of the centre. The members lie along the second axis."""
    precision = members.shape[1] / variance + 1 / prior.mean_variance
    return (members.sum(1, keepdim=True) / variance + prior.mean / prior.mean_variance) / precision, 1 / precision


def variance_conditional(members: Tensor, centre: Tensor, prior: PopulationPrior) -> tuple[float, Tensor]:
    """Shape and scale of the variance's inverse gamma."""
    return prior.shape + members.shape[1] / 2, prior.scale + (members - centre).square().sum(1, keepdim=True) / 2


def update_population(members: Tensor, population: Population, prior: PopulationPrior, random: Random) -> Population:
    if members.shape[1] < 2:
        return population
    mean, variance = centre_conditional(members, population.variance, prior)
    centre = mean + variance.sqrt() * random.normal(*mean.shape)
    return Population(centre, random.inverse_gamma(*variance_conditional(members, centre, prior)))


def log_density(members: Tensor, population: Population) -> Tensor:
    """Summed over the last axis, up to a constant."""
    return -0.5 * ((members - population.centre).square() / population.variance).sum(-1)
