"""An exponential kernel plus white noise, in time linear in the number of observations.

Arrays are (..., slot, curve). A curve's slots are in time order; an empty slot has zero precision. The covariance is

    K[k, l] = signal * exp(-|t_k - t_l| / length) + (k == l) / precision[k].
"""

from typing import NamedTuple

import torch
from torch import Tensor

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

    decay: Tensor  # correlation with the slot before
    fresh: Tensor  # variance that the step adds to the state
    predicted: Tensor  # variance of the state given earlier slots
    kept: Tensor  # one minus the Kalman gain
    carry: Tensor  # how much of the innovation before is carried into this one
    root: Tensor  # one over the innovation's standard deviation; zero in an empty slot

    def innovations(self, values: Tensor) -> Tensor:
        """Each value less its prediction from earlier slots."""
        result = torch.broadcast_tensors(values, self.decay)[0].clone(memory_format=torch.contiguous_format)
        result[..., 1:, :].addcmul_(self.decay[..., 1:, :], values[..., :-1, :], value=-1)
        return scan(result, self.carry, -2)

    def whiten(self, values: Tensor) -> Tensor:
        """W values, where W'W is the inverse of K."""
        return self.innovations(values) * self.root

    def column_steps(self, scale: Tensor) -> Tensor:
        """Coefficients of this slot, the slot before and the result before, in the recurrence for W (scale * x).

        Folding `root` in saves a pass over the columns. An empty slot must still pass its innovation on, so it is
        scaled to a size that no sum can see, and not to zero.
        """
        root = self.root + 1e-9
        lagged = -self.decay * scale.roll(1, -2) * root
        return torch.stack([scale * root, lagged, self.carry * root / root.roll(1, -2)])[..., None]

    def solve(self, whitened: Tensor) -> Tensor:
        """W' whitened: the inverse of K times the values that were whitened."""
        adjoint = scan(whitened * self.root, self.carry, -2, reverse=True)
        result = adjoint.clone()
        result[..., :-1, :].addcmul_(self.decay[..., 1:, :], adjoint[..., 1:, :], value=-1)
        return result

    def log_determinant(self, mask: Tensor) -> Tensor:
        """log |K| of each curve."""
        return -2 * (self.root + (1 - mask)).log().sum(-2)

    def filtered(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance of the state, given the slots up to and including its own."""
        return values - self.kept * self.innovations(values), self.predicted * self.kept

    def draw_state(self, values: Tensor, random: Random | None) -> Tensor:
        """A joint draw of the correlated part at every slot, or its mean: filter forwards, sample backwards."""
        mean, variance = self.filtered(values)
        ratio = variance.roll(1, -2) / self.predicted
        pull = ratio * self.decay  # zero in the first slot, so rolling it back leaves the last slot free
        free = (self.fresh / self.predicted).roll(-1, -2)
        start = mean * free
        if random is not None:
            start = start + (variance * free).sqrt() * random.normal(*mean.shape)
        return scan(start, pull, -2, reverse=True)


def whiten_columns(columns: Tensor, steps: Tensor) -> Tensor:
    """Apply `Filter.column_steps` to (..., slot, curve, column)."""
    now, lagged, carried = steps
    result = columns * now
    result[..., 1:, :, :].addcmul_(lagged[..., 1:, :, :], columns[..., :-1, :, :])
    return scan(result, carried, -3)


def build_filter(gap: Tensor, precision: Tensor, signal: Tensor, length: Tensor) -> Filter:
    """`gap` is the time since the slot before, and infinite in the first slot."""
    exponent = (gap / -length).clamp_min(-25.0)  # beyond this, products turn denormal and slow
    decay = exponent.exp()
    decay[..., 0, :] = 0
    square = decay.square()
    fresh = torch.expm1(2 * exponent) * -signal
    precision = precision.expand_as(fresh)
    predicted = fresh.clone()
    rows, squares, precisions = predicted.unbind(-2), square.unbind(-2), precision.unbind(-2)
    one = torch.ones_like(rows[0])
    for k in range(1, len(rows)):
        # Sums of positive terms only, so repeated times and float32 are safe.
        rows[k].addcdiv_(squares[k], torch.addcdiv(precisions[k - 1], one, rows[k - 1]))
    kept = (precision * predicted).add_(1).reciprocal_()
    return Filter(decay, fresh, predicted, kept, decay * kept.roll(1, -2), (precision * kept).sqrt_())
