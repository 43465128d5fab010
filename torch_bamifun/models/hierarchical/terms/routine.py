"""Routines: what each curve, and each visit factor, does at the same phase of every cycle, however sharp that is.

A routine is an autoregression over evenly spaced nodes. Over many cycles it drifts, and a node then depends on its
like in the cycle before, too: a seasonal autoregression. It is drawn against the rough part and the noise in turn.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .... import kernels
from ....data.observations import Observations
from ....data.scaling import TimeScale
from ....kernels.operands import Seasonal
from ....kernels.reference.routines import BLOCK, seasonal_rows
from ....numerics.layouts import Saved
from ....numerics.replay import constant
from ....observation.noise import Noise
from ...blocks import Block, Design
from ..conditionals import fitted, nodes, trades
from ..context import Context
from ..plan import Plan, Turn
from ..scene import Scene
from ..state import Local, Shared, Sizes
from ..term import AddedTerm, Stage, States, Step
from ..work import Sweep, Work

# Normal priors of the logs of the variance, and of the cycles that it lasts along the nodes and from cycle to cycle.
CENTRE, DEVIATION = (0.03, 0.15, 10.0), (2.0, 1.0, 0.8)
SPREAD = 2.0, 1.0  # inverse gamma: the variance of the logs of the subjects' scales
STEPS, CLIMBING_STEP = (0.5, 5.0), 0.2  # in about the standard errors of those logs; and the least in early warm-up
SCALE_STEPS = 0.3, 3.0
NODES_A_VALUE = 20  # that say as much about those logs as one independent value would
LARGEST_LINK = 0.9999
HARMONICS = 3  # of a routine, which a filter remembers from cycle to cycle
OWN, LAWS = ("routines", "factor_routines"), ("routine_law", "factor_routine_law")


class Options(NamedTuple):
    """A block's routines of one kind, under the present law and a proposed one."""

    drawn: Tensor  # (2, chain, subject, curve, node)
    rise: Tensor  # (chain, curve, subject) in the log likelihood


