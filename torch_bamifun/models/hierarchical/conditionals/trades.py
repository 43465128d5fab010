"""A move of the factors' rough parts against the features', along a whole series at once.

It holds the white noise, and so every fitted value. Where there is little of that noise, a draw at each visit hardly
moves. The rough parts are Markov, so this conditional is tridiagonal, and its cost is linear in the visits.
"""

from functools import partial

import torch
from torch import Tensor

from ....numerics import tridiagonal
from ....numerics.random import Random
from ....numerics.replay import constant
from ....numerics.tridiagonal import following, previous
from ...blocks import Block
from . import fitted
from .covariance import Curves

SHORT_GAP = 2  # visits in which a feature's rough part still moves; in a longer one it would hold the factors back


def can_trade(block: Block) -> bool:
    """The slots are the visits, and no time is repeated."""
    return block.cells.visit is None and bool(((block.visits.gap > 0) | (block.visits.mask == 0)).all())


def _moving(block: Block) -> Tensor:
    widen = partial(
        torch.nn.functional.max_pool2d, kernel_size=(SHORT_GAP + 1, 1), stride=1, padding=(SHORT_GAP // 2, 0)
    )
    return -widen(-widen(block.cells.mask)) * block.visits.mask


def _prior(block: Block, curves: Curves, rough: Tensor, moving: Tensor) -> Tensor:
    """For a change where the rough parts move: the precision's diagonal and links, and the energy's gradient."""
    mask, law = (block.visits.gap > 0).double(), curves.law  # padding repeats the last time
    rate = (block.visits.gap.double() + (1 - mask)) / law.length[..., None, None]
    link, weight = (-rate).exp(), mask / -(-2 * rate).expm1()
    unit = curves.covariance.inverse_deviation.double() / (1 - law.share[..., None, None]).sqrt()
    diagonal, below, moves = weight + following(weight * link.square()), -weight * link, unit * moving
    gradient = tridiagonal.times(diagonal, below, rough * unit)
    return torch.stack([diagonal * moves.square(), below * moves * previous(moves), gradient * moves])


def conditional(
    block: Block, cells: Curves, rough: Tensor, own: Curves, own_rough: Tensor, loadings: Tensor
) -> tuple[Tensor, ...]:
    """Of a change in the factors, for `tridiagonal.draw_blocks`: (visit, chain, subject, factor, factor or 1)."""
    loadings, count = loadings.double(), loadings.shape[-1]
    pairs = (loadings[..., :, None] * loadings[..., None, :]).flatten(2).mT
    features = _prior(block, cells, rough, constant(_moving, block))
    factors = _prior(block, own, own_rough, block.visits.mask)
    factors[0] += 1 - block.visits.mask
    diagonal, below, pull = (
        fitted.mix(*each).permute(2, 0, 3, 1) for each in zip((pairs, pairs, loadings.mT), features, strict=True)
    )
    own_diagonal, own_below, own_pull = factors.permute(0, 3, 1, 4, 2)
    return (
        diagonal.unflatten(-1, (count, count)) + own_diagonal.diag_embed(),
        below.unflatten(-1, (count, count)) + own_below.diag_embed(),
        (pull - own_pull)[..., None],
    )


def draw_change(block: Block, given: tuple[Tensor, ...], random: Random) -> Tensor:
    """(chain, factor, visit, subject), from the `conditional`."""
    noise, mask = random.normal(*given[2].shape, subjects=-3).double(), block.visits.mask
    return (
        tridiagonal.draw_blocks(given[0], given[1], given[2], noise)[..., 0]
        .permute(1, 3, 0, 2)
        .to(mask.dtype)
        .contiguous()
        * mask
    )
