"""Metropolis steps that are taken in turn, each seeing the one before."""

import torch
from torch import Tensor

from ..operands import SPECTRUM_STEPS, VARIANCE_FLOOR, WIDEST_SPECTRA, Chance, Rotations, Spectra
from .loops import slot_loop
from .variances import log_uniform


def spectrum_variance(spectrum: Tensor, log_frequency: Tensor) -> Tensor:
    """amplitude^2 / (1 + (frequency / cut-off)^steepness), (..., function), from the three logs (..., 3)."""
    amplitude, cutoff, steepness = spectrum[..., None].unbind(-2)
    roll_off = steepness.exp() * (cutoff - log_frequency)
    return (2 * amplitude).exp() * roll_off.clamp_min(-40).sigmoid() + VARIANCE_FLOOR


def move_spectra(
    splines: Spectra,
    precision: Tensor,
    linear: Tensor,
    point: Tensor,
    log_frequency: Tensor,
    floor: Tensor | None,
    chance: Chance,
) -> tuple[Tensor, Tensor]:
    """Rounds of Metropolis steps for each curve's spectrum and coefficients together; returns both.

    Given its coefficients a spectrum can hardly move, because those that the data do not inform are draws from it. So
    each coefficient is rescaled by the change in its conditional standard deviation: an informed one stays, and an
    uninformed one follows its prior. `precision` and `linear`, (chain, feature, ...), describe the log likelihood of a
    vector that is now at `point`, and whose first entries move with the coefficients. `floor`, (curve, function), is
    added to the prior variances.
    """
    coefficients, spectrum, centre, variance = splines
    shape, size = coefficients.shape[2:], coefficients.shape[2:].numel()
    gradient = (linear[..., :size] - (precision[..., :size, :] @ point[..., None])[..., 0]).unflatten(-1, shape)
    precision = precision[..., :size, :size]
    information = precision.diagonal(dim1=-2, dim2=-1).unflatten(-1, shape)
    sizes = log_uniform(SPECTRUM_STEPS, chance.uniform[..., :1])
    steps = sizes * variance.sqrt().clamp_max(WIDEST_SPECTRA) * chance.normal
    for step, threshold in zip(steps, chance.uniform[..., 1].log(), strict=True):
        proposal = spectrum + step
        old, new = spectrum_variance(spectrum, log_frequency), spectrum_variance(proposal, log_frequency)
        old, new = (old, new) if floor is None else (old + floor, new + floor)
        stretch = ((information + 1 / old) / (information + 1 / new)).sqrt()
        moved = coefficients * stretch
        change = moved - coefficients
        pushed = (precision.unflatten(-2, shape) * change[..., None]).sum(-2).unflatten(-1, shape)
        cross = (pushed * change[:, :, None]).sum(-1)  # (chain, feature, curve, curve)
        terms = stretch.log() - 0.5 * ((new / old).log() + moved.square() / new - coefficients.square() / old)
        margin = (terms + gradient * change).sum(-1) - (step * (spectrum + step / 2 - centre) / variance).sum(-1)
        accepted = accept_in_turn(margin - 0.5 * cross.diagonal(dim1=-2, dim2=-1) - threshold, cross)[..., None] > 0
        coefficients, spectrum = torch.where(accepted, moved, coefficients), torch.where(accepted, proposal, spectrum)
        gradient = gradient - torch.where(accepted[..., None], pushed, 0).sum(2)
    return coefficients, spectrum


@slot_loop
def accept_in_turn(margin: Tensor, cross: Tensor) -> Tensor:
    """One for each positive margin, (..., move), where an accepted move takes its row of `cross` from the rest."""
    decisions = []
    for number, row in enumerate(cross.unbind(-2)):
        decisions.append(margin[..., number : number + 1] > 0)
        margin = torch.where(decisions[-1], margin - row, margin)
    return torch.cat(decisions, -1).to(margin.dtype)


def mixture_entries(upper: Tensor, lower: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The diagonal, upper and lower entries of the exponential of [[0, upper ratio], [lower / ratio, 0]]."""
    product = upper * lower
    angle = product.abs().sqrt().clamp_min(1e-12)
    odd = torch.where(product < 0, angle.sin(), angle.sinh()) / angle
    return torch.where(product < 0, angle.cos(), angle.cosh()), upper * odd * ratio, lower * odd / ratio


@slot_loop
def rotate(products: Tensor, gram: Tensor, pull: Tensor, deviation: Tensor, proposals: Rotations) -> Tensor:
    """The accepted mixture M of the factors and the transpose of its inverse N, as (2, chain, factor, factor).

    Factor f's energy is m' products[f] m / 2 + n' gram[f] n / 2 - pull[f]' n, with m and n its rows of the two.
    `products` and `gram` are (chain, f, factor, factor). `deviation`, (chain, factor), is the unit of the proposals.
    """
    chains, count = deviation.shape
    identity = torch.eye(count, dtype=gram.dtype, device=gram.device)
    both, forms = identity.expand(2, chains, -1, -1), torch.stack([products, gram])

    def energy(rows: Tensor) -> Tensor:
        return 0.5 * (rows[..., None, :] @ forms @ rows[..., None]).sum((0, 3, 4)) - (pull * rows[1]).sum(-1)

    for one, other, upper, lower, threshold in zip(*proposals, strict=True):
        first, second = identity.index_select(0, one), identity.index_select(0, other)  # (pair, factor)
        even, above, below = mixture_entries(upper, lower, (deviation @ first.T) / (deviation @ second.T))
        diagonal = torch.diag_embed(1 + (even - 1) @ (first + second))
        off = first.T @ (above[..., None] * second) + second.T @ (below[..., None] * first)
        moved = torch.stack([diagonal + off, diagonal - off.mT]) @ both
        gain = (energy(both) - energy(moved)) @ (first + second).T
        accepted = ((threshold < gain).to(gain.dtype) @ (first + second)) > 0
        both = torch.where(accepted[..., None], moved, both)
    return both
