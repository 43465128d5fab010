"""A kept draw of the hierarchical model, in an order that does not depend on how subjects were blocked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .blocks import Block, Design
from .state import Local, Shared, State


class Draw(NamedTuple):
    """Levels, deviations and rough parts are not kept: they are redrawn from these."""

    shared: Shared
    scores: Tensor  # (draw, subject, core)
    scale: Tensor  # (draw, feature, subject)
    factor_scale: Tensor  # (draw, factor, subject)
    factors: Tensor  # (draw, factor, visit)
    weights: Tensor  # (draw, feature, visit), or (draw, 0, visit) for Gaussian noise


class Packer:
    """Gathers the blocks' parameters into the order of the data."""

    def __init__(self, design: Design, groups: Sequence[np.ndarray]) -> None:
        rows = np.concatenate([design.data.rows(group).ravel() for group in groups])
        self.subjects = design.tensor(np.argsort(np.concatenate(groups)))
        self.visits = design.tensor(np.argsort(rows, kind="stable")[np.sum(rows < 0) :])

    def pack(self, blocks: Sequence[Block], state: State, student: bool) -> Draw:
        def by_subject(parts: list[Tensor], dim: int) -> Tensor:
            return torch.cat(parts, dim).index_select(dim, self.subjects)

        def by_visit(parts: list[Tensor]) -> Tensor:
            return torch.cat([part.flatten(2) for part in parts], 2).index_select(2, self.visits)

        own = state.locals
        factors = by_visit([local.factors for local in own])
        weights = factors[:, :0]
        if student:
            weights = by_visit([block.to_visits(local.weights) for block, local in zip(blocks, own, strict=True)])
        return Draw(
            state.shared,
            by_subject([local.scores for local in own], 1),
            by_subject([local.scale for local in own], 2),
            by_subject([local.factor_scale for local in own], 2),
            factors,
            weights,
        )


def blank_local(block: Block, shared: Shared, core: int) -> Local:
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
        ones(chains, 1, 1, 1),
    )


def unpack(draw: Draw, block: Block) -> Local:
    """The kept parameters of any block of subjects."""

    def by_visit(values: Tensor) -> Tensor:
        return values[:, :, block.rows] * block.visits.mask

    local = blank_local(block, draw.shared, draw.scores.shape[-1])._replace(
        scores=draw.scores[:, block.subjects],
        scale=draw.scale[:, :, block.subjects],
        factor_scale=draw.factor_scale[:, :, block.subjects],
    )
    if draw.factors.shape[2]:
        local = local._replace(factors=by_visit(draw.factors))
    return local._replace(weights=block.to_slots(by_visit(draw.weights))) if draw.weights.numel() else local
