"""Metropolis steps that are taken in turn, each seeing the one before."""

import torch
from torch import Tensor

from ..operands import VARIANCE_FLOOR, Rotations


def spectrum_variance(spectrum: Tensor, log_frequency: Tensor) -> Tensor:
    """amplitude^2 / (1 + (frequency / cut-off)^steepness), (..., function), from the three logs (..., 3)."""
    amplitude, cutoff, steepness = spectrum[..., None].unbind(-2)
    roll_off = steepness.exp() * (cutoff - log_frequency)
    return (2 * amplitude).exp() * roll_off.clamp_min(-40).sigmoid() + VARIANCE_FLOOR


def move_spectra(
    coefficients: Tensor,
    spectrum: Tensor,
    proposal: Tensor,
    margin: Tensor,
    precision: Tensor,
    gradient: Tensor,
    log_frequency: Tensor,
    floor: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Accept or reject each curve's proposed spectrum, with its coefficients rescaled to suit; return both.

    `coefficients` is (batch, curve, function), and `precision` and `gradient` describe their log likelihood,
    flattened. `margin`, (batch, curve), is the log ratio of the spectra's priors less the log of a uniform draw.
    `floor`, (curve, function), is added to the prior variances.
    """
    shape = coefficients.shape[1:]
    old, new = spectrum_variance(spectrum, log_frequency), spectrum_variance(proposal, log_frequency)
    old, new = (old, new) if floor is None else (old + floor, new + floor)
    information = precision.diagonal(dim1=-2, dim2=-1).unflatten(-1, shape)
    stretch = ((information + 1 / old) / (information + 1 / new)).sqrt()
    moved = coefficients * stretch
    change = moved - coefficients
    pushed = (precision.unflatten(-2, shape) * change[..., None]).sum(-2)
    cross = (pushed.unflatten(-1, shape) * change[:, None]).sum(-1)  # (batch, curve, curve)
    terms = stretch.log() - 0.5 * ((new / old).log() + moved.square() / new - coefficients.square() / old)
    margin = margin + (terms + gradient.unflatten(-1, shape) * change).sum(-1) - 0.5 * cross.diagonal(dim1=1, dim2=2)
    decisions = []
    for curve, row in enumerate(cross.unbind(1)):  # an accepted move changes the gradient of the rest
        decisions.append(margin[:, curve : curve + 1] > 0)
        margin = margin - row * decisions[-1]
    accepted = torch.cat(decisions, -1)[..., None]
    return torch.where(accepted, moved, coefficients), torch.where(accepted, proposal, spectrum)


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
        ratio, product = (deviation @ first.T) / (deviation @ second.T), upper * lower
        angle = product.abs().sqrt().clamp_min(1e-12)
        even = torch.where(product < 0, angle.cos(), angle.cosh())
        odd = torch.where(product < 0, angle.sin(), angle.sinh()) / angle
        diagonal = torch.diag_embed(1 + (even - 1) @ (first + second))
        above, below = (upper * odd * ratio)[..., None] * second, (lower * odd / ratio)[..., None] * first
        off = first.T @ above + second.T @ below
        moved = torch.stack([diagonal + off, diagonal - off.mT]) @ both
        gain = (energy(both) - energy(moved)) @ (first + second).T
        accepted = ((threshold < gain).to(gain.dtype) @ (first + second)) > 0
        both = torch.where(accepted[..., None], moved, both)
    return both
