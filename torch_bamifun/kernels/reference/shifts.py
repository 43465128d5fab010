"""Exact moves along ridges on which the fit to the data does not change. `precision` is that of a normal prior."""

import torch
from torch import Tensor

from .gaussian import draw_gaussian


def _crossed(by_first: Tensor, by_second: Tensor) -> Tensor:
    """The precision of (a, b) that joins (..., a, b, b) within each a and (..., b, a, a) within each b."""
    *batch, first, second, _ = by_first.shape
    joint = by_first.new_zeros(*batch, first, second, first, second)
    joint.diagonal(dim1=-4, dim2=-2).copy_(by_first.movedim(-3, -1))
    joint.diagonal(dim1=-3, dim2=-1).add_(by_second.movedim(-3, -1))
    return joint.flatten(-2).flatten(-3, -2)


def shift_means(
    mean: Tensor, precision: Tensor, loadings: Tensor, functions: Tensor, gram: Tensor, products: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Move x' shift from standard normal scores v into the coefficients of the covariates x. Returns both.

    `mean` and `precision` are (chain, feature, covariate, function), `loadings` (chain, feature, component) and
    `functions` (chain, component, function). `gram` is the sum of x x', and `products` that of x v', which like the
    noise and the shift is (chain, feature, covariate, component). With one feature there, all share the scores.
    """
    curves = loadings[..., None] * functions[:, None]
    curvature = (curves[:, :, None] * precision[:, :, :, None]) @ curves[:, :, None].mT
    slope = (mean * precision) @ curves.mT
    if products.shape[1] == 1:
        curvature, slope = curvature.sum(1, keepdim=True), slope.sum(1, keepdim=True)
    joint = _crossed(curvature, gram[:, None, None])
    shift = draw_gaussian(joint, (products - slope).flatten(-2), noise.flatten(-2)).view_as(products)
    return mean + shift @ curves, shift


def shift_features(
    vector: Tensor, centre: Tensor, precision: Tensor, loadings: Tensor, products: Tensor, noise: Tensor, step: int
) -> tuple[Tensor, Tensor]:
    """Move a fitted part of each factor into the features' coefficients, `step` factors at a time. Returns both.

    The first three are (chain, feature, coefficient), and `loadings` is (chain, feature, factor). `products`, from
    `feature_products`, regresses each factor on the first columns. Noise and shift are (chain, factor, column).
    """
    count, size = noise.shape[1:]
    moved, centre, precision, shifts = vector[..., :size], centre[..., :size], precision[..., :size], []
    for start in range(0, count, step):
        own, some = loadings[..., start : start + step], products[:, start : start + step]
        joint = _crossed(some[..., :-1, :-1], torch.einsum("cjf,cjg,cjl->clfg", own, own, precision))
        linear = some[..., -1, :-1] - own.mT @ ((moved - centre) * precision)
        shifts.append(
            draw_gaussian(joint, linear.flatten(1), noise[:, start : start + step].flatten(1)).view_as(linear)
        )
        moved = torch.baddbmm(moved, own, shifts[-1])
    return torch.cat([moved, vector[..., size:]], -1), torch.cat(shifts, 1)
