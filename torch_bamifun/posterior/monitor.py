"""The cells whose reconstructions are traced, to judge convergence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..numerics.random import Random
from .fit import Fit

CELLS = 400


class Monitor:
    """Missing cells, or observed ones when nothing is missing, from a random sample of subjects and times."""

    def __init__(self, fit: Fit, key: Sequence[int], most: int = CELLS) -> None:
        data, rng = fit.design.data, np.random.default_rng([*key, 2])
        self.design, self.key = fit.design, key
        count = int(np.clip(1000 // data.feature_count, 12, 64))
        # A subject's share of the missing cells is its weight, so that a few gaps in complete data are still found.
        seen = np.bincount(data.subject, (~np.isnan(data.values)).sum(1), len(data.subjects))
        weights = (data.feature_count * len(data.grid) - seen).clip(1e-6)
        subjects = np.sort(rng.choice(len(seen), min(count, len(seen)), replace=False, p=weights / weights.sum()))
        missing = np.isnan(data.dense(subjects)).transpose(1, 2, 0)
        weights = missing.sum((0, 2)) + 1e-6
        columns = np.sort(rng.choice(len(weights), min(12, len(weights)), replace=False, p=weights / weights.sum()))
        missing = missing[:, columns]
        candidates = np.flatnonzero(missing if missing.sum() >= 20 else np.ones_like(missing))
        self.index = self.design.tensor(rng.permutation(candidates)[:most])
        self.cells = fit.cells(subjects, columns)

    def __call__(self, draws: Any, sweep: int) -> Tensor:
        """A posterior draw of each cell without its noise: (draw, cell)."""
        random = Random([*self.key, 3, sweep], self.design.device, self.design.dtype)
        moments = self.cells(draws, np.arange(len(draws[1])), random).moments("fit")
        mean, variance = moments.flatten(1, 3).index_select(1, self.index).mT
        return mean + variance.sqrt() * random.normal(*mean.shape)
