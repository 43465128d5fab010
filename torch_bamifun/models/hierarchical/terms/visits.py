"""Visit factors: what the features of one subject share at one time, some of which lasts to the next visit."""

import torch
from torch import Tensor

from ....numerics import symmetric
from ....numerics.gaussian import Gaussian
from ....numerics.products import product
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted, pairs
from .covariance import Covariance, build_covariance, kernel_parts

JOINT_VISITS = 48  # the joint draw is dense in a subject's visits, so it is for short series only
JOINT_SIZE = 192  # factors x visits in one joint draw


def alternation_is_slow(shared: Shared) -> bool:
    """With little white noise, the rough parts pin the factors down and the factors pin the rough parts."""
    factors, features = shared.factors.variance.shape[1], shared.cells.variance.shape[1]
    return 0 < 2 * factors < features and float(kernel_parts(shared.cells)[0].median()) < 0.3


def factor_covariance(block: Block, shared: Shared, local: Local) -> Covariance:
    return build_covariance(block.visits, shared.factors, local.factor_scale, local.factor_scale.new_ones(()))


def factor_conditional(
    block: Block, shared: Shared, local: Local, noise: Tensor, precision: Tensor, lasting: Tensor, own_precision: Tensor
) -> Gaussian:
    """Of the factors at each visit, as (chain, visit x subject, factor).

    `noise` is the cells' white noise under the present factors and `precision` its precision, zero in an empty slot.
    The factors' prior has mean `lasting` (their level and rough part) and precision `own_precision`.
    """
    loadings = fitted.factor_loadings(shared)
    count = loadings.shape[-1]
    loadings = loadings.mT.contiguous()
    gram = symmetric.unpack(product(symmetric.products(loadings, 1), block.to_visits(precision).flatten(2)), count, 1)
    gram.diagonal(dim1=1, dim2=2).add_(own_precision.flatten(2).mT)
    slope = loadings @ block.to_visits(precision * noise).flatten(2) + (
        (lasting - local.factors) * own_precision
    ).flatten(2)
    linear = slope + (gram * local.factors.flatten(2)[:, None]).sum(2)
    return Gaussian(gram.permute(0, 3, 1, 2), linear.mT)


def draw_factors(
    block: Block,
    shared: Shared,
    local: Local,
    noise: Tensor,
    precision: Tensor,
    covariance: Covariance,
    random: Random | None,
) -> Tensor:
    level = covariance.draw_level(local.factors, random)
    lasting = level + covariance.draw_rough(local.factors - level, random)
    own_precision = covariance.inverse_deviation.square() / kernel_parts(shared.factors)[0]
    drawn = factor_conditional(block, shared, local, noise, precision, lasting, own_precision).draw(random)
    return drawn.mT.reshape(local.factors.shape) * block.visits.mask


def joint_factor_conditional(
    block: Block, shared: Shared, residual: Tensor, factors: Tensor, cells: Covariance, own: Covariance, chosen: Tensor
) -> Gaussian:
    """Of a change in the chosen factors at all of a subject's visits, with every level and rough part integrated out.

    Flattened as (chain, subject, factor x visit). The cost is cubic in the visits, and the slots must be the visits.
    """
    count, slots = len(chosen), block.rows.shape[0]

    def inverse(covariance: Covariance, values: Tensor) -> tuple[Tensor, Tensor]:
        return pairs.dense(pairs.entries(covariance), slots), covariance.solve(values).permute(0, 3, 1, 2)

    loadings = fitted.factor_loadings(shared).index_select(2, chosen).mT
    products = (loadings[:, :, None] * loadings[:, None]).flatten(1, 2)
    data, pull = inverse(cells, residual)
    prior, push = (part.index_select(2, chosen) for part in inverse(own, factors))
    precision = (products[:, None] @ data.flatten(3)).unflatten(3, (slots, slots))
    empty = torch.diag_embed(1 - block.visits.mask[0].T)
    precision[:, :, :: count + 1] += prior + empty[:, None]
    precision = precision.unflatten(2, (count, count)).transpose(3, 4).flatten(4).flatten(2, 3)
    return Gaussian(precision, (loadings[:, None] @ pull - push).flatten(2))


def draw_factors_jointly(
    block: Block, shared: Shared, local: Local, cells: Covariance, own: Covariance, chosen: Tensor, random: Random
) -> Local:
    residual = fitted.residual(block, shared, local)
    change = joint_factor_conditional(block, shared, residual, local.factors, cells, own, chosen).draw(random)
    change = change.unflatten(2, (len(chosen), -1)).permute(0, 2, 3, 1) * block.visits.mask
    drawn = local.factors.index_select(1, chosen) + change
    return local._replace(factors=local.factors.index_copy(1, chosen, drawn))
