"""Features that are combinations of several modes borrow from each other, through the priors of their parameters."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from optree import tree_map
from torch import Tensor

from ....numerics.gaussian import Gaussian, times_vector
from ....numerics.layouts import Saved
from ....rules import Verdict, rule
from ..conditionals import factor_means, features, modes
from ..conditionals.population import PopulationPrior, update_population
from ..context import Context
from ..draws import shared_layout
from ..plan import Plan, Turn
from ..state import Population, Shared, Sizes, layout
from ..term import SilentTerm, Stage, Step, Study
from ..work import Sweep

RANK = 8
STRENGTH, FIRST_STRENGTH = (0.5, 1e-4), 0.25  # an inverse gamma for the variance of a row of C; and where it starts
FACTOR_VARIANCE = 2.0, 0.5  # and one for the variance of a factor's column
VARIANCE_SHAPE, VARIANCE_SCALES = 2.0, (1e-4, 2.0, 50)  # a feature's variances have an inverse gamma of learned scale
# Some combinations follow no product, as trips within a zone. Their subjects' levels would otherwise take up the misfit
# of the mean, and a curve that is missing whole would lack it.
EXCEPTIONS = 0.005, 9.0  # the chance that a feature's mean has a level of its own, and that level's variance


class Factors(NamedTuple):
    levels: Tensor  # of all modes, one after the other
    centre: Tensor  # of each mode's population
    variance: Tensor
    strength: Tensor  # the variance of each row of C: for the mean, where it falls with the frequency, and the loadings
    mean: Tensor  # the centre of each feature's mean curve; that of its loadings is in their population
    chance: Tensor  # picks the donor of a feature that has no value
    exceptions: Tensor  # one for a feature whose mean has a level of its own


class Constants(NamedTuple):
    unit: Tensor  # (feature,): g; zero for a latent feature that is no combination, such as a detection limit
    zero: Tensor  # o
    population: PopulationPrior
    scales: Tensor
    empty: np.ndarray  # the features that have no value


@rule()
def borrow_across_modes(shape: tuple[int, ...]) -> Verdict[int]:
    rank = min(RANK, math.prod(shape) // max(shape) + 1)
    choice = f"means and loadings are drawn about a product of one factor for each mode, of rank {rank}"
    return Verdict(rank, choice, f"the features are {' x '.join(map(str, shape))} combinations")


@dataclass(frozen=True)
class ModeFactors(SilentTerm[Factors]):
    shape: tuple[int, ...]
    rank: int
    unit: tuple[float, ...]  # these three are those of `observation.donors.alignment`
    zero: tuple[float, ...]
    level: tuple[float, ...]

    name: ClassVar = "modes"
    shared: ClassVar = layout(
        Factors,
        Saved("modes.levels", "level rank"),
        Saved("modes.centre", "mode rank"),
        Saved("modes.variance", "mode rank"),
        Saved("modes.strength", "rank 2"),
        Saved("modes.mean", "feature function"),
        Saved("modes.chance", "feature"),
        Saved("modes.exceptions", "feature"),
    )

    @classmethod
    def propose(cls, study: Study) -> Self | None:
        if not (study.modes and (rank := borrow_across_modes(study.modes.shape))):
            return None
        return cls(study.modes.shape, rank, *map(tuple, study.alignment().tolist()))

    @property
    def replaces(self) -> frozenset[str]:
        return frozenset(["population"])

    @property
    def sentence(self) -> str:
        return (
            f"The features' mean curves and loadings were drawn about a CP decomposition of rank {self.rank} over "
            f"their {len(self.shape)} modes."
        )

    def axes(self, features: int) -> dict[str, int]:
        return {"level": sum(self.shape), "mode": len(self.shape), "rank": self.rank, "centred": features}

    def is_sound(self) -> bool:
        constants = np.array([self.unit, self.zero, self.level], float)
        return constants.shape[1] == math.prod(self.shape) and min(self.shape) > 0 and np.isfinite(constants).all()

    def prior(self, context: Context) -> Constants:
        tensor, further = context.design.tensor, len(context.counts) - len(self.unit)
        unit, zero = (tensor(np.pad(own, (0, further))) for own in (self.unit, self.zero))
        shape, scale = FACTOR_VARIANCE
        population = PopulationPrior(context.tensor(0.0), context.tensor(1.0), shape, context.tensor(scale))
        empty = np.flatnonzero(context.counts[: len(self.unit)] == 0)
        return Constants(unit, zero, population, tensor(np.geomspace(*VARIANCE_SCALES)), empty)

    def start(self, context: Context, sizes: Sizes, chains: int) -> Factors:
        levels, count = context.random.normal(chains, sum(self.shape), self.rank), len(context.counts)
        levels[..., 0] = 1
        ones = levels.new_ones(chains, len(self.shape), self.rank)
        mean, chance = levels.new_zeros(chains, count, sizes.basis), levels.new_zeros(chains, count)
        strength = ones.new_full((chains, self.rank, 2), FIRST_STRENGTH)
        return Factors(levels, 0 * ones, ones, strength, mean, chance, 0 * chance)

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        return [(Stage.AUXILIARY, self.draw_variance_scales), (Stage.POPULATIONS, self.draw_mode_populations)]

    def draw_variance_scales(self, work: Sweep) -> None:
        own, prior, cells = work.prior.added[self.name], work.prior.cells, work.shared.cells
        further = [
            modes.draw_scale(variances, VARIANCE_SHAPE, least, own.unit.square(), own.scales, work.random)
            for variances, least in ((cells.variance, prior.variance[1]), (cells.level_variance, prior.level[1]))
        ]
        variance, level = (VARIANCE_SHAPE, prior.variance[1]), (VARIANCE_SHAPE, prior.level[1])
        work.prior = work.prior._replace(cells=prior._replace(variance=variance, level=level, further=further))

    def draw_centres(self, work: Sweep, likelihood: Gaussian, floor: Tensor) -> None:
        """Given any effects. `likelihood` is that of `features.feature_vector`, which moves with its conditional."""
        shared, own, constants = work.shared, self.shared_of(work.shared), work.prior.added[self.name]
        size, count, vector = own.mean.shape[2], len(self.unit), features.feature_vector(shared)
        effects = slice(size, shared.mean.coefficients.shape[2] * size)

        def free(values: Tensor, axis: int = -1) -> Tensor:
            first, _, last = values.tensor_split([effects.start, effects.stop], axis)
            return torch.cat([first, last], axis).double()

        pull = likelihood.linear - times_vector(likelihood.precision[..., effects], vector[..., effects])
        variance = free(features.feature_prior(shared, work.log_frequency, floor)[1])
        of_centres, slope = modes.about_centres(Gaussian(free(free(likelihood.precision), -2), free(pull)), variance)
        found = modes.with_free_level(of_centres, EXCEPTIONS[1] * own.exceptions.double())
        unit, zero = constants.unit[:, None].double(), constants.zero[:, None].double()
        linear = (found.linear - found.precision[..., 0] * zero) * unit
        found = Gaussian((found.precision * unit[..., None].square())[:, :count], linear[:, :count])

        factors = list(own.levels.double().split(self.shape, 1))
        shapes = factor_means.prior(work.context.frequency)[:size], vector.new_ones(shared.loadings.shape[2])
        variance = torch.cat([own.strength[..., n, None] * shape for n, shape in enumerate(shapes)], -1).double()
        conditional = modes.weights_conditional(found, modes.product(factors), variance)
        weights = conditional.draw_in_float64(work.random).view_as(variance)
        strength = [
            work.random.inverse_gamma(STRENGTH[0] + len(shape) / 2, STRENGTH[1] + (part.square() / shape).sum(-1) / 2)
            for part, shape in zip(weights.to(vector).tensor_split([size], -1), shapes, strict=True)
        ]
        if work.turn.climb:  # until the loadings have a pattern, this would shrink to nothing, and stay there
            # Each row must be able to take up the largest pattern that is still unexplained, whatever its scale.
            strength[1] = strength[1].maximum(shared.loading_population.variance.amax(2)).clamp_min(FIRST_STRENGTH)
        of_rows = Gaussian(weights[:, None] @ found.precision @ weights.mT[:, None], found.linear @ weights.mT)
        for mode in range(len(factors)):
            prior = Population(own.centre[:, mode, None].double(), own.variance[:, mode, None].double())
            factors[mode] = modes.factor_conditional(of_rows, factors, mode, prior).draw_in_float64(work.random)

        new = torch.nn.functional.pad(modes.product(factors) @ weights, (0, 0, 0, len(unit) - count)) * unit
        new = torch.cat([new[..., :1] + zero, new[..., 1:]], -1)
        exceptions, level = modes.draw_exceptions(of_centres, new, *EXCEPTIONS, work.random)
        new = torch.cat([new[..., :1] + level[..., None], new[..., 1:]], -1)
        change = times_vector(slope, new - torch.cat([own.mean, shared.loading_population.centre], -1)).to(vector)
        change = torch.cat([change[..., :size], 0 * vector[..., effects], change[..., size:]], -1)
        mean, centre = new.to(vector).tensor_split([size], -1)
        work.shared = features.with_feature_vector(shared, vector + change)
        work.set_shared(loading_population=shared.loading_population._replace(centre=centre))
        self.set_shared(work, levels=torch.cat(factors, 1).to(vector), strength=torch.stack(strength, -1), mean=mean)
        self.set_shared(work, exceptions=exceptions.to(vector))

    def draw_mode_populations(self, work: Sweep) -> None:
        own, prior, (centre, _) = self.shared_of(work.shared), work.prior.loadings, work.shared.loading_population
        squares = (work.shared.loadings - centre).square().sum(1, keepdim=True)
        variance = work.random.inverse_gamma(prior.shape + centre.shape[1] / 2, prior.scale + squares / 2)
        work.set_shared(loading_population=Population(centre, variance))
        each = zip(own.levels.split(self.shape, 1), own.centre.split(1, 1), own.variance.split(1, 1), strict=True)
        prior = work.prior.added[self.name].population
        drawn = zip(
            *(update_population(levels, Population(*old), prior, work.random) for levels, *old in each), strict=True
        )
        centre, variance = (torch.cat(part, 1) for part in drawn)
        self.set_shared(work, centre=centre, variance=variance, chance=work.random.uniform(*own.chance.shape))

    def kept(self, shared: Shared, context: Context) -> Shared:
        """Effects are nearly unshrunk, so a feature without values takes those of another of its level, at random."""
        constants, chance = context.prior.added[self.name], self.shared_of(shared).chance
        if not len(empty := constants.empty):
            return shared
        level, has_values = np.array(self.level), context.counts[: len(self.level)] > 0
        is_donor = context.design.tensor(1.0 * ((level[empty, None] == level) & has_values))
        empty = context.design.tensor(empty)
        donor = (is_donor.cumsum(1) / is_donor.sum(1, keepdim=True) > chance[:, empty, None]).int().argmax(-1)

        def take(field: Saved, values: Tensor) -> Tensor:
            if not (field.is_mean and field.axis("feature") == 1 and field.name != "mean.spectrum"):
                return values
            found = values.flatten(2).take_along_dim(donor[..., None], 1) / constants.unit[donor][..., None]
            found = found.unflatten(2, values.shape[2:])
            if field.axis("covariate"):
                found[:, :, 0] = values[:, empty, 0]
            return values.index_copy(1, empty, found)

        return tree_map(take, shared_layout(context.terms), shared)


def modes_of(context: Context) -> ModeFactors | None:
    return next((term for term in context.terms if isinstance(term, ModeFactors)), None)


@contextmanager
def about_centres(work: Sweep) -> Iterator[Tensor | None]:
    """Within this, the state has the mean curves less their prior's centre, which it gives."""
    if not (term := modes_of(work.context)):
        yield None
        return
    centre = term.shared_of(work.shared).mean

    def move(change: Tensor) -> None:
        old = work.shared.mean.coefficients
        new = torch.cat([old[:, :, :1] + change[:, :, None], old[:, :, 1:]], 2)
        work.set_shared(mean=work.shared.mean._replace(coefficients=new))

    move(-centre)
    yield centre
    move(centre)
