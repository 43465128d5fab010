"""Many random numbers from one key, by the counter-based generator Threefry-2x32-20 (Salmon et al. 2011)."""

import math

import torch
from torch import Tensor

from ..operands import KEY_PARITY, ROTATIONS, UNIFORM_BITS

WORD = 2**32 - 1


def random_words(key: Tensor, count: int) -> Tensor:
    """(2, count), for the counters from zero on."""
    keys = key[0], key[1], key[0] ^ key[1] ^ KEY_PARITY
    first, second = torch.arange(count, device=key.device) + keys[0], keys[1].repeat(count)
    for turn in range(1, 6):
        for places in ROTATIONS[1 - turn % 2]:
            first += second
            second = (second << places).bitwise_or_(second >> 32 - places).bitwise_xor_(first).bitwise_and_(WORD)
        first += keys[turn % 3]
        second = second.add_(keys[(turn + 1) % 3] + turn).bitwise_and_(WORD)
    return torch.stack([first & WORD, second])


def fill_random(out: Tensor, key: Tensor, normal: bool) -> Tensor:
    """Fill and return `out`, (2, count): with uniform draws, or with normal ones by Box and Muller's method."""
    uniform = ((random_words(key, out.shape[1]) >> 32 - UNIFORM_BITS).to(out.dtype) + 0.5) / 2**UNIFORM_BITS
    if not normal:
        return out.copy_(uniform)
    angle = 2 * math.pi * uniform[1]
    return out.copy_((-2 * uniform[0].log()).sqrt() * torch.stack([angle.cos(), angle.sin()]))
