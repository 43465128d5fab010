"""A move of the factors' rough parts against the features', along a whole series at once.

It holds the white noise, and so every fitted value. Where there is little of that noise, a draw at each visit hardly
moves. The rough parts are Markov, so this conditional is tridiagonal, and its cost is linear in the visits.
"""

import torch
from torch import Tensor

from ....numerics import tridiagonal
from ....numerics.random import Random
from ....numerics.replay import constant
from ....numerics.tridiagonal import following, previous
from ...blocks import Block
from . import fitted
from .covariance import Curves

REACH = 2  # visits into a gap for which a feature's rough part still moves; beyond, it would hold the factors back


def can_trade(block: Block) -> bool:
    """The slots are the visits, and no time is repeated."""
    return block.cells.visit is None and bool(((block.visits.gap > 0) | (block.visits.mask == 0)).all())


def _moving(block: Block) -> Tensor:
    return torch.nn.functional.max_pool2d(block.cells.mask, (2 * REACH + 1, 1), 1, (REACH, 0)) * block.visits.mask


def _prior(block: Block, curves: Curves, rough: Tensor, moving: Tensor) -> Tensor:
    """For a change where the rough parts move: the precision's diagonal and links, and the energy's gradient."""
    mask, law = block.visits.mask.double(), curves.law
    rate = (block.visits.gap.double() + (1 - mask)) / law.length[..., None, None]
    link, weight = (-rate).exp(), mask / -(-2 * rate).expm1()
    unit = curves.covariance.inverse_deviation.double() / (1 - law.share[..., None, None]).sqrt()
    diagonal, below, moves = weight + following(weight * link.square()), -weight * link, unit * moving
    gradient = tridiagonal.times(diagonal, below, rough * unit)
    return torch.stack([diagonal * moves.square(), below * moves * previous(moves), gradient * moves])


def conditional(
    block: Block, cells: Curves, rough: Tensor, own: Curves, own_rough: Tensor, loadings: Tensor
) -> tuple[Tensor, ...]:
    """Directions, (chain, factor, direction), that are nearly independent; and along them the precision's diagonal
    and links, (chain, direction, direction, visit, subject), and the pull."""
    count, loadings = loadings.shape[-1], loadings.double()
    parts = _prior(block, cells, rough, constant(_moving, block)), _prior(block, own, own_rough, block.visits.mask)
    sizes = [part[0].mean((2, 3))[..., None] for part in parts]
    identity = torch.eye(count, dtype=loadings.dtype, device=loadings.device)
    root = torch.linalg.cholesky_ex(loadings.mT @ (sizes[0] * loadings) + (sizes[1] + 1e-9) * identity).L
    directions = torch.linalg.solve_triangular(root.mT, identity, upper=True)
    totals = []
    for part, weights in zip(parts, (loadings @ directions, -directions), strict=True):
        pairs = (weights[..., :, None] * weights[..., None, :]).flatten(2).mT
        totals.append([fitted.mix(*each) for each in zip((pairs, pairs, weights.mT), part, strict=True)])
    diagonal, below, pull = map(torch.add, *totals)
    return directions, diagonal.unflatten(1, (count, count)), below.unflatten(1, (count, count)), pull


def draw_change(block: Block, given: tuple[Tensor, ...], random: Random) -> Tensor:
    """In the factors, (chain, factor, visit, subject), along each direction of the `conditional` in turn."""
    directions, diagonal, below, pull = given
    noise, mask, steps = random.normal(*pull.shape).double(), block.visits.mask, []
    for n in range(pull.shape[1]):
        steps.append(tridiagonal.draw(diagonal[:, n, n] + (1 - mask), below[:, n, n], pull[:, n], noise[:, n]) * mask)
        pull = pull - tridiagonal.times(diagonal[:, n], below[:, n], steps[-1][:, None])
    return fitted.mix(directions, torch.stack(steps, 1)).to(mask.dtype)
