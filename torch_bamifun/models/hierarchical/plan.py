"""What warm-up decides. After it, every draw comes from the one sweep that the plan describes."""

from dataclasses import dataclass
from typing import Any

from .state import Sizes


@dataclass(frozen=True)
class Plan:
    sizes: Sizes
    joint_factors: int = 0  # how many factors are drawn at all of a subject's visits at once
    no_core: bool = False  # its one component is zero and is not drawn, because the factors do its work
    idle_core: bool = False  # it is drawn only now and then. Only checkpoints of format 1 have this
    strong_core: bool = False  # it dwarfs the noise, so its scores and functions hold each other in place
    full_core: bool = True  # False if the trial on held-out visits found that the factors suffice
    tried: bool = False  # that trial has run, so the chain is past its start
    slopes: bool = False  # two components keep room for subjects' slopes: see `priors.LEVEL_AND_TREND`

    def describe(self) -> dict[str, Any]:
        """Under the names that checkpoints use."""
        moves = {"joint": self.joint_factors, "idle": self.idle_core, "full": self.full_core, "tried": self.tried}
        return {
            "sizes": list(self.sizes),
            "bare": self.no_core,
            "slopes": self.slopes,
            "strong": self.strong_core,
            **moves,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Plan":
        flags = (bool(saved.get(name)) for name in ("bare", "idle", "strong", "full", "tried", "slopes"))
        return cls(Sizes(*saved["sizes"]), saved["joint"], *flags)
