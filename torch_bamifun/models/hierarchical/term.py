"""The interface of a term of the model. A term owns its state, prior, start, steps, saved names and predictions."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from optree import tree_map
from torch import Tensor

from ...data.modes import Modes
from ...data.observations import Observations
from ...data.scaling import TimeScale
from ...errors import InputError
from ...numerics.layouts import Saved
from ...numerics.random import Random
from ...observation.noise import Noise
from ...rules import Trial
from ..blocks import Block, Design
from .context import Context
from .plan import Plan, Turn
from .scene import Batch, Scene
from .state import Local, Shared, Sizes
from .work import Work

SharedT = TypeVar("SharedT")
LocalT = TypeVar("LocalT")


class Stage(enum.IntEnum):
    """A sweep takes its steps in this order, and those of one stage in the order of the terms."""

    AUXILIARY = enum.auto()  # what is drawn afresh in each sweep, and is no part of the state
    COLLAPSED = enum.auto()
    COVARIANCES = enum.auto()  # fills `work.cells` and `work.factors`
    SETTLING = enum.auto()
    CORE_LOADINGS = enum.auto()  # from here to PATHS, the levels and rough parts are integrated out
    SCORES = enum.auto()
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
    """An instance holds no data. Each method's default is to do nothing.

    A term that every fit has gives its fields of `Shared`, `Local` and `Prior` as a dict. An added term gives named
    tuples of its own.
    """

    name: ClassVar[str] = ""  # only an added term has one, which stands in saved files
    shared: ClassVar[Any] = {}  # the layout of its shared parameters
    own: ClassVar[Any] = {}  # and of each block's: see `draws` for the axes that can be kept

    def prior(self, context: Context) -> Any:
        """The constants of its prior. Values are standardised, and time runs from zero to one."""
        return {}

    def start(self, context: Context, sizes: Sizes, chains: int) -> Any:
        """Its shared parameters."""
        return {}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> Any:
        """A block's parameters, at their prior centres."""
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

    def kept(self, shared: Shared, context: Context) -> Shared:
        """The parameters as a kept draw has them."""
        return shared

    def redraw(self, batch: Batch, random: Random | None) -> Batch:
        """Before a prediction, draw what was not kept. With no stream, take its conditional mean."""
        return batch

    def predict(self, scene: Scene) -> None:
        """Add its part to the cells of a grid."""


class Study(NamedTuple):
    """What a term proposes itself from. It is the same in every process."""

    visits: Observations  # of all subjects, with no values
    features: int
    observed: int  # values
    time_scale: TimeScale
    is_cellwise: bool  # see `Values`
    has_changing: bool  # covariates
    sample: Callable[[], Observations]  # of the subjects: their latent values, with times from zero to one
    modes: Modes | None
    alignment: Callable[[], np.ndarray]  # of their features: see `observation.donors`


class States(NamedTuple):
    """A term at one time, for a Kalman filter: independent autoregressions of variance one.

    Each starts (draw, subject), and the second axis can be shared.
    """

    known: Tensor  # (feature,)
    weights: Tensor  # (feature, state), of the states that the features share
    links: Tensor  # (state,), to the time before
    own_weights: Tensor  # (feature, state)
    own_links: Tensor  # (feature, state)

    @classmethod
    def of_known(cls, known: Tensor) -> "States":
        none = known[..., None][..., :0]
        return cls(known, none, none[:, :, 0], none, none)


