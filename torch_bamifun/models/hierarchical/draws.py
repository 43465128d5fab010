"""A kept draw of the hierarchical model, in an order that does not depend on how subjects were blocked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...numerics import records
from ..blocks import Block, Design
from .state import Local, Shared, State

COPIED = 10  # up to this many times as many numbers as are wanted, copying whole draws first is the faster way


class Draw(NamedTuple):
    """Levels, deviations and rough parts are not kept: they are redrawn from these."""

    shared: Shared
    scores: Tensor  # (draw, subject, core)
    scale: Tensor  # (draw, feature, subject)
    factor_scale: Tensor  # (draw, factor, subject)
    factors: Tensor  # (draw, factor, visit)
    weights: Tensor  # (draw, feature, visit), or (draw, 0, visit) if there are none
    latent: Tensor  # likewise


def _reordered(parts: list[Tensor], order: Tensor) -> Tensor:
    """The blocks' (chain, curve, place), joined along the places."""
    joined = torch.cat(parts, 2) if len(parts) > 1 else parts[0]
    return joined.gather(2, order.expand(*joined.shape[:2], -1))  # several times as fast as index_select


class Packer:
    """Gathers the blocks' parameters into the order of the data."""

    def __init__(self, design: Design, groups: Sequence[np.ndarray]) -> None:
        rows = np.concatenate([design.data.rows(group).ravel() for group in groups])
        self.subjects = design.tensor(np.argsort(np.concatenate(groups)))
        self.visits = design.tensor(np.argsort(rows, kind="stable")[np.sum(rows < 0) :])

    def pack(self, blocks: Sequence[Block], state: State) -> Draw:
        def by_visit(parts: list[Tensor]) -> Tensor:
            """Each block's (chain, curve, visit, subject), as (chain, curve, row of the data)."""
            return _reordered([part.flatten(2) for part in parts], self.visits)

        own = state.locals
        factors = by_visit([local.factors for local in own])

        def by_cell(parts: list[Tensor]) -> Tensor:
            pairs = zip(blocks, parts, strict=True)
            return by_visit([block.to_visits(part) for block, part in pairs]) if parts[0].numel() else factors[:, :0]

        return Draw(
            state.shared,
            torch.cat([local.scores for local in own], 1).index_select(1, self.subjects),
            _reordered([local.scale for local in own], self.subjects),
            _reordered([local.factor_scale for local in own], self.subjects),
            factors,
            by_cell([local.weights for local in own]),
            by_cell([local.latent for local in own]),
        )


def blank_local(block: Block, shared: Shared, core: int, has_weights: bool = False) -> Local:
    """A block's parameters at their prior centres."""
    chains, features = shared.loadings.shape[:2]
    factors, subjects = shared.factors.variance.shape[1], len(block.subjects)
    zeros, ones = shared.loadings.new_zeros, shared.loadings.new_ones
    return Local(
        zeros(chains, subjects, core),
        zeros(chains, features, subjects, shared.components.coefficients.shape[1] - core),
        zeros(chains, factors, *block.rows.shape),
        block.covariates.expand(chains, -1, -1),
        ones(chains, 1, subjects),
        ones(chains, factors, subjects),
        ones(chains, features if has_weights else 0, *block.values.shape[2:]),
        block.values.detach()[:, : 0 if block.limits is None else features].expand(chains, -1, -1, -1),
    )


def unpack(draw: Draw, block: Block, index: Tensor) -> tuple[Shared, Local]:
    """The kept parameters of any block of subjects in the chosen draws, at a cost that the others do not affect."""

    def pick(values: Tensor, places: Tensor) -> Tensor:
        """(draw, curve, place) as (chosen draw, curve, *places.shape)."""
        if values.shape[2] < COPIED * places.numel():
            flat = places.flatten().remainder(values.shape[2]).expand(len(index), values.shape[1], -1)
            return values.index_select(0, index).gather(2, flat).unflatten(2, places.shape)
        middle = torch.arange(values.shape[1], device=index.device)
        return values[index[:, None, None], middle[:, None], places.flatten()].unflatten(2, places.shape)

    shared = records.apply(lambda tensor: tensor.index_select(0, index), draw.shared)
    local = blank_local(block, shared, draw.scores.shape[-1])._replace(
        scores=draw.scores[index[:, None], block.subjects],
        scale=pick(draw.scale, block.subjects),
        factor_scale=pick(draw.factor_scale, block.subjects),
    )
    if draw.factors.shape[2]:
        local = local._replace(factors=pick(draw.factors, block.rows) * block.visits.mask)
    if draw.weights.numel():
        local = local._replace(weights=block.to_slots(pick(draw.weights, block.rows) * block.visits.mask))
    if draw.latent.numel():
        local = local._replace(latent=block.to_slots(pick(draw.latent, block.rows)) * block.cells.mask)
    return shared, local
