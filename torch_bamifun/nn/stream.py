"""The state of a stream, as users hold it: a dict of tensors. Those that count times stay on the host."""

from typing import Any

import numpy as np
import torch
from optree import tree_leaves
from torch import Tensor

from ..errors import InputError
from ..models.hierarchical.filtering import Memory
from ..posterior.view import View
from .filling import Past
from .screening import last_seen


def _time_of(steps: np.ndarray, view: View) -> np.ndarray:
    grid = np.sort(view.data.grid)
    usual = np.median(np.diff(grid)) if len(grid) > 1 else 1.0
    return grid[steps.clip(0, len(grid) - 1)] + usual * (steps - len(grid) + 1).clip(0)


class Stream:
    """One step of it."""

    def __init__(self, view: View, subjects: int, state: dict[str, Any] | None, reset: Any) -> None:
        self.state, steps = state, np.zeros(subjects, int)
        if state is not None:
            if not isinstance(state, dict) or np.shape(state.get("steps", ())) != (subjects,):
                raise InputError(f"state must be what the last step of these {subjects} subjects gave, or None.")
            steps = state["steps"].cpu().numpy()
        if reset is not None:
            if (reset := torch.as_tensor(reset).cpu().numpy()).shape != (subjects,) or reset.dtype != bool:
                raise InputError(f"reset needs True or False for each of {subjects} subjects.")
            steps = steps * ~reset
        self.times = _time_of(steps, view)[None]
        gap = np.where(steps > 0, self.times[0] - _time_of(steps - 1, view), np.inf)
        self.past = Past(steps, gap, None, None)
        if state is not None:
            self.past = Past(steps, gap, state["memories"], self._unless_new(state["results"]))

    def _unless_new(self, values: Tensor) -> Tensor:
        return values.masked_fill(torch.as_tensor(self.past.steps == 0, device=values.device)[:, None], torch.nan)

    def last(self, batch: Tensor) -> Tensor:
        """(subject, feature): the values that were seen last."""
        return batch[..., 0].detach() * torch.nan if self.state is None else self._unless_new(self.state["last"])

    def after(self, batch: Tensor, results: Tensor, memories: list[Memory]) -> dict[str, Any]:
        """It has no gradients, whose graph would grow for ever."""
        return {
            "steps": torch.from_numpy(self.past.steps + 1),
            "last": last_seen(batch.detach(), self.last(batch))[..., -1],
            "results": results[..., 0].detach(),
            "memories": [[own.detach() for own in tree_leaves(memory)] for memory in memories],
        }
