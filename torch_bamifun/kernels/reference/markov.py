"""The recurrences of an exponential kernel plus white noise, along the slot axis of (..., slot, curve)."""

import math

import torch
from torch import Tensor

from ..operands import LEAST_EXPONENT

LOG2_E = math.log2(math.e)
LONG_SERIES = 150  # from here on, a step for each slot costs more in overhead than in arithmetic


def decay(gap: Tensor, length: Tensor) -> Tensor:
    """exp(-gap / length), but never quite zero."""
    return (gap * (-LOG2_E / length)).clamp_min_(LEAST_EXPONENT).exp2_()


def scan(values: Tensor, factors: Tensor, reverse: bool = False) -> Tensor:
    """The recurrence x[k] += factors[k] * x[k - 1], or x[k] += factors[k + 1] * x[k + 1]. It may overwrite `values`."""
    tracked = values.requires_grad
    if values.shape[-2] >= LONG_SERIES and not tracked:
        if reverse:
            return _scan_in_chunks(values.flip(-2), factors.flip(-2).roll(1, -2)).flip(-2)
        return _scan_in_chunks(values, factors)
    rows, links = list(values.unbind(-2)), factors.unbind(-2)
    for k in range(len(rows) - 1, 0, -1) if reverse else range(1, len(rows)):
        target, source = (k - 1, k) if reverse else (k, k - 1)
        if tracked:
            rows[target] = torch.addcmul(rows[target], links[k], rows[source])
        else:
            rows[target].addcmul_(links[k], rows[source])
    return torch.stack(rows, -2) if tracked else values


def _scan_in_chunks(values: Tensor, factors: Tensor) -> Tensor:
    """All chunks side by side from zero; then each takes in the end of the one before."""
    length = values.shape[-2]
    size = min(int(length**0.5), LONG_SERIES - 1)
    whole = length // size * size
    chunks, links = (part[..., :whole, :].unflatten(-2, (-1, size)) for part in (values, factors))
    scan(chunks, links)  # (..., chunk, slot, curve)
    # Products are taken in float64 and cut off, because denormal numbers are slow.
    reach = links.cumprod(-2, dtype=torch.float32 if links.is_mps else torch.float64)
    reach = reach.masked_fill_(reach.abs() < 1e-28, 0).to(values.dtype)
    pieces, weights = chunks.unbind(-3), reach.unbind(-3)
    for before, piece, weight in zip(pieces, pieces[1:], weights[1:], strict=False):
        piece.addcmul_(weight, before[..., -1:, :])
    scan(values[..., whole - 1 :, :], factors[..., whole - 1 :, :])
    return values


def fresh_variance(link: Tensor, signal: Tensor) -> Tensor:
    """The variance that a step adds to the state."""
    return torch.addcmul(signal, signal, link.square(), value=-1).clamp_min_(0)


def run_filter(link: Tensor, precision: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
    """The state's variance given earlier slots, and one minus the Kalman gain."""
    predicted = fresh_variance(link, signal)
    precision = precision.expand_as(predicted)
    rows, squares, precisions = predicted.unbind(-2), link.square().unbind(-2), precision.unbind(-2)
    one = link.new_ones(())
    for k in range(1, len(rows)):
        # Sums of positive terms only, so repeated times and float32 are safe.
        rows[k].addcdiv_(squares[k], torch.addcdiv(precisions[k - 1], one, rows[k - 1]))
    return predicted, torch.addcmul(one, precision, predicted).reciprocal_()


def innovations(values: Tensor, link: Tensor, kept: Tensor) -> Tensor:
    """Each value less its prediction from earlier slots."""
    values = torch.broadcast_tensors(values, link)[0]
    result = values.clone(memory_format=torch.contiguous_format)
    result[..., 1:, :].addcmul_(link[..., 1:, :], values[..., :-1, :], value=-1)
    return scan(result, kept.roll(1, -2).mul_(link))


def smooth(weighted: Tensor, link: Tensor, kept: Tensor) -> Tensor:
    """The inverse covariance times the values, from their innovations over the innovations' variances."""
    adjoint = scan(weighted, kept.roll(1, -2).mul_(link), reverse=True)
    result = adjoint.clone()
    result[..., :-1, :].addcmul_(link[..., 1:, :], adjoint[..., 1:, :], value=-1)
    return result
