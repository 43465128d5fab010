"""The hierarchical model's sweep for many features, which adds deviations and visit factors."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ...numerics.random import Random
from ..blocks import Block
from .sampler import HierarchicalSampler, Noises
from .state import Local, Population, Sizes, State
from .terms import centring, components, core, features, fitted, process, rotations, scores, shifts, visits
from .terms.covariance import Covariance
from .warmup import trial

IDLE_CORE_SWEEPS = 4  # a core that lost the trial and gains nothing is drawn once in this many


class TensorSampler(HierarchicalSampler):
    """CP and factor models have many local modes, between which no chain moves, so all chains share one pilot."""

    pilot = True

    def size_limits(self) -> tuple[Sizes, Sizes]:
        # Factors are told from noise only by features that are observed together.
        most = min(int(self.features_per_visit / 2 + 0.5), 24) if self.features_per_visit >= 1.5 else 0
        deviation, rank = ((5, 10), (8, 40)) if self.options["full"] else ((0, 0), (1, 1))
        return self._limits(deviation, (min(most, 8), most), rank)

    def start(self, tick: Callable[[], object]) -> State:
        # Where a visit holds few of the features, the factors are too weakly known to do without a core.
        if self.rank or self.features_per_visit < max(1.5, 0.25 * self.design.data.feature_count):
            return super().start(tick)
        state, full = trial.choose_start(self, self.size_limits()[0], tick)
        self.options.update(tried=1, full=int(full))
        return state

    def _draw_terms(self, state: State, climb: bool, frozen: bool, step: int) -> State:
        covariances = self.covariances(state)
        own: list[Covariance] = []  # of the visit factors
        if state.locals[0].factors.shape[1]:
            own = self.team.map(
                lambda b, local: visits.factor_covariance(b, state.shared, local), self.blocks, state.locals
            )
            if not self.options["idle"] or step % IDLE_CORE_SWEEPS == 0:
                state = self._draw_centred_core(state, covariances, own)
        else:
            state = self._draw_core(state, covariances)
        state = self._shift_means(self._draw_features(state, covariances))
        if own and self.options["joint"] and self.longest <= visits.JOINT_VISITS:
            state = self._draw_factors_jointly(state, covariances, own)
        if frozen:
            return state
        parts = self._draw_levels(state, covariances)
        if own:
            state = self._draw_factors(*self._draw_noise(state, covariances, parts), parts, own)
            state = self._move_factors(state, own, climb)
        elif self.student:
            state = self._draw_noise(state, covariances, parts)[0]
        return self._draw_variances(state, parts, climb)

    def _draw_core(self, state: State, covariances: list[Covariance], centred: Sequence[core.Centred] = ()) -> State:
        """Scores, then components, with levels and rough parts integrated out."""
        shared, locals_ = state.shared, list(state.locals)
        chosen = components.choose_components(shared.components, self.random)

        def draw(number: int) -> tuple[Tensor, Tensor]:
            block, local = self.blocks[number], locals_[number]
            route = core.choose_route(block, shared, local, covariances[number], centred[number] if centred else None)
            conditional = route.score_conditional(local, self.covariate_precision)
            locals_[number] = scores.draw_scores(block, local, conditional, self.randoms[number])
            return route.component_statistics(locals_[number], chosen)

        likelihood = components.component_likelihood(*self.team.total(draw, range(len(self.blocks))))
        splines = components.update_components(
            shared.components, likelihood, chosen, self._frequency(shared), self.random
        )
        return State(shared._replace(components=splines), tuple(locals_))

    def _draw_centred_core(self, state: State, covariances: list[Covariance], own: list[Covariance]) -> State:
        information = self.team.total(centring.information, covariances, own)
        projected = centring.projection(state.shared, state.locals[0].scores.shape[-1], *information)

        def move(state: State, sign: int) -> tuple[Local, ...]:
            return tuple(
                local._replace(factors=local.factors + sign * centring.core_part(block, state.shared, local, projected))
                for block, local in zip(self.blocks, state.locals, strict=True)
            )

        centred = State(centring.centre_loadings(state.shared, projected), move(state, 1))
        centred = self._draw_core(centred, covariances, [(part, projected) for part in own])
        return State(centred.shared._replace(loadings=state.shared.loadings), move(centred, -1))

    def _draw_features(self, state: State, covariances: list[Covariance]) -> State:
        shared = state.shared
        likelihood = self.team.total(
            lambda b, local, k: features.feature_likelihood(b, shared, local, k), self.blocks, state.locals, covariances
        )
        return State(features.update_features(shared, likelihood, self._frequency(shared), self.random), state.locals)

    def _draw_factors_jointly(self, state: State, covariances: list[Covariance], own: list[Covariance]) -> State:
        chosen = self.random.uniform(state.locals[0].factors.shape[1]).argsort()[: visits.JOINT_SIZE // self.longest]

        def draw(block: Block, local: Local, cells: Covariance, factors: Covariance, random: Random) -> Local:
            return visits.draw_factors_jointly(block, state.shared, local, cells, factors, chosen, random)

        return State(
            state.shared, tuple(self.team.map(draw, self.blocks, state.locals, covariances, own, self.randoms))
        )

    def _draw_factors(
        self, state: State, noises: Noises, parts: list[process.Residuals], covariances: list[Covariance]
    ) -> State:
        """The factors at each visit. The residuals in `parts` follow them, in place."""

        def draw(
            block: Block, local: Local, white: tuple[Tensor, Tensor], part: process.Residuals, own: Covariance
        ) -> Local:
            precision = white[1].mul_(local.weights) if self.student else white[1]
            drawn = visits.draw_factors(block, state.shared, local, white[0], precision, own, part.random)
            part.values.sub_(fitted.factor_term(block, state.shared, drawn - local.factors))
            return local._replace(factors=drawn)

        return State(state.shared, tuple(self.team.map(draw, self.blocks, state.locals, noises, parts, covariances)))

    def _move_factors(self, state: State, covariances: list[Covariance], climb: bool) -> State:
        """Steps that leave the fit to the data as it is: shifts, rotations, and the factors' own processes."""
        shared, locals_, team = state.shared, list(state.locals), self.team
        likelihood = team.total(
            lambda b, local, own: shifts.factor_likelihood(b, shared, local, own), self.blocks, locals_, covariances
        )
        shared, shift = shifts.shift_features(shared, likelihood, self._frequency(shared), self.random)
        locals_ = team.map(lambda b, local: shifts.shift_factors(b, shared, local, shift), self.blocks, locals_)
        if shift.shape[1] > 1:
            products = team.total(rotations.factor_products, locals_, covariances)
            shared, mixture = rotations.rotate(shared, products, self.visit_coverage.observations, self.random)
            locals_ = [rotations.rotate_factors(local, mixture) for local in locals_]

        def about_level(block: Block, local: Local, own: Covariance, random: Random) -> process.Residuals:
            return process.about_level(block.visits, local.factors, own, local.factor_scale, shift.new_ones(()), random)

        parts = team.map(about_level, self.blocks, locals_, covariances, self.randoms)
        factors, scales = process.update_process(
            shared.factors, parts, self.visit_coverage, self.prior.factors, team, self.random, climb
        )
        if climb:  # new profiles are all flat, from which their spread would collapse and take very long to recover
            centre, variance = factors.profile_population
            spread = Population(centre, variance.clamp_min(self.prior.factors.profile.mean_variance))
            factors = factors._replace(profile_population=spread)
        updated = tuple(local._replace(factor_scale=scale) for local, scale in zip(locals_, scales, strict=True))
        return State(shared._replace(factors=factors), updated)
