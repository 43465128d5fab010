"""From a state to a kept draw, in an order that does not depend on how subjects were blocked; and back.

The axes of a subjects' field can be (subject, ...) or (any, subject), which stay; (any, visit, subject), which
becomes (any, row of the data); or (feature, slot, subject), which becomes (1, entry), and (0, entry) with no features.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from optree import tree_map
from torch import Tensor

from ...numerics import trees
from ...numerics.layouts import Saved
from ...observation.noise import Noise
from ..blocks import Block, Design
from .context import assemble
from .state import Draw, Local, Shared, Sizes, State, sizes_of
from .term import Term

COPIED = 10  # up to this many times as many numbers as are wanted, copying whole draws first is the faster way


def shared_layout(terms: Sequence[Term]) -> Any:
    return assemble(Shared, terms, lambda term: term.shared)


def local_layout(terms: Sequence[Term]) -> Any:
    return assemble(Local, terms, lambda term: term.own)


def _kept(subjects: Local | Draw) -> dict[str, Any]:
    return {name: getattr(subjects, name) for name in Draw._fields[1:]}


def _form(saved: Saved) -> str:
    """How a field runs over the subjects: "first", "last", or by "visit" or "slot"."""
    axes = saved.axes.split()
    if axes[0] == "subject":
        return "first"
    return axes[1] if len(axes) == 3 else "last"


def draw_layout(terms: Sequence[Term]) -> Any:
    def as_kept(saved: Saved) -> Saved:
        first = saved.axes.split()[0]
        return replace(saved, axes={"visit": f"{first} row", "slot": f"is_{first} entry"}.get(_form(saved), saved.axes))

    return Draw(shared_layout(terms), **tree_map(as_kept, _kept(local_layout(terms))))


def without_subjects(terms: Sequence[Term], draw: Draw) -> Draw:
    def none(saved: Saved, values: Tensor) -> Tensor:
        return values.narrow(1 if _form(saved) == "first" else 2, 0, 0)

    return draw._replace(**tree_map(none, _kept(local_layout(terms)), _kept(draw)))


def _reordered(parts: list[Tensor], order: Tensor) -> Tensor:
    """The blocks' (chain, curve, place), joined along the places."""
    joined = torch.cat(parts, 2) if len(parts) > 1 else parts[0]
    return joined.gather(2, order.expand(*joined.shape[:2], -1))  # several times as fast as index_select


class Packer:
    """Gathers the blocks' parameters into the order of the data."""

    def __init__(
        self, design: Design, terms: Sequence[Term], partition: Sequence[np.ndarray], blocks: Sequence[Block]
    ) -> None:
        rows = np.concatenate([design.data.rows(subjects).ravel() for subjects in partition])
        self.forms = tree_map(_form, _kept(local_layout(terms)))
        self.subjects = design.tensor(np.argsort(np.concatenate(partition)))
        self.visits = design.tensor(np.argsort(rows, kind="stable")[np.sum(rows < 0) :])
        starts, cells = (
            np.cumsum([0, *(block.values.numel() for block in blocks)]),
            np.empty(len(design.data.value), int),
        )
        for start, block in zip(starts, blocks, strict=False):
            cells[block.places.entry] = start + block.places.cell
        self.entries = design.tensor(cells)

    def pack(self, state: State) -> Draw:
        def gather(form: str, *parts: Tensor) -> Tensor:
            if form == "first":
                return torch.cat(parts, 1).index_select(1, self.subjects)
            if form == "last":
                return _reordered(list(parts), self.subjects)
            if not parts[0].shape[1]:
                return parts[0].new_empty(len(parts[0]), 0, len(self.entries) if form == "slot" else len(self.visits))
            if form == "slot":
                return _reordered([part.flatten(1)[:, None] for part in parts], self.entries)
            return _reordered([part.flatten(2) for part in parts], self.visits)

        return Draw(state.shared, **tree_map(gather, self.forms, *map(_kept, state.locals)))


def blank_local(terms: Sequence[Term], block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> Local:
    """A block's parameters at their prior centres."""
    return assemble(Local, terms, lambda term: term.start_subjects(block, shared, sizes, noise))


def unpack(terms: Sequence[Term], draw: Draw, block: Block, chosen: np.ndarray) -> tuple[Shared, Local]:
    """The kept parameters of any block of subjects in the chosen draws, at a cost that the others do not affect.

    The draws can be in main memory. Only what is chosen goes to the block's device.
    """
    home, device = draw.scores.device, block.values.device
    index, subjects, rows = (torch.as_tensor(own).to(home) for own in (chosen, block.subjects, block.rows))

    def pick(values: Tensor, places: Tensor) -> Tensor:
        """(draw, curve, place) as (chosen draw, curve, *places.shape)."""
        high = max(0, int(places.max()))
        low = int(places.where(places >= 0, high).min())
        if high - low + 1 < COPIED * places.numel():
            flat = (places.flatten() - low).clamp_min(0).expand(len(index), values.shape[1], -1)
            return values[..., low : high + 1][index].gather(2, flat).unflatten(2, places.shape).to(device)
        middle = torch.arange(values.shape[1], device=home)
        return values[index[:, None, None], middle[:, None], places.flatten()].unflatten(2, places.shape).to(device)

    def take(saved: Saved, values: Tensor, blank: Tensor) -> Tensor:
        if not values.numel():
            return blank
        if (form := _form(saved)) == "first":
            return values[index[:, None], subjects].to(device)
        if form == "last":
            return pick(values, subjects)
        if form == "visit":
            return pick(values, rows) * block.visits.mask
        entry, cell = (torch.from_numpy(own).to(home) for own in block.places)
        found = blank.new_zeros(len(index), block.values.numel())
        if len(entry):
            found.index_copy_(1, cell.to(device), pick(values, entry)[:, 0])
        return found.unflatten(1, block.values.shape[1:])

    shared = trees.moved(trees.take(draw.shared, index), device)
    blank = blank_local(terms, block, shared, sizes_of(shared, draw.scores), Noise())
    return shared, blank._replace(**tree_map(take, _kept(local_layout(terms)), _kept(draw), _kept(blank)))
