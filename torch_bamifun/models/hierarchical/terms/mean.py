"""Each feature's mean curve and the effects of the covariates, whose gaps are drawn with the scores."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ....errors import counted
from ....numerics.gaussian import times_vector
from ....numerics.layouts import Saved
from ....numerics.replay import constant
from ....numerics.team import Team
from ....observation.noise import Noise
from ....rules import Verdict, retract, rule
from ...blocks import Block, Design
from ..conditionals import effects, factor_means, features, fitted
from ..conditionals.smoothness import spectrum_prior
from ..context import Context
from ..interpolate import draws_last
from ..plan import Plan, Turn
from ..scene import Scene
from ..state import Population, Shared, Sizes, Splines, splines_layout
from ..sweep import varies
from ..term import Stage, Step, Term
from ..work import Sweep
from .modes import about_centres, modes_of

AMPLITUDE = 0.2
# Added to the prior variance of an effect's coefficients, so that the data alone decide them.
FREE_LEVEL_AND_TREND, FREE_SHAPE = 9.0, 0.1
# The same for a group's shape, in units of the curves' own roughness, which bounds it where the group has no data.
GROUP_SHAPE, FEWEST_STEPS = 0.3, 10
HELD_SPECTRUM, HELD_VARIANCE = (0.003, 4, 4), 0.05  # see `interpolate_free_shapes`
SUBJECTS_A_COLUMN = 4  # with fewer, even levels and trends need shrinking
VALUES_A_SHAPE = 320  # a feature's values for each column whose whole shape is free
ALWAYS_FREE = 3  # indicators whose shapes are free however few the values
MANY_SHAPES = 20  # features, from which their population shows how smooth an effect is
EVENTS_A_SHAPE = 10  # at each time, for each column: the usual rule of events per variable
FEW_COVARIATES = 4  # up to this many, a sum of products beats a matrix product and its transposition


@rule()
def shrink_many_effects(fixed: int, subjects: int) -> Verdict[bool] | None:
    if fixed <= max(ALWAYS_FREE, subjects / SUBJECTS_A_COLUMN):
        return None
    return Verdict(True, "the covariates' effects are shrunk together", f"{fixed} columns for {subjects} subjects")


def events_at_a_time(design: Design, team: Team) -> float:
    """The values of a typical feature that lie outside its heap; infinite unless many features have heaps."""
    if design.data.feature_count < MANY_SHAPES:
        return math.inf
    counts, heaps = (np.sum(team.gather(own), 0) for own in (design.data.entries.by_feature, design.open_ends()))
    return (
        float(np.median(counts - heaps.max(0))) / max(1, design.basis.size - 2) if np.median(heaps.max(0)) else math.inf
    )


@rule()
def smooth_sparse_effects(events: float, columns: int) -> Verdict[bool] | None:
    """Values in a heap bound an effect on one side only. Where few lie outside it, a free shape is drawn from its
    prior, and gives subjects taxa that they never had."""
    if events >= EVENTS_A_SHAPE * columns:
        return None
    evidence = f"a typical feature has {events:.1f} values at a time that are not in a heap, such as zero"
    return Verdict(True, "effects keep a free level and trend, and are otherwise smoothed over time", evidence)


@rule()
def free_effect_shapes(indicators: np.ndarray, values: float) -> Verdict[np.ndarray] | None:
    """Groups are compared at single visits, which smoothing would bias. A number's effect is as rough as the data show:
    free, an outcome's would write the outcome into each curve. `values` are a typical feature's."""
    if not 0 < indicators.sum() <= max(ALWAYS_FREE, values / VALUES_A_SHAPE):
        return None
    evidence = f"{values:.0f} values a feature for {counted(indicators.sum(), 'column')}"
    return Verdict(indicators, "the effects of groups are not smoothed over time", evidence)


def _roughness(context: Context) -> float:
    """Half the mean square of a curve's steps, about those of all curves at that time."""
    data = context.design.data
    visit, feature = data.entries.visit, data.entries.feature
    steps = pd.Series(data.value).groupby([data.subject[visit], feature]).diff()
    by_time = steps.groupby([data.time[visit], feature])
    steps = (steps - by_time.transform("mean").where(by_time.transform("count") >= FEWEST_STEPS, 0)).to_numpy()
    squares, count = np.sum(context.team.gather([np.nansum(steps**2), np.sum(~np.isnan(steps))]), 0)
    return float((squares / 2 + 1e-3) / (count + 1e-3))


