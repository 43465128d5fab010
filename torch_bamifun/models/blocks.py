"""Observations laid out for batched linear algebra.

A block holds some subjects. Its arrays are (chain, feature, slot, subject): each curve's observations fill its slots
in time order. An axis of length one is shared, as the feature axis is when every visit holds every feature.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.observations import Observations
from ..numerics.splines import SplineBasis

# Chains x features x slots x subjects. Smaller blocks leave threads waiting for the interpreter; the columns of
# larger ones outgrow what the allocator keeps at hand.
BLOCK_CELLS = 250_000
PADDING_CELLS = 65_000  # empty slots that cost as much as the calls for one more block
SHARING_FEATURES = 4
BLOCK_CURVES = 180  # below this many curves, the loops over slots cost more than the arithmetic


class Panel(NamedTuple):
    """Where a set of curves was observed."""

    mask: Tensor  # (feature, slot, subject): one where observed
    gap: Tensor  # time since the slot before; infinite in the first
    position: Tensor  # in `times`
    times: Tensor  # the block's distinct times
    basis: Tensor  # (time, function)

    def is_shared_by(self, features: int) -> bool:
        """Whether enough features share their times to make one matrix product the best way to evaluate them."""
        return len(self.position) == 1 and features >= SHARING_FEATURES

    def curves(self, coefficients: Tensor, first: int = 0) -> Tensor:
        """A spline for each feature, (chain, feature, function), at the slots. It may skip the `first` functions."""
        basis, place = self.basis[:, first : first + coefficients.shape[-1]], self.position.flatten(1)
        if self.is_shared_by(coefficients.shape[1]):
            values = coefficients @ basis.index_select(0, place[0]).T
        else:
            values = (coefficients @ basis.T).gather(2, place.expand(*coefficients.shape[:2], -1))
        return values.unflatten(2, self.position.shape[1:])

    def functions(self, coefficients: Tensor) -> Tensor:
        """Splines that all features share, (chain, spline, function), as (chain, feature, slot, subject, spline)."""
        basis, place = self.basis[:, : coefficients.shape[-1]], self.position.flatten()
        values = (basis @ coefficients.flatten(0, 1).T).index_select(0, place)  # whole rows copy fastest
        return values.view(*self.position.shape, *coefficients.shape[:2]).movedim(3, 0)

    def design(self, size: int) -> Tensor:
        """The first basis functions, as (1, feature, slot, subject, function)."""
        return self.basis[:, :size].index_select(0, self.position.flatten()).unflatten(0, self.position.shape)[None]


class Block(NamedTuple):
    values: Tensor  # (1, feature, slot, subject), zero in an empty slot
    cells: Panel
    visits: Panel  # a slot for each visit
    visit_of_slot: Tensor | None  # None when the slots are the visits
    slot_of_visit: Tensor | None  # (feature, visit, subject); an absent cell points one past the last slot
    subjects: Tensor  # position of each subject in the data
    rows: Tensor  # (visit, subject) row in the data, or -1
    covariates: Tensor  # (subject, covariate), zero in a gap; the first is the constant one
    unknown: Tensor | None  # one in a gap; None when the data have none

    def to_visits(self, cells: Tensor) -> Tensor:
        """(chain, feature, slot, subject) to (chain, feature, visit, subject), zero where absent."""
        if self.slot_of_visit is None:
            return cells
        padded = torch.nn.functional.pad(cells, (0, 0, 0, 1))
        return padded.gather(2, self.slot_of_visit.expand(len(cells), -1, -1, -1))

    def to_slots(self, visits: Tensor) -> Tensor:
        """(chain, feature, visit, subject, ...) to (chain, feature, slot, subject, ...)."""
        if self.visit_of_slot is None:
            return visits
        rest = visits.shape[4:]
        index = self.visit_of_slot.view(1, *self.visit_of_slot.shape, *(1,) * len(rest))
        index = index.expand(len(visits), -1, -1, -1, *rest)
        return visits.expand(-1, index.shape[1], *visits.shape[2:]).gather(2, index)


@dataclass(frozen=True)
class Design:
    """Standardised data, from which a block can be cut for any subjects."""

    data: Observations  # values with mean zero and variance one; times in [0, 1], or in periods
    covariates: np.ndarray  # (subject, covariate), NaN in a gap; the first is the constant one
    basis: SplineBasis
    device: torch.device
    dtype: torch.dtype

    def tensor(self, array: np.ndarray) -> Tensor:
        dtype = torch.long if array.dtype.kind == "i" else self.dtype
        return torch.tensor(np.ascontiguousarray(array), dtype=dtype).to(self.device)

    def partition(self, chains: int, load: float = 1.0) -> list[np.ndarray]:
        """Groups of subjects with like numbers of visits. `load` is the work for a cell, relative to the usual."""
        counts = np.diff(self.data.starts)
        order = np.argsort(-counts, kind="stable")
        features = self.data.feature_count
        filled = np.mean(~np.isnan(self.data.values[:10_000])) if len(self.data.values) else 1.0
        per_visit = load * chains * features * (filled if filled < 0.5 else 1.0)
        per_visit /= 1 if self.device.type == "cpu" else 32
        pieces = int(np.ceil(counts.sum() * per_visit / BLOCK_CELLS))
        budget = counts.sum() / max(1, pieces + pieces % 2 * (pieces > 1))  # an even number shares out better
        fewest = -(-BLOCK_CURVES // (chains * features))
        groups, start = [], 0
        while start < len(order):
            sizes = counts[order[start:]]
            real, padded = np.cumsum(sizes), sizes[0] * np.arange(1, len(sizes) + 1)
            size = max(fewest, int(np.sum((real - sizes < budget) & ((padded - real) * per_visit <= PADDING_CELLS))))
            size = len(sizes) if len(sizes) - size < fewest / 2 else size
            groups.append(np.sort(order[start : start + size]))
            start += size
        return groups

    def block(self, subjects: np.ndarray) -> Block:
        rows = self.data.rows(subjects)
        present = rows >= 0
        values = np.full((*rows.shape, self.data.feature_count), np.nan)
        values[present] = self.data.values[rows[present]]
        values = values.transpose(2, 0, 1)
        time = np.zeros(rows.shape)
        time[present] = self.data.time[rows[present]]
        time = np.maximum.accumulate(np.where(present | ~present.any(0), time, -np.inf))  # padding repeats the last
        times, index = np.unique(time, return_inverse=True)
        index = index.reshape(1, *rows.shape)
        shared = self.tensor(times), self.tensor(self.basis(times))

        def panel(mask: np.ndarray, index: np.ndarray) -> Panel:
            gap = np.diff(times[index], axis=1, prepend=-np.inf)
            return Panel(self.tensor(mask), self.tensor(gap), self.tensor(index), *shared)

        seen = ~np.isnan(values)
        slots = max(1, seen.sum(1).max())
        visit_of_slot = slot_of_visit = None
        visits = panel(present[None], index)
        if slots > 0.7 * len(rows):
            cells = visits if (seen == present).all() else visits._replace(mask=self.tensor(seen))
        else:  # few features at a visit: pack each curve's observations to the front
            order = np.argsort(~seen, axis=1, kind="stable")[:, :slots]
            visit_of_slot = self.tensor(order)
            slot_of_visit = self.tensor(np.where(seen, seen.cumsum(1) - 1, slots))
            values = np.take_along_axis(values, order, 1)
            cells = panel(~np.isnan(values), np.maximum.accumulate(np.take_along_axis(index, order, 1), 1))
        covariates = self.covariates[subjects]
        return Block(
            self.tensor(np.nan_to_num(values))[None],
            cells,
            visits,
            visit_of_slot,
            slot_of_visit,
            self.tensor(subjects),
            self.tensor(rows),
            self.tensor(np.nan_to_num(covariates)),
            self.tensor(np.isnan(covariates)) if np.isnan(self.covariates).any() else None,
        )
