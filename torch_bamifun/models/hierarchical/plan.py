"""What warm-up decides. After it, every draw comes from the one sweep that the plan describes."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from .state import Sizes


@dataclass(frozen=True)
class Plan:
    sizes: Sizes
    joint_factors: int = 0  # how many factors are drawn at all of a subject's visits at once
    no_core: bool = False  # its one component is zero and is not drawn, because the factors do its work
    full_core: bool = True  # False if the trial on held-out values found that the factors suffice
    tried: bool = False  # the chain has taken over from another, and so is past its start
    slopes: bool = False  # two components keep room for subjects' slopes: see `core.SLOPE_FLOOR`
    trades: bool = False  # the factors move against the features' rough parts along whole series
    joint: bool = False  # all of a subject's terms can be drawn at once
    hamiltonian: int = 0  # one sweep in this many has a Hamiltonian step, if any has
    by_curve: bool = False  # that step is of each feature alone

    def describe(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Plan":
        blank = cls(Sizes(*saved["sizes"]))
        return replace(blank, **{name: type(own)(saved[name]) for name, own in vars(blank).items() if name != "sizes"})


class Turn(NamedTuple):
    """Which sweep it is."""

    number: int = 0
    climb: bool = False  # in early warm-up: see `kernels.judge_profiles`
    frozen: bool = False  # at the very start, the variances wait until the components have grown
    tunes: bool = False  # in warm-up
