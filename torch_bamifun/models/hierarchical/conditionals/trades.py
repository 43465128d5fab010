"""Moves of some term against the rough parts, along a whole series at once.

They hold the white noise, and so every fitted value. Where there is little of that noise, a draw at each visit hardly
moves. The rough parts are Markov, so the cost is linear in the visits.
"""

from functools import partial

import torch
from torch import Tensor

from ....kernels.operands import Panel, Path
from ....numerics.random import Random
from ....numerics.replay import constant
from ...blocks import Block
from .covariance import Curves

SHORT_GAP = 2  # visits in which a feature's rough part still moves; in a longer one it would hold the factors back


def can_trade(block: Block) -> bool:
    """The slots are the visits, and no time is repeated."""
    return block.cells.visit is None and bool(((block.visits.gap > 0) | (block.visits.mask == 0)).all())


def moving(panel: Panel, visits: Panel) -> Tensor:
    """(feature, slot, subject): one where a rough part makes up for the move. At a repeated time it must."""
    if panel.visit is not None:
        return panel.mask
    window = {"kernel_size": (SHORT_GAP + 1, 1), "stride": 1, "padding": (SHORT_GAP // 2, 0)}
    widen = partial(torch.nn.functional.max_pool2d, **window)
    repeats = ((visits.gap == 0) * visits.mask).amax(1, keepdim=True)
    return torch.maximum(-widen(-widen(panel.mask)), repeats) * visits.mask


def rough_path(curves: Curves, values: Tensor, moves: Tensor, random: Random) -> Path:
    """From values without their level, whose white noise is drawn and taken off."""
    rough, covariance = values - curves.split_noise(values, random)[0], curves.covariance
    law, present = (covariance.inverse_deviation, covariance.decay, curves.law.share), constant(curves.panel.gap.sign)
    return Path(*law, present, moves, random.normal(*rough.shape), rough)


def white_path(curves: Curves, values: Tensor, random: Random) -> Path:
    """For the opposite move, which holds the rough part, and serves where that is the smaller."""
    white, precision = curves.split_noise(values, random)
    none, mask = torch.zeros_like(white), curves.panel.mask
    law = (precision * curves.law.weight).sqrt(), none, torch.zeros_like(curves.law.share)
    return Path(*law, mask, mask, none, white)
