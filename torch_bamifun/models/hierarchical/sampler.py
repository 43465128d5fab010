"""The hierarchical model's samplers. Every parameter is drawn from the observed cells alone."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from ...data import cycles
from ...errors import Damaged
from ...numerics import layouts, trees
from ...numerics.devices import HOST
from ...numerics.random import Random
from ...numerics.team import Team
from ...rules import Verdict, rule
from ...settings import Priors
from ..base import GibbsSampler, Start
from ..blocks import Design, Footprint
from . import saved
from .context import Context
from .draws import Packer, shared_layout
from .plan import Plan, Turn
from .state import Draw, Shared, Sizes, State
from .sweep import sweep
from .term import Term
from .terms.collapsed import Collapsed
from .terms.core import FEWEST_TOGETHER, MatrixCore, TensorCore
from .terms.deviations import Deviations
from .terms.factors import Factors
from .terms.loadings import Loadings, MatrixLoadings
from .terms.mean import Mean
from .terms.measurement import Measurement
from .terms.rough import Rough
from .warmup import gains, rearranging, sizing, states

FLOAT32_INFORMATION = 1e5
FEW_FUNCTIONS = 34
SHORT_SPAN = 0.5  # of the study's time, from a subject's first visit to its last
SPARSE_CURVE, LONG_SERIES = 4, 500  # values of a curve
CHECKS = (0.2, 0.35, 0.5, 0.65, 0.8)  # the shares of warm-up at which sizes adapt
BASIS_CHECKS = (0.15, 0.3, 0.45)  # the same, after a warm-up on a sample
SIZING, TUNING = 64, 36  # sweeps: a matrix's warm-up has this many for its sizes before the next are for tuning alone
SETTLING = 12  # further sweeps in each step of a pilot that has its sizes: see `settle_pilot`
TRIAL_SWEEPS, TRIAL_DRAWS = 40, 12
CELL_ARRAYS = 40  # that a step in torch can hold at once


@rule("basis=Basis(size=...)")
def function_for_each_time(most: int, has_free_shapes: bool) -> Verdict[bool] | None:
    """An effect may show at a single visit."""
    if most > FEW_FUNCTIONS or not has_free_shapes:
        return None
    return Verdict(True, f"the basis has all {most} functions", "there are few times, and effects are not smoothed")


@rule()
def keep_slopes(periodic: bool, span: float | None = None) -> Verdict[bool] | None:
    """`span` is given where keeping them costs time, which is then spent only if much must be extrapolated."""
    if periodic or (span is not None and span >= SHORT_SPAN):
        return None
    evidence = "the basis has no period" if span is None else f"a subject's visits span {span:.0%} of the study"
    return Verdict(True, "each subject keeps a level and a slope of its own", evidence)


@rule("rank=")
def leave_out_core(context: Context) -> Verdict[bool] | None:
    if names := _in_place_of_core(context.design):
        return Verdict(True, "the model has no smooth core", f"the {names[0]} do its work")
    if context.subjects > 1:
        return None
    return Verdict(True, "the model has no smooth core", "with one subject, it cannot be told from the mean curve")


@rule()
def second_time_scale(context: Context) -> Verdict[bool] | None:
    """One rough part cannot last both minutes and days, and totals over a gap would then be far too sure."""
    visits, scale = int(context.counts.sum()) // context.subjects, context.design.time_scale
    turns = scale.span / (scale.period or min(scale.cycles)) if scale and (scale.period or scale.cycles) else 0.0
    if visits < LONG_SERIES and not cycles.repeats(visits, turns * _mean_span(context)):
        return None
    return Verdict(True, "each curve has a second rough part, with its own length", f"a curve has {visits:,} values")


@rule("warmup=", bears_on_results=False)
def settle_pilot(context: Context, plan: Plan) -> Verdict[int] | None:
    """Where these terms are drawn in turn, they pass variation to each other for hundreds of sweeps, and chains that
    branch before that has ended drift apart."""
    is_replaced = _in_place_of_core(context.design)
    if plan.joint or not plan.sizes.factor or not (is_replaced or (plan.full_core and plan.sizes.deviation)):
        return None
    evidence = "the factors and the subjects' other terms are too many to draw together"
    return Verdict(SETTLING, f"the pilot chain's last steps of warm-up have {SETTLING + 1} sweeps each", evidence)


@rule(bears_on_results=False)
def core_before_factors(context: Context) -> Verdict[bool] | None:
    """In such data a factor can hold a component of the core, and never gives it up."""
    if (each := context.counts.mean() / context.subjects) >= SPARSE_CURVE:
        return None
    return Verdict(True, "the first sweeps have no visit factors", f"a curve has {each:.1f} values")


def _in_place_of_core(design: Design) -> list[str]:
    """The names of the added terms that do its work."""
    return [term.name for term in list[Any](design.terms) if "core" in term.replaces]


def _mean_span(context: Context) -> float:
    """From a subject's first visit to its last."""
    data = context.design.data
    seen = np.flatnonzero(np.diff(data.starts))
    spans = data.time[data.starts[seen + 1] - 1] - data.time[data.starts[seen]]
    return float(np.concatenate(context.team.gather(spans)).mean())


