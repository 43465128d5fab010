"""Mix the visit factors, and their loadings inversely, which leaves the fit to the data unchanged.

Each factor has its own correlation, so the mixture matters between visits, yet alternating draws hardly change it.
"""

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Rotations, Terms
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Curves

ROUNDS = 4


def factor_products(block: Block, shared: Shared, local: Local, own: Curves) -> Tensor:
    """(chain, f, g, h): factor g times the inverse covariance of factor f times factor h, summed over subjects."""
    products = kernels.feature_products(own.panel, own.covariance, local.factors, Terms(factors=local.factors), 0)
    products = products[..., :-1, :-1]
    for term in block.terms:
        products = term.add_factor_products(products, shared, local)
    return products


def rotate(shared: Shared, products: Tensor, visits: Tensor, random: Random) -> tuple[Shared, Tensor]:
    """Metropolis steps on random pairs. Returns the new loadings, and the matrix by which to multiply the factors.

    A proposal is the exponential of a matrix with a zero diagonal: it keeps volume, and its inverse is as likely.
    """
    chains, count = products.shape[:2]
    half, loadings = count // 2, fitted.factor_loadings(shared)
    centre, variance = (part[..., -count:].mT for part in shared.loading_population)  # (chain, factor, feature)
    gram = (loadings.mT @ loadings)[:, None] / variance[..., None]
    pull = centre.expand_as(loadings.mT) @ loadings / variance
    order, shape = random.uniform(ROUNDS, count).argsort(), (ROUNDS, chains, half)
    turn = random.normal(*shape) * random.log_uniform(0.02, 1.0, *shape)
    shear = random.normal(*shape) * (visits + 10).rsqrt()
    pairs = order[:, :half], order[:, half : 2 * half]
    proposals = Rotations(*pairs, shear + turn, shear - turn, random.uniform(*shape).log())
    forward, backward = kernels.rotate(products, gram, pull, shared.factors.variance.sqrt(), proposals)
    return shared._replace(loadings=torch.cat([shared.loadings[..., :-count], loadings @ backward.mT], -1)), forward


def rotate_factors(block: Block, local: Local, mixture: Tensor) -> Local:
    for term in block.terms:
        local = term.mix_factors(local, mixture)
    return local._replace(factors=fitted.mix(mixture, local.factors))
