"""An exponential kernel plus white noise, in time linear in the number of observations.

Arrays are (..., slot, curve). A curve's slots are in time order; an empty slot has zero precision. The covariance is

    K[k, l] = signal * exp(-|t_k - t_l| / length) + (k == l) / precision[k].
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .elementary import decay
from .random import Random

LONG_SERIES = 150  # from here on, a step for each slot costs more in overhead than in arithmetic


def scan(values: Tensor, factors: Tensor, dim: int, reverse: bool = False) -> Tensor:
    """The recurrence x[k] += factors[k] * x[k - 1], or x[k] += factors[k + 1] * x[k + 1]. It may overwrite `values`."""
    tracked = values.requires_grad
    if values.shape[dim] >= LONG_SERIES and not tracked:
        if reverse:
            return _scan_in_chunks(values.flip(dim), factors.flip(dim).roll(1, dim), dim).flip(dim)
        return _scan_in_chunks(values, factors, dim)
    rows, links = list(values.unbind(dim)), factors.unbind(dim)
    for k in range(len(rows) - 1, 0, -1) if reverse else range(1, len(rows)):
        target, source = (k - 1, k) if reverse else (k, k - 1)
        if tracked:
            rows[target] = torch.addcmul(rows[target], links[k], rows[source])
        else:
            rows[target].addcmul_(links[k], rows[source])
    return torch.stack(rows, dim) if tracked else values


def _scan_in_chunks(values: Tensor, factors: Tensor, dim: int) -> Tensor:
    """All chunks side by side from zero; then each takes in the end of the one before. `dim` is negative."""
    length = values.shape[dim]
    size = min(int(length**0.5), LONG_SERIES - 1)
    whole = length // size * size
    chunks, links = (part.narrow(dim, 0, whole).unflatten(dim, (-1, size)) for part in (values, factors))
    scan(chunks, links, dim)
    # Products are taken in float64 and cut off, because denormal numbers are slow.
    reach = links.cumprod(dim, dtype=torch.float32 if links.is_mps else torch.float64)
    reach = reach.masked_fill_(reach.abs() < 1e-28, 0).to(values.dtype)
    pieces, weights = chunks.unbind(dim - 1), reach.unbind(dim - 1)
    for before, piece, weight in zip(pieces, pieces[1:], weights[1:], strict=False):
        piece.addcmul_(weight, before.narrow(dim, size - 1, 1))
    rest = dim, whole - 1, length - whole + 1
    scan(values.narrow(*rest), factors.narrow(*rest), dim)
    return values


class Filter(NamedTuple):
    """The part of a Kalman filter that does not depend on the values."""

    signal: Tensor
    decay: Tensor  # correlation with the slot before
    predicted: Tensor  # variance of the state given earlier slots
    kept: Tensor  # one minus the Kalman gain; one in an empty slot
    carry: Tensor  # how much of the innovation before is carried into this one
    weight: Tensor  # one over the innovation's variance; zero in an empty slot

    def innovations(self, values: Tensor) -> Tensor:
        """Each value less its prediction from earlier slots."""
        if values.shape[-self.decay.ndim :] != self.decay.shape:
            values = torch.broadcast_tensors(values, self.decay)[0]
        result = values.clone(memory_format=torch.contiguous_format)
        result[..., 1:, :].addcmul_(self.decay[..., 1:, :], values[..., :-1, :], value=-1)
        return scan(result, self.carry, -2)

    def squares(self, values: Tensor) -> Tensor:
        """Each curve's values' K^-1 values."""
        return self.innovations(values).square().mul_(self.weight).sum(-2)

    def smooth(self, innovations: Tensor) -> Tensor:
        """K^-1 times the values that gave these innovations."""
        adjoint = scan(innovations * self.weight, self.carry, -2, reverse=True)
        result = adjoint.clone()
        result[..., :-1, :].addcmul_(self.decay[..., 1:, :], adjoint[..., 1:, :], value=-1)
        return result

    def solve(self, values: Tensor) -> Tensor:
        return self.smooth(self.innovations(values))

    def inverse(self) -> tuple[Tensor, Tensor, Tensor]:
        """K^-1 as (diagonal, start, end): for k < l, entry (k, l) is -start[k] carry[k + 2] ... carry[l] end[l]."""
        carry = self.carry[..., 1:, :]
        start = self.decay[..., 1:, :] - carry
        later = scan(self.weight.clone(), self.carry.square(), -2, reverse=True)[..., 1:, :] * start
        diagonal, end = self.weight.clone(), self.weight.clone()
        diagonal[..., :-1, :].addcmul_(start, later)
        end[..., :-1, :].addcmul_(carry, later, value=-1)
        return diagonal, start, end

    def column_steps(self, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Coefficients of this slot, the slot before and the result before, in the recurrence for W (scale * x).

        W'W is K^-1. Folding the root of `weight` in saves a pass over the columns. An empty slot must still pass its
        innovation on, so it is scaled to a size that no sum can see, and not to zero.
        """
        root = self.weight.sqrt().add_(1e-9)
        lagged = scale.roll(1, -2).mul_(self.decay).mul_(root)
        return scale * root, lagged, (self.carry * root).div_(root.roll(1, -2))

    def draw_state(self, values: Tensor, random: Random | None) -> Tensor:
        """A joint draw of the correlated part at every slot, or its mean: filter forwards, sample backwards."""
        mean, variance = (
            torch.addcmul(values, self.kept, self.innovations(values), value=-1),
            self.predicted * self.kept,
        )
        # The first slot's pull is zero and its freedom one, so rolling back leaves the last slot free.
        pull = variance.roll(1, -2).mul_(self.decay).div_(self.predicted)
        free = _fresh(self.decay.square(), self.signal).div_(self.predicted).roll(-1, -2)
        start = mean * free
        if random is not None:
            start = torch.addcdiv(start, random.normal(*mean.shape), variance.mul_(free).rsqrt_())
        return scan(start, pull, -2, reverse=True)


def whiten_columns(columns: Tensor, steps: Sequence[Tensor], dim: int) -> Tensor:
    """Apply `Filter.column_steps` to columns (the last axis) whose slots lie along `dim`, which is negative."""
    now, lagged, carried = (step[..., None] for step in steps)
    result = torch.mul(columns, now, out=now.new_empty(*steps[0].shape, columns.shape[-1]))
    rest = result.shape[dim] - 1
    result.narrow(dim, 1, rest).addcmul_(lagged.narrow(dim, 1, rest), columns.narrow(dim, 0, rest), value=-1)
    return scan(result, carried, dim)


def _fresh(square: Tensor, signal: Tensor) -> Tensor:
    """The variance that a step adds to the state, from its squared decay."""
    return torch.addcmul(signal, signal, square, value=-1).clamp_min_(0)


def build_filter(gap: Tensor, precision: Tensor, signal: Tensor, length: Tensor) -> Filter:
    """`gap` is the time since the slot before, and infinite in the first slot."""
    link = decay(gap, length)
    link[..., 0, :] = 0
    square = link.square()
    predicted = _fresh(square, signal)
    precision = precision.expand_as(predicted)
    rows, squares, precisions = predicted.unbind(-2), square.unbind(-2), precision.unbind(-2)
    one = link.new_ones(())
    for k in range(1, len(rows)):
        # Sums of positive terms only, so repeated times and float32 are safe.
        rows[k].addcdiv_(squares[k], torch.addcdiv(precisions[k - 1], one, rows[k - 1]))
    kept = torch.addcmul(one, precision, predicted).reciprocal_()
    return Filter(signal, link, predicted, kept, kept.roll(1, -2).mul_(link), precision * kept)
