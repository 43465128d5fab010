"""Routines: what each curve, and each visit factor, does at the same phase of every cycle, however sharp that is.

A routine is an autoregression over evenly spaced nodes. Over many cycles it drifts, and a node then depends on its
like in the cycle before, too: a seasonal autoregression. It is drawn against the rough part and the noise in turn.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .... import kernels
from ....data import cycles
from ....kernels.operands import Seasonal
from ....kernels.reference.routines import BLOCK, seasonal_rows
from ....numerics.layouts import Saved
from ....numerics.replay import constant
from ....observation.noise import Noise
from ....rules import Verdict, rule
from ...blocks import Block, Design
from ..conditionals import fitted, nodes, trades
from ..context import Context
from ..plan import Plan, Turn
from ..scene import Scene
from ..state import Local, Shared, Sizes, layout
from ..term import AddedTerm, Stage, States, Step, Study
from ..work import Sweep, Work

# Normal priors of the logs of the variance, and of the cycles that it lasts along the nodes and from cycle to cycle.
CENTRE, DEVIATION = (0.03, 0.15, 10.0), (2.0, 1.0, 0.8)
SPREAD = 2.0, 1.0  # inverse gamma: the variance of the logs of the subjects' scales
STEPS, CLIMBING_STEP = (0.5, 5.0), 0.2  # in about the standard errors of those logs; and the least in early warm-up
SCALE_STEPS = 0.3, 3.0
NODES_A_VALUE = 20  # that say as much about those logs as one independent value would
LARGEST_LINK = 0.9999
HARMONICS = 3  # of a routine, which a filter remembers from cycle to cycle
FEWEST_NODES, MOST_NODES, DRIFTING_NODES = 6, 144, 48  # in a cycle; a drift's cost grows with their square
DRIFTING_CYCLES, DRIFTING_SHARE = 10, 0.25  # cycles that show a drift, and visits for each of its nodes
KINDS = "features", "factors"  # the fields of `Laws` and of `Routines`


class Laws(NamedTuple):
    features: Tensor  # the logs of the variance, and of the cycles that it lasts along the nodes and between cycles
    factors: Tensor
    spread: Tensor  # the variance of the subjects' levels


class Routines(NamedTuple):
    features: Tensor
    factors: Tensor
    level: Tensor  # the log of the multiple of all of a subject's routines' variances


@rule()
def give_routines(study: Study) -> Verdict[tuple[int, int]] | None:
    """Gives the fields of a `Routine`. Under a period, the user has asked for a cycle that repeats exactly."""
    scale, (visits, seen) = study.time_scale, cycles.typical_series(study.visits, study.time_scale)
    if not cycles.repeats(visits, seen) or not (gap := cycles.usual_gap(study.visits)):
        return None
    if (per_cycle := round((scale.period or min(scale.cycles)) / gap)) < FEWEST_NODES:
        return None
    evidence = f"a typical subject has {visits:,.0f} visits over {seen:.0f} cycles"
    sizes = min(per_cycle, DRIFTING_NODES), math.ceil(scale.turns(np.array([scale.last]))[0])
    if not scale.period and seen >= DRIFTING_CYCLES and visits >= DRIFTING_SHARE * math.prod(sizes):
        return Verdict(sizes, "each curve has a routine of its own, which drifts from cycle to cycle", evidence)
    if len(study.visits.subjects) == 1:  # the mean curve does that work
        return None
    return Verdict((min(per_cycle, MOST_NODES), 0), "each curve has a routine of its own in every cycle", evidence)


class Options(NamedTuple):
    """A block's routines of one kind, under the present law and a proposed one."""

    drawn: Tensor  # (2, chain, subject, curve, node)
    rise: Tensor  # (chain, curve, subject) in the log likelihood


