"""Mix the visit factors, and their loadings inversely, which leaves the fit to the data unchanged.

Each factor has its own kernel, so the mixture matters between visits, yet alternating draws hardly change it.
"""

import torch
from torch import Tensor

from ....numerics.random import Random
from ..state import Local, Shared
from . import fitted
from .covariance import Covariance
from .features import column_products

ROUNDS = 4


def factor_products(local: Local, covariance: Covariance) -> Tensor:
    """(chain, f, g, h): factor g times the inverse covariance of factor f times factor h, summed over subjects."""
    return column_products(local.factors.permute(0, 2, 3, 1)[:, None], covariance)


def rotate(shared: Shared, products: Tensor, visits: Tensor, random: Random) -> tuple[Shared, Tensor]:
    """Metropolis steps on random pairs. Returns the new loadings, and the matrix by which to multiply the factors.

    A proposal is the exponential of a matrix with a zero diagonal: it keeps volume, and its inverse is as likely.
    """
    chains, count = products.shape[:2]
    half = count // 2
    loadings = fitted.factor_loadings(shared)
    centre, variance = (part[:, 0, -count:] for part in shared.loading_population)
    deviation = shared.factors.variance.sqrt()
    gram, sums = loadings.mT @ loadings, loadings.sum(1)
    identity = torch.eye(count, dtype=gram.dtype, device=gram.device)
    forward = backward = identity.expand(chains, -1, -1)

    def energy(rows: Tensor, columns: Tensor) -> Tensor:
        own = (rows[:, :, None] @ products @ rows[..., None])[..., 0, 0]
        prior = (columns * (gram @ columns)).sum(1) - 2 * centre * (sums[:, None] @ columns)[:, 0]
        return 0.5 * (own + prior / variance)

    for _ in range(ROUNDS):
        order = identity.index_select(0, random.uniform(count).argsort())
        first, second = order[:half], order[half : 2 * half]
        turn, shear = random.normal(2, chains, half)
        turn, shear = turn * random.log_uniform(0.02, 1.0, chains, half), shear * (visits + 10).rsqrt()
        upper, lower = shear + turn, shear - turn
        ratio = (deviation @ first.T) / (deviation @ second.T)
        product = upper * lower
        angle = product.abs().sqrt().clamp_min(1e-12)
        even = torch.where(product < 0, angle.cos(), angle.cosh())
        odd = torch.where(product < 0, angle.sin(), angle.sinh()) / angle
        diagonal = torch.diag_embed(1 + (even - 1) @ (first + second))
        off = first.T @ ((upper * odd * ratio)[..., None] * second) + second.T @ (
            (lower * odd / ratio)[..., None] * first
        )
        rows, columns = (diagonal + off) @ forward, backward @ (diagonal - off)
        gain = (energy(forward, backward) - energy(rows, columns)) @ (first + second).T
        accepted = (random.accept(gain).to(gain.dtype) @ (first + second)) > 0
        forward, backward = (
            torch.where(accepted[..., None], rows, forward),
            torch.where(accepted[:, None], columns, backward),
        )
    return shared._replace(loadings=torch.cat([shared.loadings[..., :-count], loadings @ backward], -1)), forward


def rotate_factors(local: Local, mixture: Tensor) -> Local:
    return local._replace(factors=fitted.mix(mixture, local.factors))
