"""The interface of a term of the model. A term owns its state, prior, start, steps, saved names and predictions."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from ...data.observations import Observations
from ...data.scaling import TimeScale
from ...numerics.layouts import Saved
from ...numerics.random import Random
from ...observation.noise import Noise
from ..blocks import Block, Design
from .context import Context
from .plan import Plan, Turn
from .scene import Batch, Scene
from .state import Local, Shared, Sizes
from .work import Work


class Stage(enum.IntEnum):
    """A sweep takes its steps in this order, and those of one stage in the order of the terms."""

    COVARIANCES = enum.auto()  # fills `work.cells` and `work.factors`
    SETTLING = enum.auto()
    SCORES = enum.auto()  # from here to PATHS, the levels and rough parts are integrated out
    REGRESSION = enum.auto()
    ADDED = enum.auto()
    SHIFTS = enum.auto()
    PATHS = enum.auto()
    LEVELS = enum.auto()  # fills `work.residuals`; from here on, a step that changes the fit must update them
    NOISE = enum.auto()
    VISITS = enum.auto()
    TRADES = enum.auto()
    FACTOR_VARIANCES = enum.auto()
    VARIANCES = enum.auto()
    POPULATIONS = enum.auto()


Step = tuple[Stage, Callable[[Any], None]]  # a function of the `Sweep`, or of the `Work` if that is all that it needs


class Term:
    """An instance holds no data, so one serves every fit. Each method's default is to do nothing."""

    shared: ClassVar[Mapping[str, Any]] = {}  # its fields of the shared parameters, each a `Saved` or a tuple of them
    own: ClassVar[Mapping[str, Saved]] = {}  # and of each block's: see `draws` for the axes that can be kept

    def prior(self, context: Context) -> dict[str, Any]:
        """Its fields of `context.prior`. Values are standardised, and time runs from zero to one."""
        return {}

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        """Its shared fields."""
        return {}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        """Its own fields for a block, at their prior centres."""
        return {}

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        """Its part of a sweep."""
        return []

    def subject_steps(self, work: Work) -> list[Step]:
        """Its part of a sweep over new subjects, in which the shared parameters are given."""
        return []

    def walkers(self, shared: Shared, design: Design) -> dict[str, Tensor]:
        """For each of its Metropolis steps, (draw, member): numbers that change exactly when that step is accepted."""
        return {}

    def redraw(self, batch: Batch, random: Random | None) -> Batch:
        """Before a prediction, draw what was not kept. With no stream, take its conditional mean."""
        return batch

    def predict(self, scene: Scene) -> None:
        """Add its part to the cells of a grid."""


class States(NamedTuple):
    """A term at one time, for a Kalman filter: independent autoregressions of variance one. Each starts (draw, 1)."""

    known: Tensor  # (feature,)
    weights: Tensor  # (feature, state), of the states that the features share
    links: Tensor  # (state,), to the time before
    own_weights: Tensor  # (feature, state)
    own_links: Tensor  # (feature, state)


class AddedTerm(Term, ABC):
    """A term that only some fits have: known columns times parameters. The other terms see the values less it."""

    name: ClassVar[str]  # in saved files
    replaces_core: ClassVar[bool] = False  # whether a fit that has it leaves the smooth core out
    has_states: ClassVar[bool] = False

    @abstractmethod
    def applies(self, data: Observations, arguments: Mapping[str, Any]) -> bool:
        """Whether a fit has it. `arguments` are the keywords of `impute`, through which a user can ask for it."""

    @abstractmethod
    def columns(self, design: Design, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(column, time, subject), of about unit size. `times`, (time, subject), are in the user's units."""

    @abstractmethod
    def value(self, shared: Shared, local: Local, columns: Tensor) -> Tensor:
        """(chain, feature, time, subject). The feature axis has length one if all features have the same."""

    def on_scale(self, scale: TimeScale) -> "AddedTerm":
        """The instance for one model, if its sizes follow from the model's times."""
        return self

    def axes(self, features: int) -> dict[str, int]:
        """The lengths of those of its axes that it knows, against which a file is checked."""
        return {}

    def footprint(self) -> int:
        """The numbers that its steps in torch hold for a curve, apart from those for each visit."""
        return 0

    def states(self, shared: Shared, columns: Tensor, gap: Tensor, design: Design) -> States:
        """If it `has_states`: at one time's `columns`, which is `gap` after the last."""
        raise NotImplementedError

    def add_to_factors(self, factors: Tensor, block: Block, local: Local) -> Tensor:
        """For a term on which the features load as on the factors. It then needs the next two as well."""
        return factors

    def add_factor_products(self, products: Tensor, shared: Shared, local: Local) -> Tensor:
        """Its prior's part of `rotations.factor_products`."""
        return products

    def mix_factors(self, local: Local, mixture: Tensor) -> Local:
        return local

    def subtract(self, values: Tensor, block: Block, shared: Shared, local: Local) -> Tensor:
        return values - block.to_slots(self.value(shared, local, block.columns_of(self)))

    def predict(self, scene: Scene) -> None:
        columns = scene.grid.columns[scene.block.terms.index(self)]
        scene.offsets.append(self.value(scene.shared, scene.local, columns).movedim(0, -1))
