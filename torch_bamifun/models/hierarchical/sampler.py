"""The hierarchical model's samplers. Every parameter is drawn from the observed cells alone."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ...numerics import records
from ...numerics.random import BulkRandom
from ...numerics.team import Team
from ...settings import Priors
from ..base import GibbsSampler
from ..blocks import Design
from . import saved
from .context import Context
from .draws import Draw, Packer
from .plan import Plan
from .state import Shared, Sizes, State, sizes_of
from .sweep import sweep
from .warmup import sizing, states, trial

FLOAT32_INFORMATION = 1e5
FEW_FUNCTIONS = 34
SHORT_SPAN = 0.5  # of the study's time, from a subject's first visit to its last
CHECKS = (0.2, 0.35, 0.5, 0.65, 0.8)  # the shares of warm-up at which sizes adapt


class HierarchicalSampler(GibbsSampler[State, Plan, Draw]):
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
        groups: Sequence[np.ndarray] = (),
        guarded: bool = False,
    ) -> None:
        """A `guarded` sampler stops when the data are too precise for float32."""
        super().__init__(chains, key, design.device, design.dtype, team)
        self.rank, self.basis_size, self.guarded = rank, basis_size, guarded
        self.groups = groups or design.partition(chains)
        keys = [[*key, 1, team.rank, n] for n in range(len(self.groups))]
        self.streams += [BulkRandom(own, self.device, self.dtype) for own in keys]
        self.context = Context.build(
            design, self.groups, self.streams, team, priors or Priors(), covariate_precision, ties
        )
        self.packer = Packer(design, self.groups)

    @abstractmethod
    def size_limits(self, full_core: bool = True) -> tuple[Sizes, Sizes]:
        """The sizes at the start, and the largest that warm-up may grow to."""

    def keeps_slopes(self) -> bool:
        """See `Plan.slopes`."""
        return not self.context.design.basis.periodic

    def _limits(
        self, core: tuple[int, int], deviation: tuple[int, int], factor: tuple[int, int]
    ) -> tuple[Sizes, Sizes]:
        most = self.context.design.basis.size
        # An effect may show at a single visit, so where times are few they get a function each.
        is_full = self.basis_size or (most <= FEW_FUNCTIONS and bool(self.context.effects.floor[:, 2:].any()))
        basis = (most, most) if is_full else (min(sizing.BASIS_STEP, most), most)
        first, last = zip(basis, (self.rank, self.rank) if self.rank else core, deviation, factor, strict=True)
        return Sizes(*first), Sizes(*last)

    def start(self, tick: Callable[[], object]) -> tuple[State, Plan]:
        sizes = self.size_limits()[0]
        return states.start(self.context, sizes, 1 if self.pilot else self.chains), Plan(
            sizes, slopes=self.keeps_slopes()
        )

    def warm(self, state: State, plan: Plan, step: int, total: int) -> tuple[State, Plan]:
        length = int(total * (0.8 if self.pilot else 1.0))  # of the part that adapts
        frozen = step < min(states.FROZEN, length // 4) and not plan.tried
        state = sweep(self.context, plan, state, step, climb=step < 0.8 * length, frozen=frozen)
        checks = [int(share * length) for share in CHECKS]
        if step in checks and length >= 20:
            rules = sizing.Rules(
                self.size_limits(plan.full_core)[1], len(CHECKS) - 1 - checks.index(step), bool(self.rank), plan.slopes
            )
            state, plan = sizing.adapt(self.context, state, plan, rules)
        return records.concatenate([state] * self.chains) if self.pilot and step == length else state, plan

    def sweep(self, state: State, plan: Plan, step: int = 0) -> State:
        return sweep(self.context, plan, state, step)

    def keep(self, state: State) -> Draw:
        return self.packer.pack(self.context.blocks, state)

    def pack(self, state: State, plan: Plan, kept: Draw | None) -> tuple[Any, dict[str, Tensor]]:
        draws = {} if kept is None else saved.pack_draw(kept, "kept.")
        return plan.describe(), saved.pack_state(state, "state.") | draws

    def unpack(self, plan: Any, tensors: Mapping[str, Tensor]) -> tuple[State, Plan, Draw | None]:
        state = saved.unpack_state(tensors, "state.", len(self.groups), self.context.design.noise.has_weights)
        kept = saved.unpack_draw(tensors, "kept.") if "kept.scores" in tensors else None
        if "sizes" not in plan:  # the first format held neither the sizes nor the number of joint factors
            plan = plan | {"sizes": sizes_of(state.shared, state.locals[0])}
            plan["joint"] *= sizing.joint_factors(self.context)
        return state, Plan.restore(plan), kept

    def fault(self, state: State) -> str | None:
        if not self.guarded:
            return None
        # Rounding errors in a precision matrix must stay far below the prior's share of it, which is one.
        seen = self.context.cell_coverage
        information = float((seen.observations / seen.subjects / state.shared.cells.variance).sum(1).max())
        return "the noise is too small for float32" if information > FLOAT32_INFORMATION else None

    def watched(self, state: State) -> Shared:
        return state.shared  # a fault in any subject reaches these through the sums


class MatrixSampler(HierarchicalSampler):
    """One feature: the core already gives each curve its own scores, and a visit has nothing to share."""

    def size_limits(self, full_core: bool = True) -> tuple[Sizes, Sizes]:
        most = min(self.context.design.basis.size, 32)
        return self._limits(core=(min(14, most), most), deviation=(0, 0), factor=(0, 0))


class TensorSampler(HierarchicalSampler):
    """Many features, which adds deviations and visit factors.

    CP and factor models have many local modes, between which no chain moves, so all chains share one pilot.
    """

    pilot = True

    def _features_per_visit(self) -> float:
        return float(self.context.cell_coverage.observations.sum() / self.context.visit_coverage.observations)

    def keeps_slopes(self) -> bool:
        """Deviations cost time, so they are kept for their slopes only where much must be extrapolated."""
        data = self.context.design.data
        seen = np.flatnonzero(np.diff(data.starts))
        spans = np.concatenate(self.team.gather(data.time[data.starts[seen + 1] - 1] - data.time[data.starts[seen]]))
        return super().keeps_slopes() and bool(spans.mean() < SHORT_SPAN)

    def size_limits(self, full_core: bool = True) -> tuple[Sizes, Sizes]:
        # Factors are told from noise only by features that are observed together.
        together = self._features_per_visit()
        most = min(int(together / 2 + 0.5), 24) if together >= 1.5 else 0
        core, deviation = ((8, 40), (5, 10)) if full_core else ((1, 1), (0, 0))
        return self._limits(core, deviation, (min(most, 8), most))

    def start(self, tick: Callable[[], object]) -> tuple[State, Plan]:
        # Where a visit holds few of the features, the factors are too weakly known to do without a core.
        if self.rank or self._features_per_visit() < max(1.5, 0.25 * self.context.design.data.feature_count):
            return super().start(tick)
        state, plan = trial.choose_start(self.context, self.size_limits()[0], tick)
        return state, replace(plan, slopes=plan.full_core and self.keeps_slopes())
