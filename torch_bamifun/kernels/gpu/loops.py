"""The loops of the reference that have these names, as one launch each."""

import functools
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..operands import FARTHEST, ROOMY, Rotations
from ..reference.moves import mixture_entries
from . import programs
from .current import made_current

LANES = 128
DEGREES = {torch.float32: 11, torch.float64: 26}  # at which `mills_series` is exact to rounding


def _launch(program: Any, result: Tensor, *arguments: Any, **constants: Any) -> Tensor:
    if result.numel():
        count = result.numel() // result.shape[-2]
        with made_current(result.device):
            program[(-(-count // LANES),)](result, *arguments, count, *result.shape[-2:], **constants, LANES=LANES)
    return result


def scan(values: Tensor, factors: Tensor, reverse: bool = False) -> Tensor:
    factors = factors.expand(values.shape[-factors.dim() :]).contiguous()
    return _launch(programs.scan, values.contiguous(), factors, factors.numel(), REVERSE=reverse)


def predict_variances(fresh: Tensor, link: Tensor, precision: Tensor) -> Tensor:
    link, precision = (part.expand_as(fresh).contiguous() for part in (link, precision))
    return _launch(programs.predict_variances, fresh.contiguous(), link, precision)


@functools.cache
def mills_series(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Chebyshev coefficients of (x + c) times Mills' ratio, in z = (x - c) / (x + c).

    Triton's interpreter has no erfcx, and 1 - erf loses all of float32's digits by x = 5.
    """
    pivot = programs.PIVOT.value

    def scaled_ratio(z: np.ndarray) -> np.ndarray:
        x = pivot * (1 + z) / (1 - z)
        return (x + pivot) * scipy.special.erfcx(x / np.sqrt(2)) * np.sqrt(np.pi / 2)

    return torch.tensor(np.polynomial.chebyshev.chebinterpolate(scaled_ratio, DEGREES[dtype])).to(device, dtype)


def latent_changes(*operands: Tensor) -> Tensor:
    parts = torch.stack(torch.broadcast_tensors(*operands))
    series = mills_series(parts.device, parts.dtype)
    arguments = torch.empty_like(parts[0]), parts, series, parts[0].numel()
    return _launch(programs.latent_changes, *arguments, TERMS=len(series), FARTHEST=FARTHEST, ROOMY=ROOMY)


def accept_in_turn(margin: Tensor, cross: Tensor) -> Tensor:
    margins, rows = margin.flatten(0, -2).T.contiguous(), cross.flatten(0, -3).movedim(0, -1).contiguous()
    return _launch(programs.accept_in_turn, torch.empty_like(margins), margins, rows).T.reshape(margin.shape)


def rotate(products: Tensor, gram: Tensor, pull: Tensor, deviation: Tensor, proposals: Rotations) -> Tensor:
    (chains, count), (first, second) = deviation.shape, (part.flatten() for part in proposals[:2])
    upper, lower, threshold = (part.transpose(0, 1).flatten(1) for part in proposals[2:])
    entries = mixture_entries(upper, lower, deviation[:, first] / deviation[:, second])
    moves = torch.stack([first.expand_as(upper), second.expand_as(upper), *entries, threshold], -1)
    out, forms = deviation.new_empty(2, chains, count, count), (part.contiguous() for part in (products, gram, pull))
    with made_current(out.device):
        programs.rotate[(chains,)](out, *forms, moves, count, len(first), WIDTH=1 << (count - 1).bit_length())
    return out
