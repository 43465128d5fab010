"""What warm-up decides. After it, every draw comes from the one sweep that the plan describes."""

from dataclasses import dataclass
from typing import Any

from .state import Sizes


@dataclass(frozen=True)
class Plan:
    sizes: Sizes
    joint_factors: int = 0  # how many factors are drawn at all of a subject's visits at once
    idle_core: bool = False  # the core gains nothing, so it is drawn only now and then
    strong_core: bool = False  # it dwarfs the noise, so its scores and functions hold each other in place
    full_core: bool = True  # False if the trial on held-out visits found that the factors suffice
    tried: bool = False  # that trial has run, so the chain is past its start
    slopes: bool = False  # two components keep room for subjects' slopes: see `priors.LEVEL_AND_TREND`

    def describe(self) -> dict[str, Any]:
        """Under the names that checkpoints use."""
        moves = {"joint": self.joint_factors, "idle": self.idle_core, "full": self.full_core, "tried": self.tried}
        return {"sizes": list(self.sizes), "slopes": self.slopes, "strong": self.strong_core, **moves}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Plan":
        flags = (bool(saved.get(name)) for name in ("idle", "strong", "full", "tried", "slopes"))
        return cls(Sizes(*saved["sizes"]), saved["joint"], *flags)