@rule()
def free_mean_shape(has_intervals: bool) -> Verdict[bool] | None:
    """The covariates are centred, so the mean has a share of each effect's shape. Under a heap it would hardly mix."""
    return None if has_intervals else Verdict(True, "the mean curve is not smoothed", "some effects are not")


@rule()
def interpolate_free_shapes(free: np.ndarray) -> Verdict[np.ndarray] | None:
    """No value informs what they do between the visits, so any further variance there would be pure noise."""
    return Verdict(free, "such shapes are smooth between the visits", "they are free at them") if free.any() else None


def _effect_prior(context: Context) -> effects.EffectPrior:
    design = context.design
    roles = np.array(design.roles or ["number"] * (design.covariates.shape[1] - 1), object)
    fixed, indicators = np.isin(roles, ("number", "indicator")), roles == "indicator"
    floor = np.zeros((1 + len(roles), design.basis.size))
    pools = [1 + np.flatnonzero(roles == name) for name in dict.fromkeys(roles[~fixed])]
    shrinks = shrink_many_effects(int(fixed.sum()), context.subjects)
    free = free_effect_shapes(indicators, 0 if shrinks else context.counts.mean())
    if free is not None and smooth_sparse_effects(events_at_a_time(design, context.team), int(free.sum())):
        retract(free_effect_shapes)
        free = None
    if free is None:
        free = np.zeros_like(fixed)
    elif free_mean_shape(any(context.team.gather(design.limits is not None))):
        floor[0, :-2] = FREE_SHAPE
    if free.any():  # the basis has two more functions than there are times, which no value informs
        floor[1:, :-2][free] = GROUP_SHAPE * _roughness(context)
    floor[1:, : 1 if design.basis.periodic else 2][free if shrinks else fixed] = FREE_LEVEL_AND_TREND
    if shrinks:
        pools.append(1 + np.flatnonzero(fixed & ~free))
    held = interpolate_free_shapes(np.append(bool(floor[0].any()), free) & (design.basis.size > 4))
    columns = None if held is None else design.tensor(1.0 * held[:, None])
    return effects.EffectPrior(design.tensor(floor), tuple(map(design.tensor, pools)), bool(free.any()), columns)


def _holding(population: Population, prior: effects.EffectPrior) -> Population:
    """With a negligible amplitude for the shapes that the floor alone describes."""
    if prior.held is None:
        return population
    centre = constant(lambda: torch.stack([population.centre.new_full((), math.log(own)) for own in HELD_SPECTRUM]))
    variance = constant(population.variance.new_full, (), HELD_VARIANCE)
    return Population(population.centre.lerp(centre, prior.held), population.variance.lerp(variance, prior.held))


def _floor(work: Sweep) -> Tensor:
    return work.prior.effects.floor[:, : work.plan.sizes.basis]


def _column_sets(work: Sweep) -> list[Tensor]:
    """Each leads in turn."""
    sets = effects.column_sets(work.shared)
    first = work.turn.number % max(1, len(sets))
    return sets[first:] + sets[:first]


def draw_factor_means(work: Sweep) -> None:
    with about_centres(work):
        conditional = factor_means.conditional(work.shared, work.log_frequency, _floor(work), work.prior.factor_means)
    work.factor_means = conditional.draw_in_float64(work.random).mT.to(work.shared.loadings)


@contextmanager
def own_means(work: Sweep, keep_fit: bool = False) -> Iterator[None]:
    """Within this, the state has m - a mu, on which the splines' prior lies. With `keep_fit`, it has g + mu too."""

    def move(sign: float) -> None:
        if work.factor_means is not None:
            work.shared = factor_means.add_to_means(work.shared, means := -sign * work.factor_means)
            if keep_fit:
                work.locals = work.map(lambda n: factor_means.add_to_factors(work.blocks[n], work.locals[n], -means))

    move(1)
    yield
    move(-1)


@contextmanager
def leading_covariates(work: Sweep) -> Iterator[Tensor]:
    """Within this, the state has only the covariates that lead this sweep. Gives their prior's floor."""
    if not (sets := _column_sets(work)):
        yield _floor(work)
        return
    mean, covariates, columns = work.shared.mean, [local.covariates for local in work.locals], sets[0]
    work.set_shared(mean=effects.narrow(mean, columns))
    work.set_own("covariates", [own.index_select(2, columns) for own in covariates])
    yield _floor(work)[columns]
    work.set_shared(mean=effects.widen(mean, work.shared.mean, columns))
    work.set_own("covariates", covariates)


