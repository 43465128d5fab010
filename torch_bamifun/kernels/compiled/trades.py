"""The factors' trade along a series, by one pass forwards and one back, in float64 and one subject at a time."""

import math
from typing import Any

import torch
from torch import Tensor

from ..operands import LEAST_INNOVATION, Path
from .launch import Strided, grid, kernel
from .memory import doubles
from .simd import helper, routine

__all__ = ["trade_paths"]


@helper
def innovation(path: Path, c: int, j: int, s: int, i: int) -> tuple[Any, Any, Any]:
    """See the reference's `innovations`."""
    link: Any = 1.0 * path.decay[c, j, s, i]
    last = max(s - 1, 0)
    root = 1.0 / math.sqrt(max(1.0 - link * link, LEAST_INNOVATION) * (1.0 - path.share[c, j]))
    now, before = (
        root * path.inverse_deviation[c, j, s, i],
        -root * link * path.inverse_deviation[c, j, last, i] * (s > 0),
    )
    found = now * path.values[c, j, s, i] + before * path.values[c, j, last, i]
    return found, now * path.moves[j, s, i], before * path.moves[j, last, i]


@routine
def _eliminate(work: Tensor, c: int, part: int, s: int, count: int, has_next: bool) -> None:
    """A visit's rows hold its diagonal block, its pull, and then the link from the next visit, which this updates."""
    for p in range(2 * count + 1):
        for q in range(min(p + 1, count)):
            value = work[c, part, s, p, q]
            for k in range(q):
                value -= work[c, part, s, p, k] * work[c, part, s, q, k]
            work[c, part, s, p, q] = 1.0 / math.sqrt(value) if p == q else value * work[c, part, s, q, q]
    for f in range(count if has_next else 0):
        for g in range(f + 2):
            row, total = count + 1 + g if g <= f else count, 0.0
            for k in range(count):
                total += work[c, part, s, count + 1 + f, k] * work[c, part, s, row, k]
            work[c, part, s + 1, f if g <= f else count, g if g <= f else f] -= total


@kernel
def _trade(
    c: int, _: int, part: int, first: int, last: int,
    cells: Path, own: Path, loadings: Strided, space: Tensor, out: Tensor,
) -> None:  # fmt: skip
    features, count, work = loadings.shape[1], loadings.shape[2], doubles(space)
    for i in range(first, last):
        visits = out.shape[2]
        while visits and not own.moves[0, visits - 1, i] > 0.0:
            visits -= 1
        for s in range(visits):
            back = max(s - 1, 0)
            for p in range(2 * count + 1):
                for q in range(count):
                    work[c, part, s, p, q] = 0.0
            for j in range(features):
                found, now, before = innovation(cells, c, j, s, i)
                found -= cells.noise[c, j, s, i]
                for f in range(count):
                    here, there = now * loadings[c, j, f], before * loadings[c, j, f]
                    work[c, part, s, count, f] += here * found
                    work[c, part, back, count, f] += there * found
                    for g in range(f + 1):
                        work[c, part, s, f, g] += here * now * loadings[c, j, g]
                        work[c, part, back, f, g] += there * before * loadings[c, j, g]
                        work[c, part, back, count + 1 + f, g] += here * before * loadings[c, j, g]
            for f in range(count):
                found, now, before = innovation(own, c, f, s, i)
                found -= own.noise[c, f, s, i]
                work[c, part, s, count, f] -= now * found
                work[c, part, back, count, f] -= before * found
                work[c, part, s, f, f] += now * now + 1.0 - own.moves[f, s, i]
                work[c, part, back, f, f] += before * before
                work[c, part, back, count + 1 + f, f] += now * before
                for g in range(f):
                    work[c, part, back, count + 1 + g, f] = work[c, part, back, count + 1 + f, g]
            if s:
                _eliminate(work, c, part, back, count, True)
        if visits:
            _eliminate(work, c, part, visits - 1, count, False)
        for s in range(visits - 1, -1, -1):
            for f in range(count - 1, -1, -1):
                value = work[c, part, s, count, f]
                for g in range(f + 1, count):
                    value -= work[c, part, s, g, f] * work[c, part, s, count, g]
                for g in range(count if s + 1 < visits else 0):
                    value -= work[c, part, s, count + 1 + g, f] * work[c, part, s + 1, count, g]
                out[c, f, s, i] = work[c, part, s, count, f] = value * work[c, part, s, f, f]


def trade_paths(cells: Path, own: Path, loadings: Tensor) -> Tensor:
    out, (chains, count, visits, subjects) = torch.zeros_like(own.decay), own.decay.shape
    tasks = grid(chains, 1, subjects, 16 * visits * count**2 * (loadings.shape[1] + count), 1, 1)
    space = torch.empty(chains, tasks.parts, visits, 2 * count + 1, count, dtype=torch.long, device=out.device)
    _trade(out.dtype, tasks, cells, own, loadings, space, out)
    return out