@dataclass(frozen=True)
class Routine(AddedTerm[Laws, Routines]):
    per_cycle: int  # gaps between nodes
    cycles: int  # over which it drifts; zero if it repeats exactly

    name: ClassVar = "routines"
    shared: ClassVar = layout(
        Laws, Saved("routines.law", "feature 3"), Saved("routines.factor_law", "factor 3"), Saved("routines.spread", "")
    )
    own: ClassVar = layout(
        Routines,
        Saved("routines", "subject feature phase"),
        Saved("factor_routines", "subject factor factor_phase", fresh=0.0),
        Saved("routine_level", "subject 1"),
    )

    @classmethod
    def propose(cls, study: Study) -> Self | None:
        return cls(*sizes) if (sizes := give_routines(study)) else None

    @property
    def replaces(self) -> frozenset[str]:
        return frozenset(["trend"] if self.cycles else [])

    @property
    def sentence(self) -> str:
        drift = ", and drifted from one to the next" if self.cycles else ""
        return f"Each curve also had a course of its own that recurred in every cycle{drift}."

    @property
    def size(self) -> int:
        return self.per_cycle * max(1, self.cycles) + 1

    @property
    def period(self) -> int:
        return self.per_cycle if self.cycles else 0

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
        return nodes.at_places(self.local_of(local).features.movedim(1, -1), columns[0])

    def _at_visits(self, kind: int, block: Block, local: Local) -> Tensor:
        table, found = block.memo.get(key := f"{self.name} {kind}", (None, None))  # a sweep needs it several times
        if table is not self.local_of(local)[kind]:
            table = self.local_of(local)[kind]
            found = nodes.at_places(table.movedim(1, -1), block.columns_of(self)[0]) * block.visits.mask
            block.memo[key] = table, found
        return found

    def subtract(self, values: Tensor, block: Block, shared: Shared, local: Local) -> Tensor:
        return values - block.to_slots(self._at_visits(0, block, local))

    def add_to_factors(self, factors: Tensor, block: Block, local: Local) -> Tensor:
        return factors + self._at_visits(1, block, local) if self.local_of(local).factors.numel() else factors

    def _law(self, logs: Tensor, level: Tensor) -> Seasonal:
        """From (..., chain, curve, 3) and (..., chain, subject, 1)."""
        link, memory = ((-own).exp().div(-each).exp().clamp_max(LARGEST_LINK) for own, each in
                        ((logs[..., 1], self.per_cycle), (logs[..., 2], 1)))  # fmt: skip
        return Seasonal((logs[..., :1] + level.mT).exp(), link, memory)

    def states(self, shared: Shared, block: Block, slot: int, design: Design, covariate_precision: Tensor) -> States:
        """A state for each node would be too many. What the first harmonics leave is taken not to recur."""
        assert design.time_scale is not None
        laws, place = self.shared_of(shared), block.columns_of(self)[0, slot, :, None, None].to(shared.loadings)
        gap = block.visits.gap[0, slot, :, None, None].to(shared.loadings)
        turns = (
            gap.clamp_max(1e6) * design.time_scale.span / (design.time_scale.period or min(design.time_scale.cycles))
        )
        multiple = (laws.spread / 2).exp()[:, None, None, None]
        variance, length, cycles = laws.features[:, None].exp().split(1, -1)
        frequency = 2 * math.pi * torch.arange(-HARMONICS, HARMONICS + 1).to(length)
        shares = 2 * length / (1 + (frequency * length).square())
        shares = shares / shares.sum(-1, keepdim=True).clamp_min(1)
        angle = frequency * place / self.per_cycle
        left = (1 - shares.sum(-1, keepdim=True)).clamp_min(0)
        waves = shares.sqrt() * (angle.cos() + angle.sin())
        own = torch.cat([waves, left.sqrt().expand_as(waves[..., :1])], -1) * (multiple * variance).sqrt()
        rates = torch.cat([(bool(self.cycles) / cycles).expand_as(shares), 1 / (length * left).clamp_min(1e-6)], -1)
        law = laws.factors[:, None, : None if len(self._kinds(shared)) > 1 else 0].exp()
        weights = fitted.factor_loadings(shared)[:, None, :, : law.shape[2]] * (multiple * law[..., :1].mT).sqrt()
        return States(0 * left[..., 0], weights, (-turns[..., 0] / law[..., 1]).exp(), own, (-turns * rates).exp())

    def add_factor_products(self, products: Tensor, shared: Shared, local: Local) -> Tensor:
        if not (own := self.local_of(local)).factors.numel():
            return products
        law = self._law(self.shared_of(shared).factors, own.level)
        weights, places = seasonal_rows(law.link, law.memory, self.size, self.period)
        values = own.factors[:, None] * law.variance.rsqrt()[..., None, None]  # (chain, f, subject, g, node)
        errors = sum(weights[:, :, None, None, :, n] * values.index_select(-1, places[:, n]) for n in range(4))
        return products + torch.einsum("cfign,cfihn->cfgh", errors, errors)

    def prior(self, context: Context) -> tuple[Tensor, Tensor]:
        """The centre and the variance of a law."""
        return context.tensor(*CENTRE).log(), context.tensor(*DEVIATION).square()

    def start(self, context: Context, sizes: Sizes, chains: int) -> Laws:
        centre, counts = context.prior.added[self.name][0], (context.design.data.feature_count, sizes.factor)
        features, factors = (centre.repeat(chains, count, 1) for count in counts)
        return Laws(features, factors, centre.new_full((chains,), SPREAD[1] / SPREAD[0]))

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> Routines:
        (chains, features), subjects = shared.loadings.shape[:2], len(block.subjects)
        shapes = (features, self.size), (sizes.factor, self.axes(features)["factor_phase"]), (1,)
        return Routines(*(shared.loadings.new_zeros(chains, subjects, *shape) for shape in shapes))

    @cached_property
    def _moves(self) -> list[tuple[Any, Any]]:
        """Of the laws and of the scales: against the noise, and against the rough part."""
        moves = self.draw_routines_and_laws, self.draw_routines_and_scales
        return [(partial(moves[0], against_noise), partial(moves[1], against_noise)) for against_noise in (True, False)]

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        both = self._moves
        if context.subjects == 1:
            return [(Stage.TRADES, both[turn.number % 2][0])]
        # The scales spread slowly from their common start, so early warm-up takes every step in each sweep.
        chosen = [*both[0], *both[1]] if turn.climb else [both[turn.number // 2 % 2][turn.number % 2]]
        return [*((Stage.TRADES, step) for step in chosen), (Stage.POPULATIONS, self.draw_routine_population)]

    def subject_steps(self, work: Work) -> list[Step]:
        return [(Stage.TRADES, of_scales) for _, of_scales in self._moves]

    def _options(self, work: Work, n: int, kind: int, against_noise: bool, law: Seasonal) -> Options:
        """`kind` is a position in `KINDS`."""
        block, local, random = work.blocks[n], work.locals[n], work.randoms[n]
        place, old = block.columns_of(self), self.local_of(local)[kind]
        if kind:
            curves, values = work.factors[n], work.factors[n].draw_level(local.factors, random)[1]
        else:
            curves, values, place = work.cells[n], work.residuals[n].values, block.to_slots(place[None])[0]
        if against_noise:
            path = trades.white_path(curves, values, random)
        else:
            path = trades.rough_path(curves, values, constant(trades.moving, curves.panel, block.visits), random)
        noise = random.normal(*old.shape, subjects=1)
        return Options(*kernels.draw_routines(path, place, old, law, self.period, noise))

    def _take(self, work: Work, n: int, kind: int, options: Options, accepted: Tensor) -> None:
        block, local = work.blocks[n], work.locals[n]
        before = self._at_visits(kind, block, local)
        local = self.with_local(local, **{KINDS[kind]: torch.where(accepted, options.drawn[1], options.drawn[0])})
        change = self._at_visits(kind, block, local) - before
        if kind:
            local = local._replace(factors=local.factors - change)
        else:
            work.residuals[n] = work.residuals[n]._replace(values=work.residuals[n].values - block.to_slots(change))
        work.locals[n] = local

    def _level(self, work: Work, n: int) -> Tensor:
        return self.local_of(work.locals[n]).level

    def _draw_law(self, work: Sweep, kind: int, against_noise: bool) -> None:
        old, (centre, variance), random = self.shared_of(work.shared)[kind], work.prior.added[self.name], work.random
        error = (2 + work.context.subjects * self.size / NODES_A_VALUE) ** -0.5
        step = (error * random.log_uniform(*STEPS, *old.shape[:2], 1)).clamp_min(CLIMBING_STEP * work.turn.climb)
        step = step * random.normal(*old.shape)
        # The innovations' variance is what the data know best, so the variance follows the lengths.
        step = torch.cat([step[..., : 3 if self.cycles else 2].sum(-1, keepdim=True), step[..., 1:]], -1)
        logs = torch.stack([old, old + step])
        found = work.map(lambda n: self._options(work, n, kind, against_noise, self._law(logs, self._level(work, n))))
        energy = ((logs - centre).square() / variance).sum(-1) / 2
        accepted = random.accept(work.total(lambda n: found[n].rise.sum(-1)) + energy[0] - energy[1])[..., None]
        self.set_shared(work, **{KINDS[kind]: torch.where(accepted, logs[1], old)})
        work.map(lambda n: self._take(work, n, kind, found[n], accepted[:, None]))

    def _kinds(self, shared: Shared) -> range:
        return range(1 + bool(self.shared_of(shared).factors.shape[1] and shared.loadings.shape[1] > 1))

    def draw_routines_and_laws(self, against_noise: bool, work: Sweep) -> None:
        """A random walk of each law, with the routines summed out; then they."""
        for kind in self._kinds(work.shared):
            self._draw_law(work, kind, against_noise)

    def draw_routines_and_scales(self, against_noise: bool, work: Work) -> None:
        """The same for each subject's scale."""
        laws = self.shared_of(work.shared)

        def draw(n: int) -> None:
            old, random, (least, most) = self._level(work, n), work.randoms[n], SCALE_STEPS
            size = least * (math.log(most / least) * random.uniform(*old.shape, subjects=1)).exp()
            levels = torch.stack([old, old + size * random.normal(*old.shape, subjects=1)])
            found = [
                self._options(work, n, kind, against_noise, self._law(laws[kind].expand(2, -1, -1, -1), levels))
                for kind in self._kinds(work.shared)
            ]
            energy = levels.square() / (2 * laws.spread[:, None, None])
            rise = sum((own.rise.sum(1)[..., None] for own in found), energy[0] - energy[1])
            accepted = random.uniform(*old.shape, subjects=1).log() < rise
            work.locals[n] = self.with_local(work.locals[n], level=torch.where(accepted, levels[1], old))
            for kind, own in enumerate(found):
                self._take(work, n, kind, own, accepted[..., None])

        work.map(draw)

    def draw_routine_population(self, work: Sweep) -> None:
        """An exact move of all scales against all variances; then how much the scales differ."""
        (centre, variance), old, count = work.prior.added[self.name], self.shared_of(work.shared), work.context.subjects
        laws = {KINDS[kind]: old[kind] for kind in self._kinds(work.shared)}
        logs = torch.cat(list(laws.values()), 1)[..., 0] - centre[0]
        precision = count / old.spread + logs.shape[1] / variance[0]
        pull = work.total(lambda n: self._level(work, n).sum((1, 2))) / old.spread - logs.sum(1) / variance[0]
        shift = ((pull + precision.sqrt() * work.random.normal(*pull.shape)) / precision)[:, None, None]
        self.set_shared(work, **{name: own + torch.nn.functional.pad(shift, (0, 2)) for name, own in laws.items()})
        self.set_own(work, "level", work.map(lambda n: self._level(work, n) - shift))
        squares = work.total(lambda n: self._level(work, n).square().sum((1, 2)))
        self.set_shared(work, spread=work.random.inverse_gamma(SPREAD[0] + count / 2, SPREAD[1] + squares / 2))

    def walkers(self, shared: Shared, design: Design) -> dict[str, Tensor]:
        return {"routines' variance and lengths": self.shared_of(shared).features[..., 1]}

    def predict(self, scene: Scene) -> None:
        place, laws, routines = scene.columns_of(self)[0], self.shared_of(scene.shared), self.local_of(scene.local)

        def on_grid(kind: int) -> Tensor:
            table, at = routines[kind].movedim(1, -1), place
            if self.cycles and scene.grid.drift is not None:
                law = self._law(laws[kind], routines.level)
                table, at = nodes.continued(table, place, law, self.period, scene.random)
            return nodes.at_places(table, at)

        found = on_grid(0)
        if routines.factors.numel():
            found = found + fitted.mix(fitted.factor_loadings(scene.shared), on_grid(1))
        scene.offsets.append(found.movedim(0, -1))
