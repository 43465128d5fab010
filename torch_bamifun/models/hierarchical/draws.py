"""A kept draw, in an order that does not depend on how subjects were blocked.

It is a record of `shared` and of the subjects' kept fields. Their axes can be (subject, ...) or (any, subject), which
stay; or (any, visit, subject) or (any, slot, subject), which become (any, row of the data).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...numerics import records
from ...numerics.layouts import Saved
from ...numerics.records import Record, record
from ...observation.noise import Noise
from ..blocks import Block, Design
from .state import Local, Shared, Sizes, State, sizes_of
from .term import Term

COPIED = 10  # up to this many times as many numbers as are wanted, copying whole draws first is the faster way
Draw = Record


def _kept(terms: Sequence[Term]) -> dict[str, Saved]:
    return {name: saved for term in terms for name, saved in term.own.items() if saved.kept}


def _form(saved: Saved) -> str:
    """How a field runs over the subjects: "first", "last", or by "visit" or "slot"."""
    axes = saved.axes.split()
    if axes[0] == "subject":
        return "first"
    return axes[1] if len(axes) == 3 else "last"


def subjects_layout(terms: Sequence[Term]) -> Record:
    def as_kept(saved: Saved) -> Saved:
        return replace(saved, axes=f"{saved.axes.split()[0]} row") if _form(saved) in ("visit", "slot") else saved

    return record(**{name: as_kept(saved) for name, saved in _kept(terms).items()})


def without_subjects(terms: Sequence[Term], draw: Draw) -> Draw:
    axes = {name: 1 if _form(saved) == "first" else 2 for name, saved in _kept(terms).items()}
    return draw._replace(**{name: getattr(draw, name).narrow(axis, 0, 0) for name, axis in axes.items()})


def _reordered(parts: list[Tensor], order: Tensor) -> Tensor:
    """The blocks' (chain, curve, place), joined along the places."""
    joined = torch.cat(parts, 2) if len(parts) > 1 else parts[0]
    return joined.gather(2, order.expand(*joined.shape[:2], -1))  # several times as fast as index_select


class Packer:
    """Gathers the blocks' parameters into the order of the data."""

    def __init__(self, design: Design, terms: Sequence[Term], groups: Sequence[np.ndarray]) -> None:
        rows = np.concatenate([design.data.rows(group).ravel() for group in groups])
        self.forms = {name: _form(saved) for name, saved in _kept(terms).items()}
        self.subjects = design.tensor(np.argsort(np.concatenate(groups)))
        self.visits = design.tensor(np.argsort(rows, kind="stable")[np.sum(rows < 0) :])

    def pack(self, blocks: Sequence[Block], state: State) -> Draw:
        def gather(parts: list[Tensor], form: str) -> Tensor:
            if form == "first":
                return torch.cat(parts, 1).index_select(1, self.subjects)
            if form == "last":
                return _reordered(parts, self.subjects)
            if not parts[0].shape[1]:
                return parts[0].new_empty(len(parts[0]), 0, len(self.visits))
            if form == "slot":
                parts = [block.to_visits(part) for block, part in zip(blocks, parts, strict=True)]
            return _reordered([part.flatten(2) for part in parts], self.visits)

        own = {
            name: gather([getattr(local, name) for local in state.locals], form) for name, form in self.forms.items()
        }
        return record(shared=state.shared, **own)


def blank_local(terms: Sequence[Term], block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> Local:
    """A block's parameters at their prior centres."""
    found = {name: part for term in terms for name, part in term.start_subjects(block, shared, sizes, noise).items()}
    return record(**{name: found[name] for term in terms for name in term.own})


def unpack(terms: Sequence[Term], draw: Draw, block: Block, index: Tensor) -> tuple[Shared, Local]:
    """The kept parameters of any block of subjects in the chosen draws, at a cost that the others do not affect."""

    def pick(values: Tensor, places: Tensor) -> Tensor:
        """(draw, curve, place) as (chosen draw, curve, *places.shape)."""
        if values.shape[2] < COPIED * places.numel():
            flat = places.flatten().remainder(values.shape[2]).expand(len(index), values.shape[1], -1)
            return values.index_select(0, index).gather(2, flat).unflatten(2, places.shape)
        middle = torch.arange(values.shape[1], device=index.device)
        return values[index[:, None, None], middle[:, None], places.flatten()].unflatten(2, places.shape)

    def take(values: Tensor, form: str) -> Tensor:
        if form == "first":
            return values[index[:, None], block.subjects]
        if form == "last":
            return pick(values, block.subjects)
        found = pick(values, block.rows)
        return found * block.visits.mask if form == "visit" else block.to_slots(found) * block.cells.mask

    shared = records.apply(lambda tensor: tensor.index_select(0, index), draw.shared)
    kept = {
        name: take(own, _form(saved)) for name, saved in _kept(terms).items() if (own := getattr(draw, name)).numel()
    }
    return shared, blank_local(terms, block, shared, sizes_of(shared, draw.scores), Noise())._replace(**kept)