class AddedTerm(Term, ABC, Generic[SharedT, LocalT]):
    """A term that only some fits have: known columns times parameters. The other terms see the values less it.

    It is a frozen dataclass, whose fields are whole numbers that are saved with the model. It needs the first three
    methods, and its steps.
    """

    trial: ClassVar[Trial | None] = None  # if it has one, it is only a candidate, which must win on held-out values

    @classmethod
    @abstractmethod
    def propose(cls, study: Study) -> Self | None:
        """The term that these data call for, if any."""

    @abstractmethod
    def columns(self, design: Design, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(column, time, subject), of about unit size. `times`, (time, subject), are in the user's units."""

    @abstractmethod
    def value(self, shared: Shared, local: Local, columns: Tensor) -> Tensor:
        """(chain, feature, time, subject). The feature axis has length one if all features have the same."""

    @property
    def replaces(self) -> frozenset[str]:
        """Of "core", "trend" and the loadings' "population", those whose work it does."""
        return frozenset()

    @property
    def sentence(self) -> str:
        """For a methods paragraph."""
        return ""

    def axes(self, features: int) -> dict[str, int]:
        """The lengths of those of its axes that it knows, against which a file is checked."""
        return {}

    def is_sound(self) -> bool:
        """Whether its fields, as a file gave them, can be used."""
        return all(
            len(own) and (np.diff(own) > 0).all() if isinstance(own, tuple) else type(own) is int and own >= 0
            for own in vars(self).values()
        )

    def footprint(self) -> int:
        """The numbers that its steps in torch hold for a curve, apart from those for each visit."""
        return 0

    has_exact_states = False  # if so, the filter gives the model's likelihood, which a free law is scored against

    def states(self, shared: Shared, block: Block, slot: int, design: Design, covariate_precision: Tensor) -> States:
        """At one slot of the block."""
        raise InputError(f"The model's {self.name} have no causal form. Leave causal=True out, or refit without them.")

    def add_to_factors(self, factors: Tensor, block: Block, local: Local) -> Tensor:
        """For a term on which the features load as on the factors. It then needs the next one as well."""
        return factors

    def add_factor_products(self, products: Tensor, shared: Shared, local: Local) -> Tensor:
        """Its prior's part of `rotations.factor_products`."""
        return products

    def subtract(self, values: Tensor, block: Block, shared: Shared, local: Local) -> Tensor:
        return values - block.to_slots(self.value(shared, local, block.columns_of(self)))

    def predict(self, scene: Scene) -> None:
        scene.offsets.append(self.value(scene.shared, scene.local, scene.columns_of(self)).movedim(0, -1))

    # The rest serve its own steps.

    def shared_of(self, shared: Shared) -> SharedT:
        return shared.added[self.name]

    def local_of(self, local: Local) -> LocalT:
        return local.added[self.name]

    def set_shared(self, work: Work, **parts: Tensor) -> None:
        work.set_shared(added=work.shared.added | {self.name: work.shared.added[self.name]._replace(**parts)})

    def with_local(self, local: Local, **parts: Tensor) -> Local:
        return local._replace(added=local.added | {self.name: local.added[self.name]._replace(**parts)})

    def set_own(self, work: Work, name: str, values: Sequence[Tensor]) -> None:
        work.locals = [self.with_local(local, **{name: own}) for local, own in zip(work.locals, values, strict=True)]

    def mix_factors(self, local: Local, mixture: Tensor) -> Local:
        """Its fields of (subject, factor, any), times `mixture`."""

        def mix(saved: Saved, values: Tensor) -> Tensor:
            return mixture[:, None] @ values if saved.axis("factor") else values

        return local._replace(added=local.added | {self.name: tree_map(mix, self.own, self.local_of(local))})


class SilentTerm(AddedTerm[SharedT, None]):
    """One that adds nothing to the cells itself."""

    has_exact_states = True

    def columns(self, design: Design, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.empty((0, *times.shape))

    def value(self, shared: Shared, local: Local, columns: Tensor) -> Tensor:
        return columns.new_zeros(1, 1, *columns.shape[1:])

    def subtract(self, values: Tensor, block: Block, shared: Shared, local: Local) -> Tensor:
        return values

    def predict(self, scene: Scene) -> None:
        pass

    def states(self, shared: Shared, block: Block, slot: int, design: Design, covariate_precision: Tensor) -> States:
        return States.of_known(shared.cells.variance[:, None] * 0)
