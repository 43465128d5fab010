"""A Dataset of fresh imputations of the subjects that were fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.covariates import by_subject
from ..data.inputs import to_numpy
from ..errors import InputError
from ..numerics.calls import public
from ..posterior.posterior import Posterior, view_of
from ..settings import check_count
from .store import Store


@public
class ImputationDataset(torch.utils.data.Dataset[tuple[Tensor, ...]]):
    """Yields (completed curves, mask[, length][, label]); the mask is True where observed.

    The k-th reading of a subject gives its k-th imputation, whichever worker does the reading, so every epoch is fresh
    and a run can be repeated.

    Args:
        posterior: of the subjects that are served.
        labels: matched to subjects as covariates are.
        seed, dtype: of the imputations.
        lengths: also yield each subject's number of times up to its `until`. Later cells are then zero, and not NaN.
        time_first: yield (time, feature), as `torch.nn.GRU` takes it, and not (feature, time).

    Example:
        >>> curve, mask = bf.nn.ImputationDataset(posterior)[0]
        >>> len(curve), int(mask.sum())
        (12, 6)
    """

    def __init__(
        self,
        posterior: Posterior,
        labels: Any = None,
        *,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
        lengths: bool = False,
        time_first: bool = False,
    ) -> None:
        view, self._dtype, self._time_first = view_of(posterior), dtype, time_first
        view.check_subjects()
        view.check_whole("A dataset")
        self._store = Store(view, check_count("seed", seed, 0), dtype == torch.float64)
        self._readings = torch.zeros(len(view.rows), dtype=torch.long, device="cpu").share_memory_()
        self._pads, self._extras = lengths, list[Tensor]()
        if lengths:
            if (np.diff(view.data.grid) < 0).any():
                raise InputError("lengths=True needs the times in rising order. Sort them, and fit again.")
            self._extras.append(torch.from_numpy(np.sum(~view.data.ended(view.rows), 1)))
        if labels is not None:
            table = by_subject(labels, posterior.subjects, "labels", view.data.reordered)
            if torch.is_tensor(labels):
                is_whole = not labels.is_floating_point()
            else:
                is_whole = all(own.kind in "iub" for own in table.dtypes)
            values = torch.tensor(to_numpy(table, "labels"), device="cpu").squeeze(1)
            self._extras.append(values.to(torch.long if is_whole else dtype))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._readings.share_memory_()  # a copy's workers must count its readings together too

    def set_epoch(self, epoch: int) -> None:
        """Make each subject's next reading its imputation for this epoch: to resume training, or to repeat one."""
        self._readings.fill_(check_count("epoch", epoch, 0))

    def __len__(self) -> int:
        return len(self._readings)

    def _shaped(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.moveaxis(np.atleast_2d(array), -1, 0) if self._time_first else array)

    def _read(self, indices: Sequence[int]) -> list[tuple[Tensor, ...]]:
        readings, wanted, every = self._readings.numpy(), [], range(len(self))
        for index in indices:
            wanted.append((subject := every[index], int(readings[subject])))
            readings[subject] += 1
        items = []
        for (subject, _), (values, mask) in zip(wanted, self._store.read(wanted, readings), strict=True):
            values = np.nan_to_num(values, copy=False) if self._pads else values
            extras = (own[subject] for own in self._extras)
            items.append((self._shaped(values).to(self._dtype), self._shaped(mask), *extras))
        return items

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return self._read([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[tuple[Tensor, ...]]:
        """A DataLoader's batch. A subclass's own `__getitem__` still sees each item."""
        if type(self).__getitem__ is not ImputationDataset.__getitem__:
            return [self[index] for index in indices]
        return self._read(indices)