def draw_means_and_loadings(work: Sweep) -> None:
    """One regression for each feature."""
    values = work.map(lambda n: fitted.values(*work.own(n)))
    if sets := _column_sets(work):
        others = work.shared.mean.coefficients.index_fill(2, sets[0], 0)
        values = work.map(lambda n: effects.less_effects(work.blocks[n], values[n], work.locals[n].covariates, others))
    with own_means(work, keep_fit=True), leading_covariates(work) as floor:
        likelihood = work.total(lambda n: features.feature_likelihood(*work.own(n), work.cells[n], values[n]))
        if term := modes_of(work.context):
            term.draw_centres(work, likelihood, floor)
        with about_centres(work) as centre:
            if centre is not None:
                pull = times_vector(likelihood.precision[..., : centre.shape[2]], centre)
                likelihood = likelihood._replace(linear=likelihood.linear - pull)
            given = work.shared, likelihood, work.log_frequency, floor
            work.shared = features.update_features(*given, work.random, work.reflection)


def _draw_effects(work: Sweep, residuals: list[Tensor], columns: Tensor) -> list[Tensor]:
    old, size = effects.narrow(work.shared.mean, columns), work.plan.sizes.basis
    likelihood = work.total(
        lambda n: effects.change_likelihood(work.blocks[n], work.cells[n], residuals[n], work.locals[n], columns, size)
    )
    new = effects.update_effects(old, likelihood, work.log_frequency, _floor(work)[columns], work.random)
    work.set_shared(mean=effects.widen(work.shared.mean, new, columns))
    change = new.coefficients - old.coefficients
    return work.map(
        lambda n: effects.less_effects(work.blocks[n], residuals[n], work.locals[n].covariates[..., columns], change)
    )


@varies
def draw_other_effects(work: Sweep) -> None:
    """Where there are too many covariates for one draw."""
    residuals = work.map(lambda n: fitted.residual(*work.own(n)))
    with own_means(work), about_centres(work):
        for columns in _column_sets(work)[1:]:
            residuals = _draw_effects(work, residuals, columns)


def draw_mean_population(work: Sweep) -> None:
    given = work.shared.mean, work.prior.mean, work.prior.effects.pools
    mean = effects.update_mean_population(*given, work.random)
    work.set_shared(mean=mean._replace(population=_holding(mean.population, work.prior.effects)))


class Mean(Term):
    """The first covariate is the constant."""

    shared: ClassVar = {"mean": splines_layout("mean", "feature", "covariate", is_mean=True)}
    own: ClassVar = {"covariates": Saved("covariates", "subject covariate")}

    def prior(self, context: Context) -> dict[str, Any]:
        return {"mean": spectrum_prior(context.design, AMPLITUDE), "effects": _effect_prior(context)}

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        count, covariates = context.design.data.feature_count, context.design.covariates.shape[1]
        population = context.prior.mean.start(chains, 1, covariates, 3)
        spectrum = population.centre.repeat(1, count, 1, 1)
        spectrum[..., 1] += 1
        for number, role in enumerate(context.design.roles, 1):
            if role.startswith("level"):  # a grouping starts as a large, flat effect, from which it can shrink
                spectrum[:, :, number, :2] = population.centre[:, :, number, :2] = 0
        population = _holding(population, context.prior.effects)
        if context.prior.effects.held is not None:
            spectrum = spectrum.lerp(population.centre, context.prior.effects.held)
        return {"mean": Splines(spectrum.new_zeros(chains, count, covariates, sizes.basis), spectrum, population)}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        return {"covariates": block.covariates.expand(len(shared.loadings), -1, -1)}

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        steps: list[Step] = [(Stage.REGRESSION, draw_means_and_loadings), (Stage.POPULATIONS, draw_mean_population)]
        if context.design.covariates.shape[1] * plan.sizes.basis > effects.JOINT_EFFECTS:
            steps.append((Stage.REGRESSION, draw_other_effects))
        return steps

    def walkers(self, shared: Shared, design: Design) -> dict[str, Tensor]:
        return {"smoothness": shared.mean.spectrum[:, :, 0, 0]}

    def predict(self, scene: Scene) -> None:
        mean, covariates = scene.shared.mean.coefficients, scene.local.covariates.mT
        if mean.shape[2] > FEW_COVARIATES:
            scene.add_spline((mean.mT @ covariates[:, None]).movedim(0, -1))
        else:
            scene.add_products(draws_last(mean.transpose(1, 2))[:, :, :, None], draws_last(covariates))
