"""The loops of the reference that have these names, as one launch each."""

from typing import Any

import torch
from torch import Tensor

from ..operands import FARTHEST, Rotations
from ..reference.moves import mixture_entries
from . import programs
from .current import made_current

LANES = 128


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


def latent_changes(*operands: Tensor) -> Tensor:
    parts = torch.stack(torch.broadcast_tensors(*operands))
    return _launch(programs.latent_changes, torch.empty_like(parts[0]), parts, parts[0].numel(), FARTHEST=FARTHEST)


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
