"""Draws from many small Gaussians, each factorised in registers. The libraries take dozens of launches for it."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..reference.loops import REFERENCES
from .current import made_current

LARGEST = 64


@triton.jit(do_not_specialize=["count", "size"])
def gaussian(out, precision, linear, noise, count, size, WIDTH: tl.constexpr, LANES: tl.constexpr):
    lane, n = (tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES))[:, None], tl.arange(0, WIDTH)[None, :]
    at, on, columns = lane * size + n, (lane < count) & (n < size), n[:, None, :]
    matrix = tl.load(precision + at[:, :, None] * size + columns, on[:, :, None] & on[:, None, :], 0.0)
    matrix = tl.where((lane >= count)[:, :, None] & (n[:, :, None] == columns), 1.0, matrix)
    vector, k = tl.load(linear + at, on, 0.0), 0
    while k < size:  # column k becomes that of the Cholesky factor, and the forward solve goes along
        column = tl.sum(tl.where(columns == k, matrix, 0.0), 2)
        root = tl.sqrt(tl.sum(tl.where(n == k, column, 0.0), 1))[:, None]
        column, half = tl.where(n >= k, column / root, 0.0), tl.sum(tl.where(n == k, vector, 0.0), 1)[:, None] / root
        vector = tl.where(n == k, half, vector - column * half)
        matrix = tl.where(columns == k, column[:, :, None], matrix - column[:, :, None] * column[:, None, :])
        k += 1
    vector += tl.load(noise + at, on, 0.0)
    while k > 0:
        k -= 1
        column = tl.sum(tl.where(columns == k, matrix, 0.0), 2)
        rest = tl.sum(tl.where(n == k, vector, -column * vector), 1)
        vector = tl.where(n == k, (rest / tl.sum(tl.where(n == k, column, 0.0), 1))[:, None], vector)
    tl.store(out + at, vector, on)


def draw_gaussian(precision: Tensor, linear: Tensor, noise: Tensor | None) -> Tensor:
    if not 0 < (size := linear.shape[-1]) <= LARGEST or not linear.numel():
        return REFERENCES["draw_gaussian"](precision, linear, noise)
    vectors = torch.broadcast_tensors(linear, linear.new_zeros(()) if noise is None else noise, precision[..., 0])
    out, width = linear.new_empty(vectors[0].shape), triton.next_power_of_2(size)
    given = (own.contiguous() for own in (precision.expand(*out.shape, size), *vectors[:2]))
    count, lanes = out.numel() // size, max(1, min(32, 512 // width**2))
    with made_current(out.device):
        gaussian[(-(-count // lanes),)](out, *given, count, size, width, lanes, num_warps=max(1, width**2 // 1024))
    return out
