"""The cells whose reconstructions are traced, to judge convergence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..models.fit import Fit
from ..numerics.random import Random
from ..observation.base import Values

CELLS = 400


class Monitor:
    """Missing cells, or observed ones when nothing is missing, from a random sample of subjects and times."""

    def __init__(self, fit: Fit, values: Values, key: Sequence[int], most: int = CELLS) -> None:
        data, rng = fit.design.data, np.random.default_rng([*key, 2])
        self.design, self.values, self.key = fit.design, values, key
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
        index = rng.permutation(candidates)[:most]
        feature = index // missing[0].size
        self.index = self.design.tensor(index)
        self.places = feature, pd.Series(feature).groupby(feature).cumcount().to_numpy()  # in a table by feature
        self.cells = fit.cells(subjects, columns)

    def __call__(self, draws: Any, sweep: int) -> Tensor:
        """A posterior draw of each cell without its noise: (draw, cell)."""
        random = Random([*self.key, 3, sweep], self.design.device, self.design.dtype)
        moments = self.cells(draws, np.arange(len(draws[1])), random).moments("fit")
        mean, variance = moments.flatten(1, 3).index_select(1, self.index).mT
        return self._observable(mean + variance.sqrt() * random.normal(*mean.shape), self.places)

    def _observable(self, latent: Tensor, places: tuple[np.ndarray, np.ndarray]) -> Tensor:
        """How far a latent value lies within a heap shows in no result, so it must not count. Only ranks matter."""
        if self.design.limits is None:
            return latent
        table = latent.new_zeros(len(latent), self.design.data.feature_count, places[1].max() + 1).cpu().double()
        table[:, *places] = latent.cpu().double()
        found = self.values.back(table) - self.values.back(0 * table[:1])
        return (found / torch.from_numpy(self.values.scale)[:, None])[:, *places]
