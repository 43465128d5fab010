"""Normal populations with a learned centre and variance, which let features and components borrow from each other."""

from typing import NamedTuple

from torch import Tensor

from .... import kernels
from ....kernels.operands import Hyperprior
from ....numerics.random import Random
from ..state import Population


class PopulationPrior(NamedTuple):
    """centre ~ N(mean, mean_variance); variance ~ IG(shape, scale)."""

    mean: Tensor
    mean_variance: Tensor
    shape: float
    scale: Tensor

    @property
    def parts(self) -> Hyperprior:
        return Hyperprior(self.mean, self.mean_variance, self.scale)

    def start(self, *shape: int) -> Population:
        """The population before any update. A lone member keeps it as its fixed prior."""
        return Population(self.mean.expand(shape).clone(), (self.mean_variance + self.scale).expand(shape).clone())


def update_population(members: Tensor, population: Population, prior: PopulationPrior, random: Random) -> Population:
    """The members lie along the second axis."""
    if members.shape[1] < 2:
        return population
    flat, variance, parts = members.flatten(2), population.variance.flatten(2), prior.parts
    if members.ndim > 3 and (groups := members.shape[2]) > 1:
        parts = Hyperprior(*(part.repeat(groups) for part in parts))
    chance = random.normal(*variance.shape), random.standard_gamma(prior.shape + members.shape[1] / 2, *variance.shape)
    drawn = kernels.draw_population(flat, variance, parts, *chance)
    return Population(*(drawn if members.ndim == 3 else (part.view_as(population.centre) for part in drawn)))


def update_common_spread(members: Tensor, population: Population, prior: PopulationPrior, random: Random) -> Population:
    """As above, with one multiplier of the prior's scale for all parts. A lone member's centre stays fixed."""
    chains, count, parts = members.shape
    normal = random.normal(chains, 1, parts) if count > 1 else None
    gamma = random.standard_gamma(prior.shape + count * parts / 2, chains, 1, 1)
    return Population(*kernels.draw_population(members, population.variance, prior.parts, normal, gamma))
