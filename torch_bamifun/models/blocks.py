"""Observations laid out for batched linear algebra.

A block holds some subjects. Its arrays are (chain, feature, slot, subject): each curve's observations fill its slots
in time order. An axis of length one is shared, as the feature axis is when every visit holds every feature.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..data.entries import ranges
from ..data.observations import Observations
from ..data.scaling import TimeScale
from ..kernels.operands import Panel
from ..kernels.reference.curves import at_slots
from ..numerics import trees
from ..numerics.machine import WORKING_SHARE, device_memory
from ..numerics.splines import SplineBasis
from ..numerics.team import Team
from ..numerics.trees import Tree
from ..observation.noise import Noise

HOST_TYPES = {torch.float32: np.float32, torch.float64: np.float64}
PACKED = 0.7  # with slots for at most this share of the visits, curves are packed
THIN = 0.15  # and with at most this share of the features at any visit, visits are too
BLOCK_CURVES = 180  # below this many curves, a block's calls cost more than its arithmetic


class Added(Protocol):
    """What blocks need of a term that only some fits have: see `hierarchical.term.AddedTerm`."""

    def columns(self, design: "Design", subjects: np.ndarray, times: np.ndarray) -> np.ndarray: ...
    def subtract(self, values: Tensor, block: "Block", shared: Any, local: Any) -> Tensor: ...
    def add_to_factors(self, factors: Tensor, block: "Block", local: Any) -> Tensor: ...
    def add_factor_products(self, products: Tensor, shared: Any, local: Any) -> Tensor: ...
    def mix_factors(self, local: Any, mixture: Tensor) -> Any: ...
    def axes(self, features: int) -> dict[str, int]: ...
    def footprint(self) -> int: ...
    @property
    def replaces(self) -> frozenset[str]: ...


class Groups(NamedTuple):
    """Each group of subjects has parameters of its own. A fit without `by` has one group."""

    shares: np.ndarray  # (subject, group): the probability of being in it, which is one where that is known
    columns: np.ndarray  # (group, covariate after the constant): those that say something within it
    names: tuple[str, ...]

    @classmethod
    def one(cls, subjects: int, columns: int) -> "Groups":
        return cls(np.ones((subjects, 1)), np.ones((1, columns), bool), ("",))


class BlockSizes(NamedTuple):
    cells: int  # chains x features x slots x subjects; the arrays of larger blocks outgrow the cache
    padding: int  # empty slots that cost as much as the calls for one more block
    tables: int = 0  # the cells that a visit's basis and components count for
    multiple: int = 1  # of the subjects, so that vectors of them are full and aligned


FITTING = BlockSizes(600_000, 250_000, 40, 16)


class Footprint(NamedTuple):
    """The numbers that the work on one chain of one subject holds at once, if torch does it."""

    by_visit: float
    by_subject: float


class Places(NamedTuple):
    """Of a block's values, on the host."""

    entry: np.ndarray  # in the data
    cell: np.ndarray  # in the block's features x slots x subjects


class Members(NamedTuple):
    """The cells of each visit, as (member, visit, subject)."""

    feature: Tensor
    cell: Tensor  # its place among the block's features x slots; one past the last if the visit has no more


class Block(NamedTuple):
    values: Tensor  # (1, feature, slot, subject), zero in an empty slot
    cells: Panel
    visits: Panel  # a slot for each visit
    cell_times: Tensor  # (feature, slot, subject); an empty slot repeats the time before
    visit_times: Tensor  # (1, visit, subject)
    members: Members | None  # if a visit holds few of the features
    subjects: Tensor  # position of each subject in the data
    rows: Tensor  # (visit, subject) row in the data, or -1
    places: Places
    covariates: Tensor  # (subject, covariate), zero in a gap; the first is the constant one
    unknown: Tensor | None  # one in a gap; None when the data have none
    limits: Tensor | None  # (2, 1, feature, slot, subject) on the latent values; None if all are exact
    terms: tuple[Added, ...]
    columns: tuple[Tensor, ...]  # each one's (column, visit, subject)
    is_seen: bool  # whether any subject has a visit
    memo: dict[str, Any]  # for results that are worth keeping between steps

    def columns_of(self, term: Added) -> Tensor:
        return self.columns[self.terms.index(term)]

    def to_visits(self, cells: Tensor) -> Tensor:
        """(chain, feature, slot, subject) to (chain, feature, visit, subject), zero where absent."""
        if self.cells.visit is None:
            return cells
        blank = cells.new_zeros(len(cells), len(self.cells.visit), *self.rows.shape)
        return blank.scatter_add_(2, self.cells.visit.expand(len(cells), -1, -1, -1), cells * self.cells.mask)

    def to_members(self, cells: Tensor) -> Tensor:
        """As `to_visits`, but with the members, if it has them, in place of the features."""
        if self.members is None:
            return self.to_visits(cells)
        padded, index = torch.nn.functional.pad(cells.flatten(1, 2), (0, 0, 0, 1)), self.members.cell
        return padded.gather(1, index.flatten(0, 1).expand(len(cells), -1, -1)).unflatten(1, index.shape[:2])

    def to_slots(self, visits: Tensor) -> Tensor:
        """(chain, feature, visit, subject) to (chain, feature, slot, subject)."""
        return at_slots(self.cells, visits)


