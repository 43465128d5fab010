"""What every sampler offers the driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..numerics.random import Random
from ..numerics.team import Team

StateT = TypeVar("StateT")
PlanT = TypeVar("PlanT")
DrawT = TypeVar("DrawT")


class Start(NamedTuple):
    """Where another run's chains stood: the trial's, or those in an earlier release's checkpoint.

    The model need not be the same. A chain takes over what fits, and a whole warm-up follows.
    """

    shared: Mapping[str, Tensor]  # (chain, ...) by saved name
    rank: int


class GibbsSampler(ABC, Generic[StateT, PlanT, DrawT]):
    """It holds the data and the random streams, and advances an immutable state of all chains at once.

    A plan says which moves a sweep makes. Only warm-up gives a new one.
    """

    advice = "Try dtype=torch.float64, a smaller rank, or a transform if some values are extreme."

    def __init__(self, chains: int, key: Sequence[int], device: torch.device, dtype: torch.dtype, team: Team) -> None:
        self.chains, self.team, self.device, self.dtype = chains, team, device, dtype
        self.random = Random([*key, 0], device, dtype)  # the same in every process
        # Beside the state and the plan, these two are all that a checkpoint must save.
        self.streams = [self.random]
        self.partition: Sequence[np.ndarray] = ()  # the subjects of each block

    @abstractmethod
    def start(self, tick: Callable[[], object]) -> tuple[StateT, PlanT]:
        """The first state. A slow start calls `tick` now and then, to show progress."""

    @abstractmethod
    def sweep(self, state: StateT, plan: PlanT, step: int = 0) -> StateT:
        """One pass through every conditional. It never waits for the device."""

    @abstractmethod
    def keep(self, state: StateT) -> DrawT:
        """The part of a state that is stored as a draw."""

    def pack(self, state: StateT, plan: PlanT, kept: DrawT | None) -> tuple[Any, dict[str, Tensor]]:
        """If its runs have checkpoints: the plan as JSON can hold it, and the tensors under their saved names."""
        raise NotImplementedError

    def unpack(self, plan: Any, tensors: Mapping[str, Tensor]) -> tuple[StateT, PlanT, DrawT | None]:
        """The inverse of `pack`, which checks the shapes."""
        raise NotImplementedError

    def warm(self, state: StateT, plan: PlanT, step: int, total: int) -> tuple[StateT, PlanT]:
        """A warm-up sweep, which may also adapt."""
        return self.sweep(state, plan, step), plan

    def watched(self, state: StateT) -> object:
        """The tensors whose finiteness shows that the chains are healthy."""
        return state

    def fault(self, state: StateT) -> str | None:
        """Why a finite state should not be trusted, if there is a reason."""
        return None
