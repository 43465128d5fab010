"""The hierarchical model's sweep for many features, which adds deviations and visit factors."""

from collections.abc import Callable

from torch import Tensor

from ... import kernels
from ...kernels.operands import Coefficients, Terms
from ...numerics.random import Random
from ..blocks import Block
from .sampler import HierarchicalSampler, Noises
from .state import Local, Population, Sizes, State
from .terms import centring, core, fitted, process, rotations, shifts, visits
from .terms.covariance import Curves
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
        cells, shared = self.cell_curves(state), state.shared
        own: list[Curves] = []  # the visit factors
        if state.locals[0].factors.shape[1]:
            own = self.team.map(lambda b, local: visits.factor_curves(b, shared, local), self.blocks, state.locals)
            if not self.options["idle"] or step % IDLE_CORE_SWEEPS == 0:
                state = self._draw_centred_core(state, cells, own)
        else:
            state = self._draw_core(state, cells)
        state = self._shift_means(self._draw_features(state, cells))
        if own and self.options["joint"] and self.longest <= visits.JOINT_VISITS:
            state = self._draw_factors_jointly(state, cells, own)
        if frozen:
            return state
        parts = self._draw_levels(state, cells)
        if own:
            state, parts = self._draw_factors(*self._draw_noise(state, parts), parts, own)
            state = self._move_factors(state, own, climb)
        elif self.student:
            state = self._draw_noise(state, parts)[0]
        return self._draw_variances(state, parts, climb)

    def _draw_centred_core(self, state: State, cells: list[Curves], own: list[Curves]) -> State:
        information = self.team.total(centring.information, cells, own)
        projected = centring.projection(state.shared, state.locals[0].scores.shape[-1], *information)

        def move(state: State, by: Tensor) -> tuple[Local, ...]:
            return tuple(
                self.team.map(
                    lambda b, local: centring.less_core(b, state.shared, local, by), self.blocks, state.locals
                )
            )

        centred = State(centring.centre_loadings(state.shared, projected), move(state, -projected))
        centred = self._draw_core(centred, cells, [core.Centred(part, projected) for part in own])
        return State(centred.shared._replace(loadings=state.shared.loadings), move(centred, projected))

    def _draw_factors_jointly(self, state: State, cells: list[Curves], own: list[Curves]) -> State:
        chosen = self.random.uniform(state.locals[0].factors.shape[1]).argsort()[: visits.JOINT_SIZE // self.longest]

        def draw(block: Block, local: Local, curves: Curves, factors: Curves, random: Random) -> Local:
            return visits.draw_factors_jointly(block, state.shared, local, curves, factors, chosen, random)

        return State(state.shared, tuple(self.team.map(draw, self.blocks, state.locals, cells, own, self.randoms)))

    def _draw_factors(
        self, state: State, noises: Noises, parts: list[process.Residuals], factors: list[Curves]
    ) -> tuple[State, list[process.Residuals]]:
        """The factors at each visit, and the residuals about them."""
        loadings = Coefficients(factors=fitted.factor_loadings(state.shared))

        def draw(
            block: Block, local: Local, white: tuple[Tensor, Tensor], part: process.Residuals, own: Curves
        ) -> tuple[Local, process.Residuals]:
            precision = white[1].mul_(local.weights) if self.student else white[1]
            change = visits.draw_change(block, state.shared, local, white[0], precision, own, part.random)
            values = kernels.residual(block.cells, part.values, Terms(factors=change), loadings)
            return local._replace(factors=local.factors + change), part._replace(values=values)

        locals_, moved = zip(*self.team.map(draw, self.blocks, state.locals, noises, parts, factors), strict=True)
        return State(state.shared, locals_), list(moved)

    def _move_factors(self, state: State, curves: list[Curves], climb: bool) -> State:
        """Steps that leave the fit to the data as it is: shifts, rotations, and the factors' own processes."""
        shared, locals_, team = state.shared, list(state.locals), self.team
        likelihood = team.total(
            lambda b, local, own: shifts.factor_likelihood(b, shared, local, own), self.blocks, locals_, curves
        )
        shared, shift = shifts.shift_features(shared, likelihood, self._log_frequency(shared), self.random)
        locals_ = team.map(lambda b, local: shifts.shift_factors(b, shared, local, shift), self.blocks, locals_)
        if shift.shape[1] > 1:
            products = team.total(rotations.factor_products, locals_, curves)
            shared, mixture = rotations.rotate(shared, products, self.visit_coverage.observations, self.random)
            locals_ = [rotations.rotate_factors(local, mixture) for local in locals_]
        parts = team.map(process.about_level, curves, [local.factors for local in locals_], self.randoms)
        factors, scales = process.update_process(
            shared.factors, parts, self.visit_coverage, self.prior.factors, team, self.random, climb
        )
        if climb:  # new profiles are all flat, from which their spread would collapse and take very long to recover
            centre, variance = factors.profile_population
            spread = Population(centre, variance.clamp_min(self.prior.factors.profile.mean_variance))
            factors = factors._replace(profile_population=spread)
        updated = tuple(local._replace(factor_scale=scale) for local, scale in zip(locals_, scales, strict=True))
        return State(shared._replace(factors=factors), updated)