@dataclass(frozen=True)
class Routine(AddedTerm):
    per_cycle: int = 0  # gaps between nodes
    cycles: int = 0  # over which it drifts; zero if it repeats exactly
    against_noise: bool = field(default=False, compare=False)  # which of the two its steps move it against

    name: ClassVar = "routines"
    has_states: ClassVar = True
    shared: ClassVar = {
        "routine_law": Saved("routines.law", "feature 3"),
        "factor_routine_law": Saved("routines.factor_law", "factor 3"),
        "routine_spread": Saved("routines.spread", ""),
    }
    own: ClassVar = {
        "routines": Saved("routines", "subject feature phase"),
        "factor_routines": Saved("factor_routines", "subject factor factor_phase", fresh=0.0),
        "routine_level": Saved("routine_level", "subject 1"),  # the log of the multiple of all its routines' variances
    }

    @property
    def size(self) -> int:
        return self.per_cycle * max(1, self.cycles) + 1

    @property
    def period(self) -> int:
        return self.per_cycle if self.cycles else 0

    def applies(self, data: Observations, arguments: Mapping[str, Any]) -> bool:
        return False  # `cycles.give_routines` decides

    def on_scale(self, scale: TimeScale) -> "Routine":
        return Routine(*scale.routine)

    def axes(self, features: int) -> dict[str, int]:
        """A matrix's one factor is only a second time scale."""
        return {"phase": self.size, "factor_phase": self.size * (features > 1)}

    def footprint(self) -> int:
        return 20 * self.size * max(BLOCK, self.period + 2)  # two banded factors, in float64, and their making

    def columns(self, design: Design, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        assert design.time_scale is not None
        place = (design.time_scale.turns(times.ravel()) * self.per_cycle).round(4).reshape(1, *times.shape)
        return place if self.cycles else place % self.per_cycle

    def value(self, shared: Shared, local: Local, columns: Tensor) -> Tensor:
        return nodes.at_places(local.routines.movedim(1, -1), columns[0])

    def _at_visits(self, name: str, block: Block, local: Local) -> Tensor:
        table, found = block.memo.get(name, (None, None))  # a sweep needs it several times
        if table is not getattr(local, name):
            table = getattr(local, name)
            found = nodes.at_places(table.movedim(1, -1), block.columns_of(self)[0]) * block.visits.mask
            block.memo[name] = table, found
        return found

    def subtract(self, values: Tensor, block: Block, shared: Shared, local: Local) -> Tensor:
        return values - block.to_slots(self._at_visits("routines", block, local))

    def add_to_factors(self, factors: Tensor, block: Block, local: Local) -> Tensor:
        return factors + self._at_visits("factor_routines", block, local) if local.factor_routines.numel() else factors

    def _law(self, logs: Tensor, level: Tensor) -> Seasonal:
        """From (..., chain, curve, 3) and (..., chain, subject, 1)."""
        link, memory = ((-own).exp().div(-each).exp().clamp_max(LARGEST_LINK) for own, each in
                        ((logs[..., 1], self.per_cycle), (logs[..., 2], 1)))  # fmt: skip
        return Seasonal((logs[..., :1] + level.mT).exp(), link, memory)

    def states(self, shared: Shared, columns: Tensor, gap: Tensor, design: Design) -> States:
        """A state for each node would be too many. What the first harmonics leave is taken not to recur."""
        assert design.time_scale is not None
        turns = (
            gap.clamp_max(1e6) * design.time_scale.span / (design.time_scale.period or min(design.time_scale.cycles))
        )
        multiple = (shared.routine_spread / 2).exp()[:, None, None, None]
        variance, length, cycles = shared.routine_law[:, None].exp().split(1, -1)
        frequency = 2 * math.pi * torch.arange(-HARMONICS, HARMONICS + 1).to(length)
        shares = 2 * length / (1 + (frequency * length).square())
        shares = shares / shares.sum(-1, keepdim=True).clamp_min(1)
        angle = frequency * columns / self.per_cycle
        left = (1 - shares.sum(-1, keepdim=True)).clamp_min(0)
        own = torch.cat([shares.sqrt() * (angle.cos() + angle.sin()), left.sqrt()], -1) * (multiple * variance).sqrt()
        rates = torch.cat([(bool(self.cycles) / cycles).expand_as(shares), 1 / (length * left).clamp_min(1e-6)], -1)
        law = shared.factor_routine_law[:, None, : None if len(self._kinds(shared)) > 1 else 0].exp()
        weights = fitted.factor_loadings(shared)[:, None, :, : law.shape[2]] * (multiple * law[..., :1].mT).sqrt()
        return States(0 * left[..., 0], weights, (-turns / law[..., 1]).exp(), own, (-turns * rates).exp())

    def add_factor_products(self, products: Tensor, shared: Shared, local: Local) -> Tensor:
        if not local.factor_routines.numel():
            return products
        law = self._law(shared.factor_routine_law, local.routine_level)
        weights, places = seasonal_rows(law.link, law.memory, self.size, self.period)
        values = local.factor_routines[:, None] * law.variance.rsqrt()[..., None, None]  # (chain, f, subject, g, node)
        errors = sum(weights[:, :, None, None, :, n] * values.index_select(-1, places[:, n]) for n in range(4))
        return products + torch.einsum("cfign,cfihn->cfgh", errors, errors)

    def mix_factors(self, local: Local, mixture: Tensor) -> Local:
        return local._replace(factor_routines=mixture[:, None] @ local.factor_routines)

    def prior(self, context: Context) -> dict[str, Any]:
        return {"routine": (context.tensor(*CENTRE).log(), context.tensor(*DEVIATION).square())}

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        centre, counts = context.prior.routine[0], (context.design.data.feature_count, sizes.factor)
        laws = {name: centre.repeat(chains, count, 1) for name, count in zip(LAWS, counts, strict=True)}
        return laws | {"routine_spread": centre.new_full((chains,), SPREAD[1] / SPREAD[0])}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        (chains, features), subjects = shared.loadings.shape[:2], len(block.subjects)
        shapes = (features, self.size), (sizes.factor, self.axes(features)["factor_phase"]), (1,)
        return {
            name: shared.loadings.new_zeros(chains, subjects, *own) for name, own in zip(self.own, shapes, strict=True)
        }

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        if context.subjects == 1:
            return [(Stage.TRADES, self.sides[turn.number % 2].draw_routines_and_laws)]
        both = [(side.draw_routines_and_laws, side.draw_routines_and_scales) for side in self.sides]
        # The scales spread slowly from their common start, so early warm-up takes every step in each sweep.
        chosen = [*both[0], *both[1]] if turn.climb else [both[turn.number // 2 % 2][turn.number % 2]]
        return [*((Stage.TRADES, step) for step in chosen), (Stage.POPULATIONS, self.draw_routine_population)]

    def subject_steps(self, work: Work) -> list[Step]:
        return [(Stage.TRADES, side.draw_routines_and_scales) for side in self.sides]

    @cached_property
    def sides(self) -> tuple["Routine", "Routine"]:
        return replace(self, against_noise=True), self

    def _options(self, work: Work, n: int, kind: int, logs: Tensor, level: Tensor) -> Options:
        """`kind` is zero for the features and one for the factors."""
        block, local, random = work.blocks[n], work.locals[n], work.randoms[n]
        place, old = block.columns_of(self), getattr(local, OWN[kind])
        if kind:
            curves, values = work.factors[n], work.factors[n].draw_level(local.factors, random)[1]
        else:
            curves, values, place = work.cells[n], work.residuals[n].values, block.to_slots(place[None])[0]
        if self.against_noise:
            path = trades.white_path(curves, values, random)
        else:
            path = trades.rough_path(curves, values, constant(trades.moving, curves.panel, block.visits), random)
        law, noise = self._law(logs, level), random.normal(*old.shape, subjects=1)
        return Options(*kernels.draw_routines(path, place, old, law, self.period, noise))

    def _take(self, work: Work, n: int, kind: int, options: Options, accepted: Tensor) -> None:
        block, local = work.blocks[n], work.locals[n]
        before = self._at_visits(OWN[kind], block, local)
        local = local._replace(**{OWN[kind]: torch.where(accepted, options.drawn[1], options.drawn[0])})
        change = self._at_visits(OWN[kind], block, local) - before
        if kind:
            local = local._replace(factors=local.factors - change)
        else:
            work.residuals[n] = work.residuals[n]._replace(values=work.residuals[n].values - block.to_slots(change))
        work.locals[n] = local

    def _draw_law(self, work: Sweep, kind: int) -> None:
        old, (centre, variance), random = getattr(work.shared, LAWS[kind]), work.prior.routine, work.random
        error = (2 + work.context.subjects * self.size / NODES_A_VALUE) ** -0.5
        step = (error * random.log_uniform(*STEPS, *old.shape[:2], 1)).clamp_min(CLIMBING_STEP * work.turn.climb)
        step = step * random.normal(*old.shape)
        # The innovations' variance is what the data know best, so the variance follows the lengths.
        step = torch.cat([step[..., : 3 if self.cycles else 2].sum(-1, keepdim=True), step[..., 1:]], -1)
        logs = torch.stack([old, old + step])
        found = work.map(lambda n: self._options(work, n, kind, logs, work.locals[n].routine_level))
        energy = ((logs - centre).square() / variance).sum(-1) / 2
        accepted = random.accept(work.total(lambda n: found[n].rise.sum(-1)) + energy[0] - energy[1])[..., None]
        work.set_shared(**{LAWS[kind]: torch.where(accepted, logs[1], old)})
        work.map(lambda n: self._take(work, n, kind, found[n], accepted[:, None]))

    def _kinds(self, shared: Shared) -> range:
        return range(1 + bool(shared.factor_routine_law.shape[1] and shared.loadings.shape[1] > 1))

    def draw_routines_and_laws(self, work: Sweep) -> None:
        """A random walk of each law, with the routines summed out; then they."""
        for kind in self._kinds(work.shared):
            self._draw_law(work, kind)

    def draw_routines_and_scales(self, work: Work) -> None:
        """The same for each subject's scale."""

        def draw(n: int) -> None:
            old, random, laws = (
                work.locals[n].routine_level,
                work.randoms[n],
                [getattr(work.shared, own) for own in LAWS],
            )
            size = (
                SCALE_STEPS[0]
                * (math.log(SCALE_STEPS[1] / SCALE_STEPS[0]) * random.uniform(*old.shape, subjects=1)).exp()
            )
            levels = torch.stack([old, old + size * random.normal(*old.shape, subjects=1)])
            found = [
                self._options(work, n, kind, laws[kind].expand(2, -1, -1, -1), levels)
                for kind in self._kinds(work.shared)
            ]
            energy = levels.square() / (2 * work.shared.routine_spread[:, None, None])
            rise = sum((own.rise.sum(1)[..., None] for own in found), energy[0] - energy[1])
            accepted = random.uniform(*old.shape, subjects=1).log() < rise
            work.locals[n] = work.locals[n]._replace(routine_level=torch.where(accepted, levels[1], old))
            for kind, own in enumerate(found):
                self._take(work, n, kind, own, accepted[..., None])

        work.map(draw)

    def draw_routine_population(self, work: Sweep) -> None:
        """An exact move of all scales against all variances; then how much the scales differ."""
        (centre, variance), spread, count = work.prior.routine, work.shared.routine_spread, work.context.subjects
        laws = {LAWS[kind]: getattr(work.shared, LAWS[kind]) for kind in self._kinds(work.shared)}
        logs = torch.cat(list(laws.values()), 1)[..., 0] - centre[0]
        precision = count / spread + logs.shape[1] / variance[0]
        pull = work.total(lambda n: work.locals[n].routine_level.sum((1, 2))) / spread - logs.sum(1) / variance[0]
        shift = ((pull + precision.sqrt() * work.random.normal(*pull.shape)) / precision)[:, None, None]
        work.set_shared(**{name: own + torch.nn.functional.pad(shift, (0, 2)) for name, own in laws.items()})
        work.set_own("routine_level", [local.routine_level - shift for local in work.locals])
        squares = work.total(lambda n: work.locals[n].routine_level.square().sum((1, 2)))
        work.set_shared(routine_spread=work.random.inverse_gamma(SPREAD[0] + count / 2, SPREAD[1] + squares / 2))

    def walkers(self, shared: Shared, design: Design) -> dict[str, Tensor]:
        return {"routines' variance and lengths": shared.routine_law[..., 1]}

    def predict(self, scene: Scene) -> None:
        place, level = scene.grid.columns[scene.block.terms.index(self)][0], scene.local.routine_level

        def on_grid(table: Tensor, logs: Tensor) -> Tensor:
            table, own = table.movedim(1, -1), place
            if self.cycles and scene.grid.drift is not None:
                table, own = nodes.continued(table, place, self._law(logs, level), self.period, scene.random)
            return nodes.at_places(table, own)

        found = on_grid(scene.local.routines, scene.shared.routine_law)
        if scene.local.factor_routines.numel():
            own = on_grid(scene.local.factor_routines, scene.shared.factor_routine_law)
            found = found + fitted.mix(fitted.factor_loadings(scene.shared), own)
        scene.offsets.append(found.movedim(0, -1))