def _at_rows(times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Padding repeats the last."""
    present, found = rows >= 0, np.zeros(rows.shape)
    found[present] = times[rows[present]]
    return np.maximum.accumulate(np.where(present | ~present.any(0), found, -np.inf))


@dataclass(frozen=True)
class Design:
    """Standardised data, from which a block can be cut for any subjects."""

    data: Observations  # latent values with mean zero and variance one; times in [0, 1], or in periods
    covariates: np.ndarray  # (subject, covariate), NaN in a gap; the first is the constant one
    basis: SplineBasis
    device: torch.device
    dtype: torch.dtype
    noise: Noise = field(default_factory=Noise)
    limits: np.ndarray | None = None  # (2, entry)
    terms: tuple[Added, ...] = ()
    roles: tuple[str, ...] = ()  # of the covariates after the constant: see `Coding.roles`
    by: Groups | None = None
    memory: float | None = None  # bytes of a GPU's to plan for; by default all
    original: Observations | None = None  # the same visits and grid, in the user's units
    time_scale: TimeScale | None = None  # from those units

    @property
    def given(self) -> Observations:
        return self.original or self.data

    @property
    def latent_share(self) -> float:
        """Of the values, those that are known only to lie in an interval."""
        if self.limits is None:
            return 0.0
        return float(np.sum(self.limits[0] < self.limits[1]) / max(1, len(self.data.value)))

    def open_ends(self) -> np.ndarray:
        """(2, feature): its values that have no lower limit, and those that have no upper one."""
        if self.limits is None:
            return np.zeros((2, self.data.feature_count))
        return np.stack([self.data.entries.sums(own) for own in np.isinf(self.limits)])

    def part(self, subjects: np.ndarray, columns: np.ndarray) -> "Design":
        """Some subjects, in order, with the marked columns of the covariates after the constant."""
        is_kept = np.isin(self.data.subject, subjects)[self.data.entries.visit]
        return replace(
            self,
            data=self.data.of_subjects(subjects),
            covariates=self.covariates[subjects][:, np.append(True, columns)],
            limits=None if self.limits is None else self.limits[:, is_kept],
            roles=tuple(role for role, kept in zip(self.roles, columns, strict=True) if kept),
            by=None,
            original=self.original and self.original.of_subjects(subjects),
        )

    @cached_property
    def groups(self) -> Groups:
        return self.by or Groups.one(*self.covariates[:, 1:].shape)

    def members(self, group: int) -> np.ndarray:
        """The subjects who may be in it."""
        return np.flatnonzero(self.groups.shares[:, group])

    def of_group(self, group: int) -> "Design":
        return self.part(self.members(group), self.by.columns[group]) if self.by else self

    def on_grid(self, given: Observations) -> "Design":
        """`given` has the same visits in the user's units, and another grid."""
        assert self.time_scale is not None
        return replace(
            self, data=replace(self.data, grid=self.time_scale(given.grid), column=given.column), original=given
        )

    def without_visits(self) -> "Design":
        return replace(
            self, data=self.data.with_visits(slice(0)), limits=None, original=self.given.with_visits(slice(0))
        )

    @contextmanager
    def working(self) -> Iterator[Team]:
        """For answers, which one process gives alone."""
        with torch.no_grad(), (team := Team(memory=self.memory)).working(self.device, self.dtype):
            yield team

    def kept(self, draws: Tree) -> Tree:
        """On the device if there is room for them, and otherwise in main memory."""
        return trees.moved(draws, Team(memory=self.memory).home(self.device, trees.size(draws)))

    def tensor(self, array: np.ndarray) -> Tensor:
        dtype = np.int64 if array.dtype.kind == "i" else HOST_TYPES[self.dtype]
        return torch.from_numpy(np.array(array, dtype, order="C", ndmin=1)).to(self.device)

    def partition(self, chains: int, footprint: Footprint, sizes: BlockSizes = FITTING) -> list[np.ndarray]:
        """The subjects of each block, from those with the most visits to those with the fewest."""
        if self.device.type == "cpu":
            return self._for_cache(chains, sizes)
        counts, blocks = np.diff(self.data.starts), []
        room = WORKING_SHARE * (self.memory or device_memory(self.device)) / (self.dtype.itemsize * chains)
        order = np.argsort(-counts, kind="stable")
        while len(order):  # a GPU pays for each launch, so its blocks are as large as its memory allows
            size = max(1, int(room / (footprint.by_subject + footprint.by_visit * (counts[order[0]] + 1))))
            size = -(-len(order) // -(-len(order) // size))
            blocks.append(order[:size])
            order = order[size:]
        return blocks

    def _for_cache(self, chains: int, sizes: BlockSizes) -> list[np.ndarray]:
        counts = np.diff(self.data.starts)
        order = np.argsort(-counts, kind="stable")
        features = self.data.feature_count
        filled = len(self.data.value) / (len(self.data.time) * features) if len(self.data.time) else 1.0
        per_visit = chains * features * (filled if filled < 0.5 else 1.0) + sizes.tables
        pieces = int(np.ceil(counts.sum() * per_visit / sizes.cells))
        budget = counts.sum() / max(1, pieces + pieces % 2 * (pieces > 1))  # an even number shares out better
        fewest = -(-BLOCK_CURVES // (chains * features))
        blocks, start = [], 0
        while start < len(order):
            rest = counts[order[start:]]
            real, padded = np.cumsum(rest), rest[0] * np.arange(1, len(rest) + 1)
            size = max(fewest, int(np.sum((real - rest < budget) & ((padded - real) * per_visit <= sizes.padding))))
            size += -size % sizes.multiple if size > sizes.multiple / 2 else 0
            size = len(rest) if len(rest) - size < fewest / 2 else size
            blocks.append(order[start : start + size])
            start += size
        return blocks

    def block(self, subjects: np.ndarray, can_pack: bool = True) -> Block:
        rows, entries, features = self.data.rows(subjects), self.data.entries, self.data.feature_count
        present, time = rows >= 0, _at_rows(self.data.time, rows)
        subject, visit = np.nonzero(present.T)
        entry, counts = entries.of_visits(rows[visit, subject]), entries.by_visit[rows[visit, subject]]
        subject, visit, feature = subject.repeat(counts), visit.repeat(counts), entries.feature[entry].astype(int)
        distinct, place = np.unique(time, return_inverse=True)
        basis = self.tensor(self.basis(distinct).T.astype(HOST_TYPES[self.dtype]).take(place.reshape(time.shape), 1))
        lengths = np.bincount(curve := subject * features + feature, minlength=1)
        is_packed = can_pack and max(1, lengths.max()) <= PACKED * len(rows)  # each curve's values at the front
        shape, slot = (features, max(1, lengths.max()) if is_packed else len(rows), len(subjects)), visit
        if is_packed:
            slot = np.empty_like(visit)
            slot[np.argsort(curve, kind="stable")] = ranges(0 * lengths, lengths)
        cell = (feature * shape[1] + slot) * shape[2] + subject

        def in_slots(values: Any, dtype: Any = HOST_TYPES[self.dtype]) -> np.ndarray:
            found = np.zeros(shape, dtype)
            found.reshape(-1)[cell] = values
            return found

        def panel(mask: np.ndarray, times: np.ndarray, visit: Tensor | None = None) -> Panel:
            return Panel(self.tensor(mask), self.tensor(np.diff(times, axis=1, prepend=-np.inf)), visit, basis)

        seen, cell_times, members = in_slots(True, bool), time[None], None
        if not can_pack:  # the data may then have a row for every time
            present = np.asarray(seen.any(0))
        visits = panel(present[None], cell_times)
        if not is_packed:
            cells = visits if (seen == present).all() else visits._replace(mask=self.tensor(seen))
        else:
            order = np.maximum.accumulate(in_slots(visit, int), 1)
            cell_times = np.take_along_axis(cell_times, order, 1)
            cells = panel(seen, cell_times, self.tensor(order))
            if 0 < (most := counts.max(initial=0)) <= THIN * features:
                index = np.full((most, *rows.shape), features * shape[1])
                index[ranges(0 * counts, counts), visit, subject] = cell // shape[2]
                members = Members(self.tensor(index // shape[1] % features), self.tensor(index))
        covariates, limits = self.covariates[subjects], None if self.limits is None else self.limits[:, entry]
        return Block(
            self.tensor(in_slots(self.data.value[entry])[None]),
            cells,
            visits,
            self.tensor(cell_times),
            self.tensor(time[None]),
            members,
            self.tensor(subjects),
            self.tensor(rows),
            Places(entry, cell),
            self.tensor(np.nan_to_num(covariates)),
            self.tensor(np.isnan(covariates)) if np.isnan(self.covariates).any() else None,
            None if limits is None else self.tensor(np.stack(list(map(in_slots, limits)))[:, None]),
            self.terms,
            tuple(self.tensor(term.columns(self, subjects, _at_rows(self.given.time, rows))) for term in self.terms),
            bool(present.any()) or not can_pack,
            {},
        )
