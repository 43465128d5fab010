"""The recurrences of an exponential correlation plus white noise, along the slot axis of (..., slot, curve)."""

import math

import torch
from torch import Tensor

from ..operands import LEAST_EXPONENT
from .loops import slot_loop

LOG2_E = math.log2(math.e)
LONG_SERIES = 150  # from here on, a step for each slot costs more in overhead than in arithmetic


def decay(gap: Tensor, length: Tensor) -> Tensor:
    """exp(-gap / length), but never quite zero."""
    return (gap * (-LOG2_E / length)).clamp_min_(LEAST_EXPONENT).exp2_()


@slot_loop
def scan(values: Tensor, factors: Tensor, reverse: bool = False) -> Tensor:
    """The recurrence x[k] += factors[k] * x[k - 1], or x[k] += factors[k + 1] * x[k + 1]. It may overwrite `values`."""
    if values.shape[-2] >= LONG_SERIES and not values.requires_grad:
        if reverse:
            return _scan_in_chunks(values.flip(-2), factors.flip(-2).roll(1, -2)).flip(-2)
        return _scan_in_chunks(values, factors)
    return _scan_in_turn(values, factors, reverse)


def _scan_in_turn(values: Tensor, factors: Tensor, reverse: bool = False) -> Tensor:
    rows, links, tracked = list(values.unbind(-2)), factors.unbind(-2), values.requires_grad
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
    size = int(length**0.5)
    whole = length // size * size
    chunks, links = (part[..., :whole, :].unflatten(-2, (-1, size)) for part in (values, factors))
    _scan_in_turn(chunks, links)  # (..., chunk, slot, curve)
    # Products are taken in float64 and cut off, because denormal numbers are slow.
    reach = links.cumprod(-2, dtype=torch.float64)
    reach = reach.masked_fill_(reach.abs() < 1e-28, 0).to(values.dtype)
    pieces, weights = chunks.unbind(-3), reach.unbind(-3)
    for before, piece, weight in zip(pieces, pieces[1:], weights[1:], strict=False):
        piece.addcmul_(weight, before[..., -1:, :])
    _scan_in_turn(values[..., whole - 1 :, :], factors[..., whole - 1 :, :])
    return values


def fresh_variance(link: Tensor, signal: Tensor) -> Tensor:
    """The variance that a step adds to the state."""
    return torch.addcmul(signal, signal, link.square(), value=-1).clamp_min_(0)


@slot_loop
def predict_variances(fresh: Tensor, link: Tensor, precision: Tensor) -> Tensor:
    """Add to each slot's fresh variance what is left of the state's before it."""
    rows, squares, precisions = fresh.unbind(-2), link.square().unbind(-2), precision.expand_as(fresh).unbind(-2)
    one = link.new_ones(())
    for k in range(1, len(rows)):
        # Sums of positive terms only, so repeated times and float32 are safe.
        rows[k].addcdiv_(squares[k], torch.addcdiv(precisions[k - 1], one, rows[k - 1]))
    return fresh


def run_filter(link: Tensor, precision: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
    """The state's variance given earlier slots, and one minus the Kalman gain."""
    predicted = predict_variances(fresh_variance(link, signal), link, precision)
    return predicted, (precision * predicted).add_(1).reciprocal_()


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
