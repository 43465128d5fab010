"""A sweep under way: the newest parameters, and what one step leaves for the next. Lists run over the blocks."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor

from ...numerics.random import Random
from ...numerics.team import Team
from ...observation.noise import Noise
from ..blocks import Block
from .conditionals.covariance import Curves
from .conditionals.process import Residuals
from .context import Context
from .plan import Plan, Turn
from .state import Local, Shared, State

REFLECTION = 0.8  # see `kernels.overrelax`
Result = TypeVar("Result")


class Work:
    """All that the steps for subjects' own parameters need. New subjects are drawn with this alone."""

    reflection = 0.0

    def __init__(
        self,
        state: State,
        blocks: Sequence[Block],
        randoms: Sequence[Random],
        team: Team,
        noise: Noise,
        covariate_precision: Tensor,
        scales: Tensor,
    ) -> None:
        self.shared, self.locals, self.tuning = state.shared, list(state.locals), state.tuning
        self.blocks, self.randoms, self.team, self.noise = blocks, randoms, team, noise
        self.covariate_precision, self.scales = covariate_precision, scales
        self.cells: list[Curves] = []
        self.factors: list[Curves] = []
        self.residuals: list[Residuals] = []  # about the terms and the levels
        self.white: list[tuple[Tensor, Tensor]] = []  # the white noise, and its precision at weight one

    @property
    def state(self) -> State:
        return State(self.shared, tuple(self.locals), self.tuning)

    def map(self, function: Callable[[int], Result]) -> list[Result]:
        return self.team.map(function, range(len(self.blocks)))

    def total(self, function: Callable[[int], Result]) -> Result:
        """The sum over the blocks of all processes."""
        return self.team.total(function, range(len(self.blocks)))

    def own(self, n: int) -> tuple[Block, Shared, Local]:
        return self.blocks[n], self.shared, self.locals[n]

    def set_shared(self, **parts: Any) -> None:
        self.shared = self.shared._replace(**parts)

    def set_own(self, name: str, values: Sequence[Any]) -> None:
        self.locals = [local._replace(**{name: own}) for local, own in zip(self.locals, values, strict=True)]


class Sweep(Work):
    """The work of a fit, which draws the shared parameters too."""

    def __init__(self, context: Context, plan: Plan, state: State, turn: Turn) -> None:
        constants = context.design.noise, context.covariate_precision, context.prior.cells.scales
        super().__init__(state, context.blocks, context.randoms, context.team, *constants)
        self.context, self.plan, self.turn, self.random, self.prior = context, plan, turn, context.random, context.prior
        self.log_frequency = context.log_frequency[: plan.sizes.basis]
        self.factor_means: Tensor | None = None  # mu: see `conditionals.factor_means`
        self.reflection = 0.0 if turn.climb else REFLECTION
