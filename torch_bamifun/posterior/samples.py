"""Where a visit has several samples, such as one for each body site: a view of each alone, for the analyses of taxa."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..observation.samples import as_samples
from .answers import Answers
from .view import View


@dataclass(frozen=True, kw_only=True)
class SampleView(View):
    """Its data are that sample's, and its answers are cut from those of the whole."""

    whole: View
    number: int

    def answers(self, subjects: np.ndarray) -> Answers:
        return self.whole.answers(subjects)

    def collect(self, what: str, copies: int, compute: Callable[[Answers], Tensor], more: int = 0) -> np.ndarray:
        modes = self.whole.data.modes
        assert modes is not None
        found = self.whole.collect(what, copies, compute, more * len(modes.samples))
        return found[:, :, [*modes.samples[self.number], *[len(modes.features) + self.number] * more]]

    def unseen(self, count: int) -> View:
        return sample_views(self.whole.unseen(count))[self.number]


def sample_views(view: View) -> list[View]:
    """In the order of `Modes.samples`."""
    if not (modes := view.data.modes):
        return [view]
    every, count, observation = as_samples(view.data), len(modes.samples), view.model.observation
    if observation.values.has_shares:
        alone: dict[str, Any] = {"samples": None}
        observation = replace(observation, values=replace(observation.values, **alone))
    own, found = {item.name: getattr(view, item.name) for item in fields(View)}, list[View]()
    for number in range(count):
        data = every.with_visits(every.subject % count == number)
        own["data"] = replace(data, subject=data.subject // count, subjects=view.data.subjects)
        own["model"] = replace(view.model, observation=observation)
        found.append(SampleView(**own, whole=view, number=number))
    return found
