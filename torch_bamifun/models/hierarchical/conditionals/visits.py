"""The visit factors, at each visit or at all of a subject's visits at once."""

from typing import Any

from torch import Tensor

from .... import kernels
from ....numerics.random import Random
from ....numerics.replay import constant
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Curves, build_curves

JOINT_VISITS = 48  # the joint draw is dense in a subject's visits, so it is for short series only
JOINT_SIZE = 192  # factors x visits in one joint draw


def can_draw_paths(block: Block) -> bool:
    return block.cells.visit is None and len(block.rows) <= JOINT_VISITS


def factor_curves(block: Block, shared: Shared, local: Local) -> Curves:
    return build_curves(block.visits, shared.factors, local.factor_scale)


def draw_change(
    block: Block, shared: Shared, local: Local, white: Tensor, precision: Tensor, own: Curves, random: Random
) -> Tensor:
    """A change in the factors at each visit, (chain, factor, visit, subject), given everything that lasts.

    `white` is the cells' white noise under the present factors, and `precision` its precision, zero in an empty slot.
    """
    chains, count, visits, subjects = local.factors.shape
    own_white, own_precision = own.split_noise(own.draw_level(local.factors, random)[1], random)
    mask = block.visits.mask
    given = block.to_members(white), block.to_members(precision), own_white, own_precision + constant(lambda: 1 - mask)
    noise = random.normal(chains, count, visits, subjects).flatten(2)
    feature: Any = block.members and block.members.feature.flatten(1)
    change = kernels.draw_visits(
        fitted.factor_loadings(shared), *[*(part.flatten(2) for part in given), noise, feature]
    )
    return change.unflatten(2, (visits, subjects)) * mask


def draw_factors_jointly(
    block: Block,
    shared: Shared,
    local: Local,
    cells: Curves,
    own: Curves,
    chosen: Tensor,
    random: Random,
    reflection: float = 0.0,
) -> Local:
    """The chosen factors at all of a subject's visits, with every level and rough part integrated out."""
    chains, _, visits, subjects = local.factors.shape
    noise = random.normal(chains, len(chosen), visits, subjects)
    given = cells.covariance, fitted.residual(block, shared, local), fitted.factor_loadings(shared)
    noise = noise * ((1 - reflection) / (1 + reflection)) ** 0.5  # see `kernels.overrelax`
    change = kernels.draw_paths(*given, own.covariance, local.factors, chosen, noise)
    return local._replace(factors=local.factors.index_add(1, chosen, change, alpha=1 + reflection))
