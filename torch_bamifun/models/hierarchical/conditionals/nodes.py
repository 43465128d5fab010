"""Terms that are given at evenly spaced nodes: their values between the nodes, and beyond them."""

import math

import torch
from torch import Tensor

from ....kernels.operands import Seasonal
from ....kernels.reference.markov import scan
from ....numerics.random import Random

MOST_CYCLES = 60  # that are drawn past either end; the last of them then repeats


def at_places(table: Tensor, place: Tensor) -> Tensor:
    """(..., node, subject) at (time, subject), linearly between the nodes."""
    place = place.clamp(0, table.shape[-2] - 1)
    left = place.floor().clamp_max(table.shape[-2] - 2)
    table, index = table.expand(*table.shape[:-1], place.shape[-1]), left.long().expand(*table.shape[:-2], -1, -1)
    return table.gather(-2, index).lerp(table[..., 1:, :].gather(-2, index), place - left)


def _next_cycles(table: Tensor, law: Seasonal, period: int, cycles: int, random: Random | None) -> Tensor:
    link, memory = law.link[..., None, None], law.memory[..., None, None]
    steps = table[..., -period:, :] - link * table[..., -period - 1 : -1, :]
    fresh = table.new_zeros(*steps.shape[:2], cycles, *steps.shape[2:])
    if random:
        deviation = (law.variance[:, :, None] * (1 - link.square()) * (1 - memory.square())).sqrt()
        fresh = deviation[:, :, None] * random.normal(*fresh.shape)
    steps = torch.cat([steps[:, :, None], fresh], 2).flatten(3)
    steps = scan(steps, memory.expand_as(steps).contiguous())[:, :, 1:].unflatten(3, (period, -1)).flatten(2, 3)
    steps = torch.cat([table[..., -1:, :], steps], 2)
    return scan(steps, link.expand_as(steps).contiguous())[..., 1:, :]


def continued(table: Tensor, place: Tensor, law: Seasonal, period: int, random: Random | None) -> tuple[Tensor, Tensor]:
    """A seasonal autoregression, (draw, curve, node, subject), drawn on until it holds these places; and they in it."""
    for _ in range(2):  # past its end, and then, turned round, past its start
        if (beyond := float(place.max()) - (table.shape[2] - 1)) > 0:
            cycles = min(math.ceil(beyond / period), MOST_CYCLES)
            table = torch.cat([table, _next_cycles(table, law, period, cycles, random)], 2)
            last = table.shape[2] - 1 - period
            place = torch.where(place > last + period, last + (place - last) % period, place)
        table, place = table.flip(2), table.shape[2] - 1 - place
    return table, place
