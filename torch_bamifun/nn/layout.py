"""A batch as a block. Its times and covariates are laid out on the host, and its values never leave their device."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.entries import Entries
from ..models.blocks import PACKED, Block, Design
from ..posterior.view import View
from .covariates import Coded


def design_at(view: View, times: np.ndarray, covariates: Coded) -> Design:
    """With no values, but a visit for each subject at each of `times`, (time, subject), which rise."""
    (count, subjects), like = times.shape, view.fit.design
    data = replace(view.data, subjects=pd.RangeIndex(subjects), grid=times[:, 0], changing=covariates.changing)
    design = view.model.design(data, covariates.steady, like.device, like.dtype)
    rows: dict[str, Any] = {"subject": np.arange(subjects).repeat(count), "column": np.tile(range(count), subjects)}
    rows |= {"entries": Entries.of(np.zeros((times.size, 1), bool)), "value": np.empty(0), "limit": None}
    given = replace(data, time=times.T.ravel(), **rows)
    latent = replace(design.data, time=view.model.time_scale(given.time), **rows)
    return replace(design, data=latent, original=given, limits=None)


def dense_block(design: Design, latent: tuple[Tensor, ...], has_intervals: bool) -> Block:
    """`latent` is as `Values.intervals` gives it. Every time has a slot, and every step will be taken, so that nothing
    depends on who else is in the batch."""
    block, seen = design.block(np.arange(len(design.covariates)), can_pack=False), ~latent[0].isnan()
    values = torch.stack([own.where(seen, 0) for own in latent]).permute(0, 2, 3, 1).to(design.dtype).contiguous()
    mask = seen.permute(1, 2, 0).to(design.dtype).contiguous()
    limits = values[1:, None] if len(values) > 1 else values.expand(2, -1, -1, -1)[:, None]
    has_covariates = block.unknown is None and block.covariates.shape[1] > 1
    return block._replace(
        values=values[:1],
        cells=block.visits._replace(mask=mask),
        visits=block.visits._replace(mask=mask.amax(0, keepdim=True)),
        unknown=torch.zeros_like(block.covariates) if has_covariates else block.unknown,
        limits=limits if has_intervals else None,
    )


def packed(block: Block, slots: int) -> Block:
    """With each curve's values at the front, if no curve has nearly as many as there are times."""
    if (slots := max(1, slots)) > PACKED * len(block.rows):
        return block
    seen = block.cells.mask > 0
    order = (~seen).to(torch.uint8).argsort(dim=1, stable=True)[:, :slots].contiguous()
    times = block.visit_times.expand_as(seen).gather(1, order).cummax(1).values
    gap = times.diff(dim=1, prepend=times[:, :1] - torch.inf)

    def in_slots(values: Tensor) -> Tensor:
        return values.gather(-2, order.expand(*values.shape[:-3], -1, -1, -1))

    return block._replace(
        values=in_slots(block.values),
        cells=block.cells._replace(mask=in_slots(block.cells.mask), gap=gap, visit=order),
        cell_times=times,
        limits=None if block.limits is None else in_slots(block.limits),
    )
