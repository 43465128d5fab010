"""The chains of all groups of subjects, as one run. Its states, plans and draws are tuples over the groups."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from ... import rules
from ...errors import Damaged
from ...numerics.team import Team
from ..base import GibbsSampler, Start
from ..blocks import Design
from .fit import HierarchicalFit
from .plan import Plan
from .sampler import HierarchicalSampler, sampler_for
from .state import Draw, State
from .terms.rough import learn_new_scales

Result = TypeVar("Result")
States = tuple[State, ...]
Plans = tuple[Plan, ...]
Draws = tuple[Draw, ...]


class Chains(GibbsSampler[States, Plans, Draws]):
    def __init__(
        self,
        design: Design,
        covariate_precisions: Sequence[np.ndarray],
        ties: np.ndarray,
        *,
        chains: int,
        seed: int,
        team: Team,
        partition: Sequence[np.ndarray] = (),
        first: Sequence[Start | None] = (),
        **settings: Any,
    ) -> None:
        """The precisions, the ties and `first` run over the groups. For the rest, see `HierarchicalSampler`."""
        super().__init__(chains, (seed,), design.device, design.dtype, team)
        self.design, self.groups = design, list[HierarchicalSampler]()
        for n, name in enumerate(design.groups.names):
            own, members = design.of_group(n), design.members(n)
            blocks = [members.searchsorted(block) for block in partition if np.isin(block, members).all()]
            settings |= {"key": (seed, n), "partition": blocks, "first": first[n] if first else None}
            with rules.within(name):
                given = own, own.tensor(covariate_precisions[n]), ties[n]
                self.groups.append(sampler_for(own)(*given, chains=chains, team=team, **settings))
        self.streams = [stream for own in self.groups for stream in own.streams]
        self.partition = [design.members(n)[block] for n, own in enumerate(self.groups) for block in own.partition]
        if partition and len(partition) != len(self.partition):
            raise Damaged("one of its blocks has subjects of two groups")

    def _each(self, step: Callable[..., Result], *parts: Sequence[Any]) -> tuple[Result, ...]:
        found = []
        for name, *given in zip(self.design.groups.names, self.groups, *parts, strict=True):
            with rules.within(name):
                found.append(step(*given))
        return tuple(found)

    def _pairs(self, step: Callable[..., Any], *parts: Sequence[Any]) -> Any:
        return tuple(zip(*self._each(step, *parts), strict=True))

    def start(self, tick: Callable[[], object]) -> tuple[States, Plans]:
        return self._pairs(lambda own: own.start(tick))

    def try_out(self, core_alone: bool) -> tuple[Draws, tuple[Start, ...]]:
        return self._pairs(lambda own: own.try_out(core_alone))

    def ends(self, state: States) -> tuple[Start, ...]:
        return self._each(HierarchicalSampler.end, state)

    def warm(self, state: States, plan: Plans, step: int, total: int) -> tuple[States, Plans]:
        return self._pairs(lambda own, *given: own.warm(*given, step, total), state, plan)

    def sweep(self, state: States, plan: Plans, step: int = 0) -> States:
        return self._each(lambda own, *given: own.sweep(*given, step), state, plan)

    def keep(self, state: States) -> Draws:
        return self._each(HierarchicalSampler.keep, state)

    def watched(self, state: States) -> object:
        return self._each(HierarchicalSampler.watched, state)

    def fault(self, state: States) -> str | None:
        return next(filter(None, self._each(HierarchicalSampler.fault, state)), None)

    def pack(self, state: States, plan: Plans, kept: Draws | None) -> tuple[Any, dict[str, Tensor]]:
        plans, tensors = self._pairs(HierarchicalSampler.pack, state, plan, kept or [None] * len(state))
        return plans, {name.replace(".", f".{n}.", 1): own[name] for n, own in enumerate(tensors) for name in own}

    def unpack(self, plan: Any, tensors: Mapping[str, Tensor]) -> tuple[States, Plans, Draws | None]:
        each: list[dict[str, Tensor]] = [{} for _ in self.groups]
        for name, tensor in tensors.items():
            kind, number, rest = name.split(".", 2)
            each[int(number)][f"{kind}.{rest}"] = tensor
        states, plans, kept = self._pairs(HierarchicalSampler.unpack, plan, each)
        return states, plans, kept if all(kept) else None

    def as_fit(self, draws: Any) -> HierarchicalFit:
        def constants(n: int) -> tuple[Tensor, Tensor, Tensor]:
            context = self.groups[n].context
            usual = draws[n].scale.median().item() if draws else 1.0
            return context.covariate_precision, context.prior.cells.scales, context.tensor(usual)

        draws = draws and self._each(lambda own, kept: learn_new_scales(own.context, kept) or kept, draws)
        return HierarchicalFit(self.design, draws, tuple(map(constants, range(len(self.groups)))))
