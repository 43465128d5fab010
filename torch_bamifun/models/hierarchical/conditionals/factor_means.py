"""What all subjects share at a time belongs to the mean: m_j = (its own spline) + sum_f a_jf mu_f.

Without the factors' mean curves mu, a step in many features at once is cheaper to explain by every subject's factors
than by the features' means, whose amplitudes then shrink to nothing. The state holds the whole of m, and mu is drawn
afresh in each sweep. It is (chain, factor, function), with independent normal priors.
"""

import torch
from torch import Tensor

from .... import kernels
from ....numerics.gaussian import Gaussian, add_diagonal
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .smoothness import prior_variance

VARIANCE, CUTOFF = 1.0, 4.0  # of the smoothest coefficients; and the frequency from which they fall, as a step's do
NONE = 1e-6  # for the last two functions, which no value informs if there is one for each time


def prior(frequency: Tensor) -> Tensor:
    """(function,): the variances."""
    variance = VARIANCE / (1 + (frequency / CUTOFF).square())
    return torch.cat([variance[:-2], torch.full_like(variance[-2:], NONE)])


def conditional(shared: Shared, log_frequency: Tensor, floor: Tensor, variance: Tensor) -> Gaussian:
    """Given m and a, as (chain, function, factor). `floor` is that of the effects' prior.

    In float64: one feature whose own spline is very smooth can outweigh all others by more digits than float32 has.
    """
    size, loadings = shared.mean.coefficients.shape[-1], fitted.factor_loadings(shared).double()
    own_variance, variance = (
        prior_variance(shared.mean.spectrum[:, :, 0], log_frequency[:size], floor[:1, :size]),
        variance[:size],
    )
    weighted = loadings.mT[:, None] / own_variance.mT[:, :, None]  # (chain, function, factor, feature)
    linear = (weighted * shared.mean.coefficients[:, :, 0].mT[:, :, None]).sum(-1)
    return Gaussian(add_diagonal(weighted @ loadings[:, None], variance.reciprocal()[:, None]), linear)


def add_to_means(shared: Shared, means: Tensor) -> Shared:
    """m + a mu."""
    old = shared.mean.coefficients
    new = torch.baddbmm(old[:, :, 0], fitted.factor_loadings(shared), means)
    return shared._replace(mean=shared.mean._replace(coefficients=torch.cat([new[:, :, None], old[:, :, 1:]], 2)))


def add_to_factors(block: Block, local: Local, means: Tensor) -> Local:
    curves = kernels.at_visits(means, block.visits.basis)
    return local._replace(factors=torch.addcmul(local.factors, curves, block.visits.mask))


def draw_change(means: Tensor, products: Tensor, variance: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """What moves from the factors g into mu, given g + mu; and `shifts.factor_products` of what is left of g."""
    size = means.shape[-1]
    change = Gaussian(products[..., :size, :size], products[..., -1, :size]).with_prior(-means, variance).draw(random)
    last = products[..., -1:, :] - change[..., None, :] @ products[..., :size, :]
    return change, torch.cat([products[..., :-1, :], last], -2)
