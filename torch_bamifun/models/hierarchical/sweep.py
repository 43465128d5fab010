"""One pass through every conditional. Its steps carry the names that docs/model.md gives them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from torch import Tensor

from ... import kernels
from ...kernels.operands import Coefficients, Terms
from ..blocks import Block
from .context import Context
from .plan import Plan
from .state import Local, Population, Shared, State
from .terms import centring, components, core, effects, features, fitted, process, rotations, shifts, visits
from .terms.covariance import Curves
from .terms.population import update_population

IDLE_CORE_SWEEPS = 4  # an idle core is drawn once in this many
REFLECTION, STRONG_REFLECTION = 0.8, 0.95  # see `kernels.overrelax`
STRONG_ROUNDS = 4  # of a strong core and its loadings in a sweep of early warm-up, which settle slowly
Result = TypeVar("Result")
Step = Callable[["Sweep"], None]


class Sweep:
    """A sweep under way: the newest parameters, and what one step leaves for the next. Lists run over the blocks.

    `climb` is for early warm-up: see `kernels.judge_profiles`.
    """

    def __init__(self, context: Context, plan: Plan, state: State, number: int = 0, climb: bool = False) -> None:
        self.context, self.plan, self.climb, self.random = context, plan, climb, context.random
        self.shared, self.locals, self.blocks = state.shared, list(state.locals), context.blocks
        self.cells, self.log_frequency = context.cell_curves(state), context.log_frequency(state.shared)
        self.floor, sets = context.effects.floor[:, : plan.sizes.basis], effects.column_sets(state.shared) or []
        self.column_sets = sets and sets[number % len(sets) :] + sets[: number % len(sets)]  # each leads in turn
        self.reflection = 0.0 if climb else REFLECTION
        self.core_reflection = STRONG_REFLECTION if plan.strong_core else self.reflection
        self.factors: list[Curves] = []
        if plan.sizes.factor:
            self.factors = self._map(lambda n: visits.factor_curves(self.blocks[n], self.shared, self.locals[n]))
        self.residuals: list[process.Residuals] = []  # about the terms and the levels
        self.white: list[tuple[Tensor, Tensor]] = []  # the white noise, and its precision at weight one

    def _map(self, function: Callable[[int], Result]) -> list[Result]:
        return self.context.team.map(function, range(len(self.blocks)))

    def _total(self, function: Callable[[int], Result]) -> Result:
        return self.context.team.total(function, range(len(self.blocks)))

    def _own(self, n: int) -> tuple[Block, Shared, Local]:
        return self.blocks[n], self.shared, self.locals[n]

    def _draw_core(self, centred: list[core.Centred]) -> None:
        chosen = components.choose_components(self.shared.components, self.random)

        def draw(n: int) -> tuple[Tensor, Tensor]:
            own = core.Core(self.blocks[n], self.shared, self.locals[n], self.cells[n], centred[n] if centred else None)
            conditional = own.score_conditional(self.context.covariate_precision)
            self.locals[n] = own.draw_scores(conditional, self.context.randoms[n], self.core_reflection)
            return own.component_statistics(self.locals[n], chosen)

        likelihood = components.component_likelihood(*self._total(draw))
        floor = (
            components.slope_floor(self.context.prior.component_floor, self.plan.sizes) if self.plan.slopes else None
        )
        splines = components.update_components(
            self.shared.components, likelihood, chosen, self.log_frequency, floor, self.random, self.core_reflection
        )
        self.shared = self.shared._replace(components=splines)

    def draw_scores_and_components(self) -> None:
        """With levels and rough parts integrated out, and any factors centred on the core."""
        if not self.factors:
            return self._draw_core([])
        information = self._total(lambda n: centring.information(self.cells[n], self.factors[n]))
        projected, loadings = centring.projection(self.shared, self.plan.sizes.core, *information), self.shared.loadings
        self.locals = self._map(lambda n: centring.less_core(self.blocks[n], self.shared, self.locals[n], -projected))
        self.shared = centring.centre_loadings(self.shared, projected)
        self._draw_core([core.Centred(part, projected) for part in self.factors])
        self.locals = self._map(lambda n: centring.less_core(self.blocks[n], self.shared, self.locals[n], projected))
        self.shared = self.shared._replace(loadings=loadings)

    @contextmanager
    def _leading_covariates(self) -> Iterator[Tensor]:
        """Within this, the state has only the covariates that lead this sweep. Gives their prior's floor."""
        if not self.column_sets:
            yield self.floor
            return
        mean, locals_, columns = self.shared.mean, self.locals, self.column_sets[0]
        self.shared = self.shared._replace(mean=effects.narrow(mean, columns))
        self.locals = [local._replace(covariates=local.covariates.index_select(2, columns)) for local in locals_]
        yield self.floor[columns]
        self.shared = self.shared._replace(mean=effects.widen(mean, self.shared.mean, columns))
        self.locals = [new._replace(covariates=old.covariates) for new, old in zip(self.locals, locals_, strict=True)]

    def draw_means_and_loadings(self) -> None:
        values = self._map(lambda n: fitted.values(*self._own(n)))
        if self.column_sets:
            others = self.shared.mean.coefficients.index_fill(2, self.column_sets[0], 0)
            values = self._map(
                lambda n: effects.less_effects(self.blocks[n], values[n], self.locals[n].covariates, others)
            )
        with self._leading_covariates() as floor:
            likelihood = self._total(lambda n: features.feature_likelihood(*self._own(n), self.cells[n], values[n]))
            given = self.shared, likelihood, self.log_frequency, floor
            self.shared = features.update_features(*given, self.random, self.core_reflection)

    def draw_other_effects(self) -> None:
        """Where there are too many covariates for one draw."""
        residuals = self._map(lambda n: fitted.residual(*self._own(n)))
        for columns in self.column_sets[1:]:
            residuals = self._draw_effects(residuals, columns)

    def _draw_effects(self, residuals: list[Tensor], columns: Tensor) -> list[Tensor]:
        old, size = effects.narrow(self.shared.mean, columns), self.plan.sizes.basis
        likelihood = self._total(
            lambda n: effects.change_likelihood(
                self.blocks[n], self.cells[n], residuals[n], self.locals[n], columns, size
            )
        )
        new = effects.update_effects(old, likelihood, self.log_frequency, self.floor[columns], self.random)
        self.shared, change = self.shared._replace(mean=effects.widen(self.shared.mean, new, columns)), new[0] - old[0]
        return self._map(
            lambda n: effects.less_effects(
                self.blocks[n], residuals[n], self.locals[n].covariates[..., columns], change
            )
        )

    def draw_further_terms(self) -> None:
        for number, term in enumerate(self.context.design.terms):
            residuals, drawn = self._map(lambda n: fitted.residual(*self._own(n))), list(self.shared.further)
            blocks = [
                (cells.panel, cells.covariance, residual, block.columns[number])
                for block, cells, residual in zip(self.blocks, self.cells, residuals, strict=True)
            ]
            drawn[number] = term.draw(drawn[number], blocks, self.context.team, self.random)
            self.shared = self.shared._replace(further=tuple(drawn))

    def shift_means(self) -> None:
        with self._leading_covariates() as floor:
            statistics = self._total(lambda n: shifts.score_statistics(self.locals[n]))
            self.shared, shift = shifts.shift_means(self.shared, statistics, self.log_frequency, floor, self.random)
            self.locals = [shifts.shift_scores(local, shift) for local in self.locals]

    def draw_factor_paths(self) -> None:
        chosen = self.random.uniform(self.plan.sizes.factor).argsort()[: self.plan.joint_factors]
        self.locals = self._map(
            lambda n: visits.draw_factors_jointly(
                self.blocks[n],
                self.shared,
                self.locals[n],
                self.cells[n],
                self.factors[n],
                chosen,
                self.context.randoms[n],
                self.reflection,
            )
        )

    def draw_levels(self) -> None:
        self.residuals = self._map(
            lambda n: process.about_level(self.cells[n], fitted.residual(*self._own(n)), self.context.randoms[n])
        )

    def draw_latent_values(self) -> None:
        def draw(n: int) -> None:
            self.locals[n], self.residuals[n] = process.draw_latent(self.blocks[n], self.locals[n], self.residuals[n])

        self._map(draw)

    def draw_white_noise(self) -> None:
        self.white = self._map(lambda n: self.cells[n].split_noise(self.residuals[n].values, self.context.randoms[n]))

    def draw_noise_weights(self) -> None:
        noise, masks = self.context.design.noise, [block.cells.mask for block in self.blocks]
        squares = [white.square() * precision for white, precision in self.white]
        parameter = noise.draw_parameter(self.shared.noise, squares, masks, self.context.team, self.random)
        weights = self._map(lambda n: noise.draw_weights(parameter, squares[n], masks[n], self.context.randoms[n]))
        self.shared = self.shared._replace(noise=parameter)
        self.locals = [local._replace(weights=own) for local, own in zip(self.locals, weights, strict=True)]
        self.cells = self.context.cell_curves(State(self.shared, tuple(self.locals)))
        self.residuals = [part._replace(curves=own) for part, own in zip(self.residuals, self.cells, strict=True)]

    def draw_factors(self) -> None:
        """At each visit, given everything that lasts."""
        loadings = Coefficients(factors=fitted.factor_loadings(self.shared))

        def draw(n: int) -> None:
            block, local, part, (white, precision) = self.blocks[n], self.locals[n], self.residuals[n], self.white[n]
            precision = precision.mul_(local.weights) if local.weights.numel() else precision
            change = visits.draw_change(block, self.shared, local, white, precision, self.factors[n], part.random)
            values = kernels.residual(block.cells, part.values, Terms(factors=change), loadings)
            self.locals[n], self.residuals[n] = (
                local._replace(factors=local.factors + change),
                part._replace(values=values),
            )

        self._map(draw)

    def shift_factors(self) -> None:
        with self._leading_covariates() as floor:
            products = self._total(lambda n: shifts.factor_products(*self._own(n), self.factors[n]))
            self.shared, shift = shifts.shift_features(self.shared, products, self.log_frequency, floor, self.random)
            self.locals = self._map(lambda n: shifts.shift_factors(*self._own(n), shift))

    def rotate_factors(self) -> None:
        products = self._total(lambda n: rotations.factor_products(self.locals[n], self.factors[n]))
        self.shared, mixture = rotations.rotate(
            self.shared, products, self.context.visit_coverage.observations, self.random
        )
        self.locals = [rotations.rotate_factors(local, mixture) for local in self.locals]

    def draw_factor_variances(self) -> None:
        context, prior = self.context, self.context.prior.factors
        parts = self._map(lambda n: process.about_level(self.factors[n], self.locals[n].factors, context.randoms[n]))
        drawn, scales = process.update_process(
            self.shared.factors, parts, context.visit_coverage, prior, context.team, self.random, self.climb
        )
        if self.climb:  # new profiles are all flat, from which their spread would collapse and be slow to recover
            centre, variance = drawn.profile_population
            drawn = drawn._replace(
                profile_population=Population(centre, variance.clamp_min(prior.profile.mean_variance))
            )
        self.shared = self.shared._replace(factors=drawn)
        self.locals = [local._replace(factor_scale=own) for local, own in zip(self.locals, scales, strict=True)]

    def draw_variances(self) -> None:
        context = self.context
        drawn, scales = process.update_process(
            self.shared.cells,
            self.residuals,
            context.cell_coverage,
            context.prior.cells,
            context.team,
            self.random,
            self.climb,
            context.prior.level_tilt * self.plan.slopes,
        )
        self.shared = self.shared._replace(cells=drawn)
        self.locals = [local._replace(scale=own) for local, own in zip(self.locals, scales, strict=True)]

    def draw_populations(self) -> None:
        shared, prior, random = self.shared, self.context.prior, self.random
        mean = effects.update_mean_population(shared.mean, prior.mean, self.context.effects.pools, random)
        splines = shared.components
        splines = splines._replace(population=update_population(*splines[1:], prior.components, random))
        population = update_population(shared.loadings, shared.loading_population, prior.loadings, random)
        self.shared = shared._replace(mean=mean, components=splines, loading_population=population)