def footprint(design: Design, sizes: Sizes) -> Footprint:
    """The regressions, which take far more, go in pieces: see `kernels.reference.pieces`."""
    features, covariates = design.data.feature_count, design.covariates.shape[1]
    by_visit = (features + sizes.factor) * CELL_ARRAYS + 4 * sizes.factor**2 + 2 * sizes.basis + 2 * sum(sizes[1:3])
    if np.isnan(design.covariates).any():
        by_visit += 2 * features * covariates
    by_curve = 2 * sizes.basis + 3 * (sizes.core + sizes.deviation)
    by_curve += sum(term.footprint() for term in design.terms)
    return Footprint(by_visit, features * by_curve + 4 * (sizes.core + covariates) ** 2)


class HierarchicalSampler(GibbsSampler[State, Plan, Draw]):
    own_terms: ClassVar[tuple[Term, ...]]
    largest: ClassVar[Sizes]  # that warm-up can grow to, whatever the data; the basis is the design's
    pilot = False  # whether one chain does most of the warm-up, and the others branch from it

    def __init__(
        self,
        design: Design,
        covariate_precision: Tensor,
        ties: np.ndarray,
        *,
        chains: int,
        key: Sequence[int],
        team: Team,
        rank: int | None = None,
        basis_size: int | None = None,
        priors: Priors | None = None,
        partition: Sequence[np.ndarray] = (),
        has_core: bool = True,
        first: Start | None = None,
        is_sized: bool = False,
        guarded: bool = False,
    ) -> None:
        """If `first` `is_sized`, only the basis can still grow. A `guarded` sampler stops when the data are too
        precise for float32."""
        super().__init__(chains, key, design.device, design.dtype, team)
        self.has_core, self.first, self.is_sized = has_core, first, is_sized
        self.rank, self.basis_size, self.guarded, self.terms = rank, basis_size, guarded, self.terms_of(design)
        largest = self.largest._replace(basis=design.basis.size, core=rank or self.largest.core)
        self.partition = partition or design.partition(chains, footprint(design, largest))
        keys = [[*key, 1, team.rank, n] for n in range(len(self.partition))]
        self.streams += [Random(own, self.device, self.dtype) for own in keys]
        given = team, priors or Priors(), covariate_precision, ties
        self.context = Context.build(design, self.terms, self.partition, self.streams, *given)
        self.packer = Packer(design, self.terms, self.partition, self.context.blocks)

    @classmethod
    def terms_of(cls, design: Design) -> tuple[Term, ...]:
        added: Any = design.terms
        return (*cls.own_terms, *added)

    @abstractmethod
    def size_limits(self, full_core: bool = True) -> tuple[Sizes, Sizes]:
        """The sizes at the start, and the largest that warm-up may grow to."""

    @abstractmethod
    def keeps_slopes(self) -> bool:
        """See `Plan.slopes`."""

    @abstractmethod
    def adapt(self, state: State, plan: Plan, limits: sizing.Limits) -> tuple[State, Plan]:
        """One of warm-up's checks of the sizes."""

    def _limits(
        self, core: tuple[int, int], deviation: tuple[int, int], factor: tuple[int, int]
    ) -> tuple[Sizes, Sizes]:
        design = self.context.design
        is_coarse = not self.basis_size and _in_place_of_core(design)
        most = min(sizing.BASIS_STEP, design.basis.size) if is_coarse else design.basis.size
        has_free_shapes = self.context.prior.effects.has_free_shapes
        is_full = self.basis_size or design.basis.waves.size or function_for_each_time(most, has_free_shapes)
        basis = (most, most) if is_full else (min(sizing.BASIS_STEP, most), most)
        first, last = zip(basis, (self.rank, self.rank) if self.rank else core, deviation, factor, strict=True)
        return Sizes(*first), Sizes(*last)

    def _first_plan(self) -> Plan:
        has_core = self.has_core if self.first is None else self.has_core and states.has_core(self.first)
        if self.rank or (not leave_out_core(self.context) and has_core):
            return Plan(self.size_limits()[0], slopes=self.keeps_slopes())
        has_gaps = any(self.team.gather(self.context.blocks[0].unknown is not None))  # they are drawn with the scores
        return Plan(self.size_limits(full_core=False)[0], no_core=not has_gaps, full_core=False)

    def _state(self, plan: Plan) -> State:
        state = states.start(self.context, plan.sizes, 1 if self.pilot else self.chains)
        state = state._replace(shared=states.adopted(self.terms, state.shared, self.first)) if self.first else state
        if plan.no_core:
            state.shared.components.coefficients.zero_()
        return states.settled(self.context, state, plan.sizes) if self.first else state

    def _late_factors(self, plan: Plan) -> int:
        is_late = self.pilot and plan.full_core and not plan.tried and core_before_factors(self.context)
        return self.size_limits()[0].factor if is_late else 0

    def start(self, tick: Callable[[], object]) -> tuple[State, Plan]:
        plan = self._first_plan()
        if self.first:
            sizes = states.sizes_from(self.first, plan.sizes, self.size_limits(plan.full_core)[1], bool(self.rank))
            plan = replace(plan, sizes=sizes, tried=True)
        elif self._late_factors(plan):
            plan = replace(plan, sizes=plan.sizes._replace(factor=0))
        return self._state(plan), plan

    def try_out(self, core_alone: bool) -> tuple[Draw, Start]:
        """A short chain at the first sizes, for the trial: its last draws, and where it ended.

        With `core_alone`, a model that has a core gains its factors only at the end. The core then shows what it can do
        in their place, and is the first to take what it can.
        """
        plan, draws = self._first_plan(), []
        late = plan.sizes.factor if core_alone and plan.full_core else 0
        state = self._state(plan := replace(plan, sizes=plan.sizes._replace(factor=plan.sizes.factor - late)))
        for step in range(TRIAL_SWEEPS):
            state = sweep(self.context, plan, state, Turn(step, climb=True, frozen=step < states.FROZEN))
            if step >= TRIAL_SWEEPS - TRIAL_DRAWS:
                draws.append(self.keep(state))
        state = states.add_factors(self.context, state, min(late, 4)) if late else state
        return trees.concatenate(draws), self.end(state)

    def end(self, state: State) -> Start:
        shared = layouts.pack(shared_layout(self.terms), trees.moved(state.shared, HOST))
        return Start(shared, state.locals[0].scores.shape[-1])

    def warm(self, state: State, plan: Plan, step: int, total: int) -> tuple[State, Plan]:
        length = int(0.8 * total) if self.pilot else total - int(np.clip(total - SIZING, 0, TUNING))  # that sizes
        length = total // 2 if self.is_sized else length
        frozen = step < min(states.FROZEN, length // 4) and not plan.tried
        shares = BASIS_CHECKS if self.is_sized else CHECKS
        checks = [int(share * length) for share in shares]
        if step == (checks[0] + 1) * (length >= 20) and (late := self._late_factors(plan)):
            state, plan = (
                states.add_factors(self.context, state, late),
                replace(plan, sizes=plan.sizes._replace(factor=late), joint=False),
            )
        state = sweep(self.context, plan, state, Turn(step, step < shares[-1] * length, frozen, tunes=True))
        if self.pilot and checks[-1] < step <= length and length >= 20 and not self.is_sized:
            for number in range(further := settle_pilot(self.context, plan) or 0):
                state = sweep(self.context, plan, state, Turn(step * further + number, tunes=True))
        if step in checks and length >= 20:
            most, left = self.size_limits(plan.full_core)[1], len(checks) - 1 - checks.index(step)
            most = plan.sizes._replace(basis=most.basis) if self.is_sized else most
            state, plan = self.adapt(state, plan, sizing.Limits(most, left, bool(self.rank)))
            plan = plan if left else sizing.take_hamiltonian_steps(self.context, plan) or plan
        return trees.concatenate([state] * self.chains) if self.pilot and step == length else state, plan

    def sweep(self, state: State, plan: Plan, step: int = 0) -> State:
        return sweep(self.context, plan, state, Turn(step))

    def keep(self, state: State) -> Draw:
        for term in self.terms:
            state = state._replace(shared=term.kept(state.shared, self.context))
        return self.packer.pack(state)

    def pack(self, state: State, plan: Plan, kept: Draw | None) -> tuple[Any, dict[str, Tensor]]:
        draws = {} if kept is None else saved.pack_draw(self.terms, kept, "kept.")
        return plan.describe(), saved.pack_state(self.terms, state, "state.") | draws

    def unpack(self, plan: Any, tensors: Mapping[str, Tensor]) -> tuple[State, Plan, Draw | None]:
        context, plan = self.context, Plan.restore(plan)
        sizes = saved.known_sizes(context.design, context.prior.cells.scales)
        sizes |= dict(zip(("function", *Sizes._fields[1:]), plan.sizes, strict=True))
        sizes |= {"profile": len(context.prior.cells.profile.scale), "component": sum(plan.sizes[1:3])}
        state, kept = (
            saved.unpack_state(self.terms, tensors, "state.", context.design, context.blocks, sizes, plan.by_curve),
            None,
        )
        if "kept.scores" in tensors:
            kept = saved.unpack_draw(self.terms, tensors, "kept.", context.design, sizes)
        if (chains := len(state.shared.loadings)) != self.chains and not (self.pilot and chains == 1 and kept is None):
            raise Damaged(f"it holds {chains} chains, not {self.chains}")
        joint = max(0, min(int(plan.joint_factors), sizing.joint_factors(context)))
        return state, replace(plan, joint_factors=joint, trades=plan.trades and sizing.can_trade(context)), kept

    def fault(self, state: State) -> str | None:
        if not (self.guarded and state.shared.components.coefficients.any()):
            return None
        # Rounding errors in the scores' precision must stay far below the prior's share of it, which is one.
        seen = self.context.cell_coverage
        information = float((seen.observations / seen.subjects / state.shared.cells.variance).sum(1).max())
        return "the noise is too small for float32" if information > FLOAT32_INFORMATION else None

    def watched(self, state: State) -> Shared:
        return state.shared  # a fault in any subject reaches these through the sums


class MatrixSampler(HierarchicalSampler):
    """One feature: the core already gives each curve its own scores, and a visit has nothing to share."""

    # From little noise, the core interpolates sparse curves, and takes hundreds of sweeps to let go. A subject's scale
    # is that of one curve, which can be all ties.
    _rough = Rough(first_variance=0.7, narrowing=(8.0, 0.0))
    own_terms = (
        Mean(),
        MatrixCore(),
        Deviations(),
        MatrixLoadings(),
        _rough,
        Measurement(),
        Factors(_rough),
        Collapsed(),
    )
    largest = Sizes(0, 32, 0, 0)

    def size_limits(self, full_core: bool = True) -> tuple[Sizes, Sizes]:
        most = min(self.context.design.basis.size, self.largest.core) if full_core else 1
        factors = int(bool(second_time_scale(self.context)))
        return self._limits(core=(min(14, most), most), deviation=(0, 0), factor=(factors, factors))

    def keeps_slopes(self) -> bool:
        return bool(keep_slopes(self.context.design.basis.periodic))

    def adapt(self, state: State, plan: Plan, limits: sizing.Limits) -> tuple[State, Plan]:
        if not (limits.rank_is_fixed or plan.no_core):
            state = rearranging.turn_to_principal_axes(self.context, state) or state
        found = gains.measure(self.context, state, parameters=plan.sizes.basis / 2)  # of a spline that is smoothed
        basis = sizing.basis(self.context, plan, found, limits, scores_are_fixed=False)
        most = min(limits.most.core, max(plan.sizes.core, basis - 1))  # the curves span no more
        core = sizing.core(found.core, limits, 2 if plan.slopes else 1, most)
        factors = sizing.Count(plan.sizes.factor, plan.sizes.factor)
        return sizing.resize(self.context, state, plan, found, basis, core, sizing.Count(0, 0), factors)


class TensorSampler(HierarchicalSampler):
    """Many features, which adds deviations and visit factors.

    CP and factor models have many local modes, between which no chain moves, so all chains share one pilot.
    """

    # A subject's curves share its scale, but each feature has a profile of its own with which to find ties.
    _rough = Rough(first_variance=0.2, narrowing=(1.5, 2.0))
    own_terms = Mean(), TensorCore(), Deviations(), Loadings(), _rough, Measurement(), Factors(_rough), Collapsed()
    largest = Sizes(0, 40, 10, 24)
    pilot = True

    def _features_per_visit(self) -> float:
        return float(self.context.cell_coverage.observations.sum() / self.context.visit_coverage.observations)

    def size_limits(self, full_core: bool = True) -> tuple[Sizes, Sizes]:
        together = self._features_per_visit()
        most = min(int(together / 2 + 0.5), self.largest.factor) if together >= FEWEST_TOGETHER else 0
        core, deviation = ((8, self.largest.core), (5, self.largest.deviation)) if full_core else ((1, 1), (0, 0))
        return self._limits(
            core, deviation, (min(most, 8 if full_core else 13), most)
        )  # as many loadings as the core and deviations

    def keeps_slopes(self) -> bool:
        return bool(keep_slopes(self.context.design.basis.periodic, _mean_span(self.context)))

    def adapt(self, state: State, plan: Plan, limits: sizing.Limits) -> tuple[State, Plan]:
        parameters = self.context.design.data.feature_count - 1  # a term's loadings
        if limits.checks_left and plan.sizes.deviation:
            state = rearranging.promote_deviation(self.context, state, parameters) or state
        found = gains.measure(self.context, state, parameters)
        basis = sizing.basis(self.context, plan, found, limits, scores_are_fixed=found.core_is_strong)
        core = sizing.core(found.core, limits, 1, limits.most.core)
        deviations = sizing.deviations(found.deviation, limits, 2 if plan.slopes else 0)
        return sizing.resize(self.context, state, plan, found, basis, core, deviations, sizing.factors(found, limits))


def sampler_for(design: Design) -> type[HierarchicalSampler]:
    return MatrixSampler if design.data.feature_count == 1 else TensorSampler
