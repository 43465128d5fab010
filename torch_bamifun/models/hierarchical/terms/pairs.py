"""The inverse covariances of short series, written out for each pair of slots.

Features differ in their kernels, so their curves share no Gram matrix. But where they share their times, a quadratic
form x' K^-1 z is a sum over pairs of slots of an entry of K^-1, which depends on the feature alone, times a product of
columns, which does not depend on it. So the work over features becomes one large matrix product.
"""

import torch
from torch import Tensor

from ....numerics import symmetric
from ....numerics.products import product
from .covariance import Covariance

TINY = 1e-18  # keeps long products of decays from turning denormal and slow


def count(slots: int) -> int:
    return slots * (slots + 1) // 2


def suit_features(features: int, slots: int, columns: int) -> bool:
    """Whether pairs give `feature_products` faster than whitening does. The constants are from timings on a CPU."""
    return count(slots) * (4 + columns**2 * (0.012 + 1 / features)) < columns * (3 * slots + 15) and features >= 8


def entries(covariance: Covariance) -> Tensor:
    """(chain, feature, pair, subject): K^-1, one diagonal after another. The main one is halved."""
    scale, carry = covariance.inverse_deviation, covariance.filter.carry
    level = covariance.pull * covariance.level_precision.rsqrt()
    diagonal, running, end = covariance.filter.inverse()
    chains, features, slots, subjects = scale.shape
    result = scale.new_empty(chains, features, count(slots), subjects)
    main, *others = result.split(list(range(slots, 0, -1)), 2)
    torch.mul(diagonal.mul_(scale).mul_(scale).addcmul_(level, level, value=-1), 0.5, out=main)
    running, end, tiny = running.mul_(scale[:, :, :-1]).neg_(), end.mul_(scale), scale.new_full((), TINY)
    for lag, part in enumerate(others, 1):
        if lag > 1:
            running = torch.addcmul(tiny, running[:, :, :-1], carry[:, :, lag:])
        torch.mul(running, end[:, :, lag:], out=part).addcmul_(level[:, :, :-lag], level[:, :, lag:], value=-1)
    return result


def ends(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Shared columns at the earlier and at the later slot of each pair, as (chain, column, pair, subject)."""
    lag, later = torch.triu_indices(columns.shape[2], columns.shape[2], device=columns.device)
    columns = columns[:, 0].permute(0, 3, 1, 2).contiguous()
    return columns.index_select(2, later - lag), columns.index_select(2, later)


def feature_products(own: Tensor, columns: Tensor) -> Tensor:
    """Each feature's sum over subjects of columns' K^-1 columns, from its `entries`."""
    products = symmetric.cross_products(*ends(columns), 1)
    return symmetric.unpack(product(products.flatten(2), own.flatten(2).mT), columns.shape[-1], 1).permute(0, 3, 1, 2)


def dense(own: Tensor, slots: int) -> Tensor:
    """K^-1 as (chain, subject, feature, slot, slot), from its `entries`."""
    slot = torch.arange(slots, device=own.device)
    lag = (slot - slot[:, None]).abs()
    index = lag * (2 * slots + 1 - lag) // 2 + torch.minimum(slot, slot[:, None])
    by_curve = own.permute(0, 3, 1, 2).reshape(-1, own.shape[2]).index_select(1, index.flatten())
    by_curve[:, :: slots + 1] *= 2
    return by_curve.view(len(own), own.shape[3], own.shape[1], slots, slots)
