"""Each feature's mean curve and loadings, b_j, about a CP decomposition over the feature modes:

    b_j ~ N(o_j + g_j C' k_j, D_j),

where k_j is row j of the Khatri-Rao product of one factor for each mode, and g and o align the features' scales. The
factors and C are drawn with b integrated out: where features have few values, b and they would pin each other down.
All is in float64, since D spans many orders of magnitude.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ....numerics import tensors
from ....numerics.gaussian import Gaussian, add_diagonal, cholesky, times_vector
from ....numerics.random import Random
from ..state import Population


def product(factors: Sequence[Tensor]) -> Tensor:
    """(chain, feature, rank)."""
    return reduce(tensors.khatri_rao, factors)


def about_centres(likelihood: Gaussian, variance: Tensor) -> tuple[Gaussian, Tensor]:
    """From that of b: the likelihood of its prior's centre; and the slope of b's conditional mean on that centre."""
    root = variance.sqrt()
    inverse = torch.cholesky_inverse(
        cholesky(add_diagonal(likelihood.precision * root[..., None] * root[..., None, :], 1.0))
    )
    slope = inverse * root[..., None] / root[..., None, :]
    precision = likelihood.precision @ slope
    return Gaussian((precision + precision.mT) / 2, times_vector(slope.mT, likelihood.linear)), slope


def with_free_level(likelihood: Gaussian, variance: Tensor) -> Gaussian:
    """With a normal of that variance, (chain, feature), added to the first coefficient and integrated out."""
    first = likelihood.precision[..., 0]
    gain = first * (variance / (1 + variance * first[..., 0]))[..., None]
    precision = likelihood.precision - gain[..., None] * first[..., None, :]
    return Gaussian(precision, likelihood.linear - gain * likelihood.linear[..., :1])


def draw_exceptions(
    likelihood: Gaussian, centre: Tensor, chance: float, variance: float, random: Random
) -> tuple[Tensor, Tensor]:
    """Whether each feature adds such a level to its centre; and the level, or zero."""
    precision = likelihood.precision[..., 0, 0] + 1 / variance
    pull = likelihood.linear[..., 0] - (likelihood.precision[..., 0] * centre).sum(-1)
    odds = math.log(chance / (1 - chance)) + (pull.square() / precision - (variance * precision).log()) / 2
    is_exception = random.uniform(*odds.shape) < odds.sigmoid()
    return is_exception, is_exception * (pull / precision + random.normal(*odds.shape) * precision.rsqrt())


def weights_conditional(likelihood: Gaussian, rows: Tensor, variance: Tensor) -> Gaussian:
    """Of C, flattened from (rank, column). `rows` is the product, and `variance`, like C, is the prior's."""
    rank, size = variance.shape[1:]
    gram = (rows[..., None] * rows[..., None, :]).flatten(2).mT @ likelihood.precision.flatten(2)
    gram = gram.view(-1, rank, rank, size, size).transpose(2, 3).reshape(-1, rank * size, rank * size)
    return Gaussian(gram, (rows.mT @ likelihood.linear).flatten(1)).with_prior(0.0, variance.flatten(1))


def factor_conditional(of_rows: Gaussian, factors: Sequence[Tensor], mode: int, prior: Population) -> Gaussian:
    """Of one mode's factor, (chain, level, rank), from the likelihood of each row of the product."""
    sizes, rank = [own.shape[1] for own in factors], factors[0].shape[2]
    others = product([torch.ones_like(own) if n == mode else own for n, own in enumerate(factors)])

    def by_level(values: Tensor) -> Tensor:
        return tensors.unfold(values.unflatten(1, sizes), mode).unflatten(2, (-1, values.shape[2])).sum(2)

    gram = by_level((of_rows.precision * others[..., None] * others[..., None, :]).flatten(2))
    return Gaussian(gram.unflatten(2, (rank, rank)), by_level(of_rows.linear * others)).with_prior(*prior)


def draw_scale(
    variances: Tensor, shape: float, least: Tensor | float, units: Tensor, choices: Tensor, random: Random
) -> Tensor:
    """Under v_j ~ IG(shape, least_j + b units_j), with b one of the `choices`: b units, as (chain, feature)."""
    scales = least + choices[:, None] * units
    logs = shape * scales.log().sum(1) - variances.reciprocal() @ scales.T
    return choices.index_select(0, random.choose(logs))[:, None] * units
