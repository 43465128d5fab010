"""Hamiltonian Monte Carlo (Neal 2011), batched over chains. It never reads a value from the device."""

from collections.abc import Callable

import torch
from torch import Tensor

from .gaussian import cholesky, solve_lower

Density = Callable[[Tensor], tuple[Tensor, Tensor]]  # from (chain, parameter) to the log density and its gradient


def trajectory(
    density: Density,
    start: Tensor,
    first: tuple[Tensor, Tensor],
    mass: Tensor,
    momentum: Tensor,
    step: Tensor,
    leapfrogs: int,
) -> tuple[Tensor, Tensor]:
    """The proposal, and the log of its Metropolis ratio.

    `first` is the density at the start, `momentum` is standard normal, and `step` is (chain, 1).
    """
    identity = torch.eye(mass.shape[-1], dtype=mass.dtype, device=mass.device)
    whitening = solve_lower(cholesky(mass), identity) * step[..., None]
    position, (value, gradient) = start, first
    before, momentum = value - 0.5 * momentum.square().sum(1), momentum[:, None]
    for number in range(leapfrogs):
        momentum = torch.baddbmm(momentum, gradient[:, None], whitening.mT, alpha=1.0 if number else 0.5)
        position = torch.baddbmm(position[:, None], momentum, whitening)[:, 0]
        value, gradient = density(position)
    momentum = torch.baddbmm(momentum, gradient[:, None], whitening.mT, alpha=0.5)
    return position, (value - 0.5 * momentum.square().sum((1, 2)) - before).nan_to_num(-torch.inf)
