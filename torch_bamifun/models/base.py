"""What every sampler offers the driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..numerics.random import Random
from ..numerics.team import Team

StateT = TypeVar("StateT")
DrawT = TypeVar("DrawT")


class GibbsSampler(ABC, Generic[StateT, DrawT]):
    """A kernel: it holds the data and the random streams, and advances an immutable state of all chains at once."""

    advice = "Try dtype=torch.float64, a smaller rank, or a transform if some values are extreme."

    def __init__(self, chains: int, key: Sequence[int], device: torch.device, dtype: torch.dtype, team: Team) -> None:
        self.chains, self.team, self.device, self.dtype = chains, team, device, dtype
        self.random = Random([*key, 0], device, dtype)  # the same in every process
        # Beside the state, these three are all that a checkpoint must save.
        self.streams = [self.random]
        self.groups: Sequence[np.ndarray] = ()  # the subjects of each block
        self.options: dict[str, int] = {}  # what warm-up decided

    @abstractmethod
    def start(self, tick: Callable[[], object]) -> StateT:
        """The first state. A slow start calls `tick` now and then, to show progress."""

    @abstractmethod
    def sweep(self, state: StateT) -> StateT:
        """One pass through every conditional. It never waits for the device."""

    @abstractmethod
    def keep(self, state: StateT) -> DrawT:
        """The part of a state that is stored as a draw."""

    @abstractmethod
    def restore(self, tensors: Mapping[str, Tensor]) -> StateT:
        """A state from its named tensors."""

    def sample(self, state: StateT, step: int) -> StateT:
        """A sweep after warm-up, which may leave some conditionals to other steps."""
        return self.sweep(state)

    def warm(self, state: StateT, step: int, total: int) -> StateT:
        """A warm-up sweep, which may also adapt."""
        return self.sweep(state)

    def watched(self, state: StateT) -> object:
        """The tensors whose finiteness shows that the chains are healthy."""
        return state

    def fault(self, state: StateT) -> str | None:
        """Why a finite state should not be trusted, if there is a reason."""
        return None
