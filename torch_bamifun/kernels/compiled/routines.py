"""A routine's banded conditional, built and drawn one curve at a time, in float64. The lanes run down the band."""

import math

import torch
from torch import Tensor

from ..operands import Path, Seasonal
from .launch import grid, kernel
from .memory import doubles
from .simd import LANES, helper, routine
from .trades import innovation

__all__ = ["draw_routines"]
NEAR = 3  # the columns of the path's band; its pull follows them


@helper
def _add(sums: Tensor, c: int, part: int, node: int, first: float, second: float, third: float) -> None:
    """The products of weights on three nodes in a row."""
    sums[c, part, node, 0] += first * first
    sums[c, part, node, 1] += first * second
    sums[c, part, node, 2] += first * third
    sums[c, part, node + 1, 0] += second * second
    sums[c, part, node + 1, 1] += second * third
    sums[c, part, node + 2, 0] += third * third


@routine
def _gather(sums: Tensor, part: int, path: Path, place: Tensor, nodes: int, c: int, j: int, i: int) -> None:
    for n in range(nodes + 1):
        for k in range(NEAR + 1):
            sums[c, part, n, k] = 0.0
    last, late = 0, 0.0
    for s in range(place.shape[1]):
        left = max(0, min(int(place[j, s, i]), nodes - 2))
        share = place[j, s, i] - left
        if path.present[j, s, i] > 0.0:
            found, now, before = innovation(path, c, j, s, i)
            shift = 0.0
            if left == last:
                _add(sums, c, part, left, now * (1 - share) + before * (1 - late), now * share + before * late, 0.0)
            elif left == last + 1:
                _add(sums, c, part, last, before * (1 - late), before * late + now * (1 - share), now * share)
            else:
                link = -now * before
                here, there = math.sqrt(now * now + link), math.sqrt(before * before + link)
                _add(sums, c, part, left, here * (1 - share), here * share, 0.0)
                _add(sums, c, part, last, there * (1 - late), there * late, 0.0)
                shift = math.sqrt(link) * path.noise[c, j, s, i]
            sums[c, part, left, NEAR] += (now * found + shift) * (1 - share)
            sums[c, part, left + 1, NEAR] += (now * found + shift) * share
            sums[c, part, last, NEAR] += (before * found + shift) * (1 - late)
            sums[c, part, last + 1, NEAR] += (before * found + shift) * late
        last, late = left, share


@routine
def _add_prior(
    band: Tensor, part: int, old: Tensor, variance: float, link: float, memory: float, period: int,
    c: int, j: int, i: int,
) -> float:  # fmt: skip
    """See the reference's `seasonal_rows`. Gives the log prior of the old values."""
    width, nodes, total = band.shape[3] - 1, old.shape[3], 0.0
    step, turn, unit = 1 / math.sqrt(1 - link * link), 1 / math.sqrt(1 - memory * memory), 1 / math.sqrt(variance)
    for n in range(nodes):
        back = n - period if period else -1
        size = unit * (turn if back >= 0 else 1.0)
        now, then = size * (step if n else 1.0), -size * memory * (step if back else 1.0) * (back >= 0)
        weights = now, -now * link * (n > 0), then, -then * link * (back > 0)
        places, error = (n, n - 1, back, back - 1), 0.0
        count = (1 + (n > 0)) + (back >= 0) + (back > 0)
        for p in range(count):
            error += weights[p] * old[c, i, j, places[p]]
        total -= error * error / 2
        for p in range(count):
            band[c, part, places[p], width] -= weights[p] * error
            for q in range(p + 1):
                band[c, part, places[p], places[q] - places[p]] += weights[p] * weights[q]
    turns = max(0, nodes - period) if period else 0
    return total + nodes * math.log(unit) + (nodes - 1) * math.log(step) + turns * math.log(turn)


@routine
def _factorise(band: Tensor, c: int, part: int) -> float:
    """In place, with the diagonal inverted and the pull whitened. Gives the log of the normal's constant."""
    nodes, width, total = band.shape[2], band.shape[3] - 1, 0.0
    for n in range(nodes):
        pivot, pull, reach = band[c, part, n, 0], band[c, part, n, width], min(n + 1, width)
        for k in range(1, reach):
            pivot -= band[c, part, n - k, k] * band[c, part, n - k, k]
            pull -= band[c, part, n - k, k] * band[c, part, n - k, width]
        inverse = 1 / math.sqrt(pivot)
        if width == NEAR:
            band[c, part, n, 1] -= band[c, part, n - 1, 1] * band[c, part, n - 1, 2] if n else 0.0
            band[c, part, n, 1] *= inverse
            band[c, part, n, 2] *= inverse
        for q in range(1, width if width > NEAR else 0, LANES):
            column = band[c, part, n, q:width]
            for k in range(min(reach, width - q) - 1, 0, -1):  # the newest last, since it is still being stored
                column -= band[c, part, n - k, k + q : width] * band[c, part, n - k, k]
            band[c, part, n, q:width] = column * inverse
        band[c, part, n, 0], band[c, part, n, width] = inverse, pull * inverse
        total += math.log(inverse) + (pull * inverse) ** 2 / 2
    return total


@kernel
def _routines(
    c: int, _: int, part: int, first: int, last: int,
    path: Path, place: Tensor, old: Tensor, law: Seasonal, period: int, noise: Tensor, sum_space: Tensor,
    band_space: Tensor, out: Tensor, rise: Tensor,
) -> None:  # fmt: skip
    sums, band, subjects, nodes = doubles(sum_space), doubles(band_space), old.shape[1], old.shape[3]
    width = band.shape[3] - 1
    for curve in range(first, last):
        j, i, difference = curve // subjects, curve % subjects, 0.0
        _gather(sums, part, path, place, nodes, c, j, i)
        for option in range(2):
            for n in range(nodes):
                for k in range(width):
                    band[c, part, n, k] = sums[c, part, n, k] if k < NEAR else 0.0
                band[c, part, n, width] = sums[c, part, n, NEAR]
            variance, link, memory = law.variance[option, c, j, i], law.link[option, c, j], law.memory[option, c, j]
            evidence = _add_prior(band, part, old, 1.0 * variance, 1.0 * link, 1.0 * memory, period, c, j, i)
            difference = evidence + _factorise(band, c, part) - difference
            for n in range(nodes - 1, -1, -1):
                value = band[c, part, n, width] + noise[c, i, j, n]
                for k in range(min(width, nodes - n) - 1, 0, -1):
                    value -= band[c, part, n, k] * band[c, part, n + k, width]
                band[c, part, n, width] = value * band[c, part, n, 0]
                out[option, c, i, j, n] = old[c, i, j, n] + value * band[c, part, n, 0]
        rise[c, j, i] = difference


def draw_routines(
    path: Path, place: Tensor, old: Tensor, law: Seasonal, period: int, noise: Tensor
) -> tuple[Tensor, Tensor]:
    (chains, subjects, features, nodes), width = old.shape, max(NEAR, period + 2)
    tasks = grid(chains, 1, features * subjects, 16 * (40 * place.shape[1] + nodes * width * (16 + width / 4)), 1, 1)
    space = (
        torch.empty(chains, tasks.parts, *own, dtype=torch.long, device=old.device)
        for own in ((nodes + 1, NEAR + 1), (nodes, width + 1))
    )
    out, rise = old.new_empty(2, *old.shape), old.new_empty(chains, features, subjects)
    _routines(old.dtype, tasks, path, place, old, law, period, noise, *space, out, rise)
    return out, rise
