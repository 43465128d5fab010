"""Seeded draws that leave torch's global generator alone."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .replay import constant

BULK = 6000  # numbers from which a kernel makes them faster than torch does


def _generator(device: torch.device) -> torch.Generator:
    return torch.Generator("cpu" if device.type == "meta" else device)


class Random:
    """One stream of draws, named by a tuple of integers. `subjects` says which axis, if any, runs over subjects."""

    def __init__(self, key: Sequence[int], device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self.generator = _generator(device)
        # torch keeps only 32 bits of a CPU seed, so hash the whole key down to them.
        self.generator.manual_seed(int(np.random.SeedSequence([len(key), *key]).generate_state(1)[0]))

    def _draw(self, shape: tuple[int, ...], normal: bool) -> Tensor:
        if (count := math.prod(shape)) >= BULK and self.device.type == "cpu":
            key = torch.randint(2**32, (2,), generator=self.generator, device=self.device)
            out = torch.empty(2, -(-count // 2), device=self.device, dtype=self.dtype)
            return kernels.fill_random(out, key, normal).view(-1)[:count].view(shape)
        if not normal:
            return torch.rand(shape, generator=self.generator, device=self.device, dtype=self.dtype)
        # Single-precision normals are five times as fast, and their resolution is far below Monte Carlo error.
        return torch.randn(shape, generator=self.generator, device=self.device, dtype=torch.float32).to(self.dtype)

    def normal(self, *shape: int, subjects: int | None = -1) -> Tensor:
        return self._draw(shape, True)

    def uniform(self, *shape: int, subjects: int | None = -1) -> Tensor:
        return self._draw(shape, False)

    def standard_gamma(self, shape: Tensor | float, *size: int) -> Tensor:
        if not isinstance(shape, Tensor):
            shape = constant(torch.full, size, shape, device=self.device, dtype=self.dtype)
        drawn = torch._standard_gamma(shape.expand(size), generator=self.generator)
        return drawn.clamp_min_(torch.finfo(self.dtype).tiny ** 0.5)

    def gamma(self, shape: Tensor | float, rate: Tensor) -> Tensor:
        """Gamma draws with mean shape / rate."""
        return self.standard_gamma(shape, *rate.shape) / rate

    def inverse_gamma(self, shape: Tensor | float, scale: Tensor) -> Tensor:
        return self.gamma(shape, scale).reciprocal()

    def accept(self, log_ratio: Tensor) -> Tensor:
        """Metropolis decisions; a NaN ratio is a rejection."""
        return self.uniform(*log_ratio.shape).log() < log_ratio

    def choose(self, log_weights: Tensor) -> Tensor:
        """Indices along the last axis, in proportion to the weights (the Gumbel trick)."""
        return (log_weights - (-self.uniform(*log_weights.shape).log()).log()).argmax(-1)

    def log_uniform(self, low: float, high: float, *shape: int) -> Tensor:
        logs = torch.empty(shape, device=self.device, dtype=self.dtype)
        return logs.uniform_(math.log2(low), math.log2(high), generator=self.generator).exp2_()


class CommonRandom(Random):
    """Every subject gets the same numbers, so that its result does not depend on the others. It serves means only."""

    def _common(self, draw: Callable[..., Tensor], shape: tuple[int, ...], subjects: int | None) -> Tensor:
        own = list(shape)
        if subjects is not None:
            own[subjects] = 1
        return draw(*own).expand(shape).contiguous()

    def normal(self, *shape: int, subjects: int | None = -1) -> Tensor:
        return self._common(super().normal, shape, subjects)

    def uniform(self, *shape: int, subjects: int | None = -1) -> Tensor:
        return self._common(super().uniform, shape, subjects)

    def standard_gamma(self, shape: Tensor | float, *size: int) -> Tensor:
        """The shapes that matter are the same within a chain; the others belong to empty slots."""
        if isinstance(shape, Tensor):
            shape = shape.amax(tuple(range(1, shape.ndim)), keepdim=True)
        return self._common(partial(super().standard_gamma, shape), size, -1)


class PairedRandom(CommonRandom):
    """For means and variances from few draws. Along the first axis, neighbours get opposite numbers.

    A linear model's pair then has exactly the posterior mean. Signs in place of normals have exactly their variance.
    """

    def _paired(self, *shape: int) -> Tensor:
        half = Random.uniform(self, -(-shape[0] // 2), *shape[1:])
        return torch.stack([half, 1 - half], 1).flatten(0, 1)[: shape[0]]

    def normal(self, *shape: int, subjects: int | None = -1) -> Tensor:
        return self._common(lambda *own: (self._paired(*own) - 0.5).sign(), shape, subjects)

    def uniform(self, *shape: int, subjects: int | None = -1) -> Tensor:
        return (
            super().uniform(*shape, subjects=None) if subjects is None else self._common(self._paired, shape, subjects)
        )


def noise(random: Random | None, *shape: int) -> Tensor | None:
    """Standard normals for a kernel, or None, which asks it for the conditional mean."""
    return None if random is None else random.normal(*shape)