def steps(context: Context, plan: Plan, number: int = 0, climb: bool = False, frozen: bool = False) -> tuple[Step, ...]:
    """Of sweep `number`. A `frozen` one, at the very start, leaves the variances until the components have grown."""
    factors, weights = plan.sizes.factor, context.design.noise.has_weights
    has_scores, rounds = not plan.no_core, STRONG_ROUNDS - 1 if climb and plan.strong_core else 0
    terms = {
        Sweep.draw_scores_and_components: has_scores and not (factors and plan.idle_core and number % IDLE_CORE_SWEEPS),
        Sweep.draw_means_and_loadings: True,
        Sweep.draw_other_effects: context.design.covariates.shape[1] * plan.sizes.basis > effects.JOINT_EFFECTS,
        Sweep.draw_further_terms: context.design.terms,
        Sweep.shift_means: has_scores,
        Sweep.draw_factor_paths: factors and plan.joint_factors,
    }
    variances = {
        Sweep.draw_levels: True,
        Sweep.draw_latent_values: context.design.limits is not None,
        Sweep.draw_white_noise: factors or weights,
        Sweep.draw_noise_weights: weights,
        Sweep.draw_factors: factors,
        Sweep.shift_factors: factors,
        Sweep.rotate_factors: factors > 1 and number % 2 == 0,
        Sweep.draw_factor_variances: factors,
        Sweep.draw_variances: True,
    }
    chosen = [step for step, wanted in (terms if frozen else terms | variances).items() if wanted]
    return *[Sweep.draw_scores_and_components, Sweep.draw_means_and_loadings] * rounds, *chosen, Sweep.draw_populations


def sweep(
    context: Context, plan: Plan, state: State, number: int = 0, climb: bool = False, frozen: bool = False
) -> State:
    chosen = steps(context, plan, number, climb, frozen)

    def run(state: State) -> State:
        work = Sweep(context, plan, state, number, climb)
        for step in chosen:
            step(work)
        return State(work.shared, tuple(work.locals))

    # Only a fit of one block is small enough to gain. With sets of covariates, each sweep has another order.
    replays = context.team.replays
    if replays is None or len(context.blocks) > 1 or Sweep.draw_other_effects in chosen:
        return run(state)
    return replays.run((context, plan, climb), chosen, run, state)
