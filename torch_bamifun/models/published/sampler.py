"""The published sampler (Algorithm 1 and Supplement S5), and BAMITA, its counterpart with no smoothness.

Both draw from the completed tensor, and then redraw its missing cells. Tensors are (chain, subject, feature, time).
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...numerics import layouts, splines, tensors
from ...numerics.gaussian import Gaussian, add_diagonal, cholesky, solve_lower, solve_upper
from ...numerics.layouts import Saved
from ...numerics.random import Random
from ...numerics.team import Team
from ...settings import PublishedPriors
from ..base import GibbsSampler

DIVERGED = 1e4  # a fit whose mean square is this many times the data's has run away


class Factors(NamedTuple):
    scores: Tensor  # V: (chain, subject, rank)
    loadings: Tensor  # W: (chain, feature, rank); ones for a matrix
    coefficients: Tensor  # B: (chain, rank, function); for BAMITA the functions are the time points
    noise: Tensor  # sigma^2: (chain,)
    smoothing: Tensor  # sigma_B^2: (chain,)


LAYOUT = Factors._make(
    [
        Saved("scores", "subject rank"),
        Saved("loadings", "feature rank"),
        Saved("coefficients", "rank function"),
        Saved("noise", ""),
        Saved("smoothing", ""),
    ]
)


class AugmentedState(NamedTuple):
    factors: Factors
    completed: Tensor


class RowConditional(NamedTuple):
    """Independent rows that share one precision."""

    precision: Tensor  # (chain, rank, rank)
    linear: Tensor  # (chain, row, rank)

    def draw(self, random: Random) -> Tensor:
        factor = cholesky(self.precision)
        half = solve_lower(factor, self.linear.mT)
        return solve_upper(factor, half + random.normal(*half.shape)).mT


def row_conditional(unfolded: Tensor, first: Tensor, second: Tensor, noise: Tensor, variance: float) -> RowConditional:
    """The rows of one mode's factor, given Z = first (Khatri-Rao) second. Z'Z is a Hadamard product."""
    noise = noise[:, None, None]
    gram = (first.mT @ first) * (second.mT @ second)
    return RowConditional(
        add_diagonal(gram / noise, 1 / variance), unfolded @ tensors.khatri_rao(first, second) / noise
    )


def coefficient_conditional(completed: Tensor, factors: Factors, basis: Tensor, penalty: Tensor) -> Gaussian:
    """Of Vec(B), with precision (Theta Theta') x (Z'Z) / sigma^2 + P x I / sigma_B^2 for Z = V (Khatri-Rao) W."""
    gram, linear = row_conditional(
        tensors.unfold(completed, 2), factors.scores, factors.loadings, factors.noise, np.inf
    )
    prior = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device) / factors.smoothing[:, None, None]
    precision = (basis.T @ basis)[:, None, :, None] * gram[:, None, :, None] + penalty[:, None, :, None] * prior[
        :, None, :, None
    ]
    return Gaussian(precision.flatten(3).flatten(1, 2), (basis.T @ linear).flatten(1))


def noise_conditional(completed: Tensor, fit: Tensor, prior: tuple[float, float]) -> tuple[float, Tensor]:
    """Shape and scale of the inverse gamma of sigma^2."""
    return completed[0].numel() / 2 + prior[0], (completed - fit).square_().sum((1, 2, 3)) / 2 + prior[1]


def smoothing_conditional(coefficients: Tensor, penalty: Tensor, prior: tuple[float, float]) -> tuple[float, Tensor]:
    """Shape and scale of the inverse gamma of sigma_B^2. The penalty has rank L - 2."""
    rank, size = coefficients.shape[1:]
    return (size - 2) * rank / 2 + prior[0], ((coefficients @ penalty) * coefficients).sum((1, 2)).clamp_min(
        0
    ) / 2 + prior[1]


def functions_of(factors: Factors, basis: Tensor | None) -> Tensor:
    """U: (chain, time, rank)."""
    return factors.coefficients.mT if basis is None else basis @ factors.coefficients.mT


def reconstruct(factors: Factors, basis: Tensor | None) -> Tensor:
    fit = (factors.scores[:, :, None] * factors.loadings[:, None]).flatten(1, 2) @ functions_of(factors, basis).mT
    return fit.unflatten(1, (factors.scores.shape[1], -1))


class AugmentedSampler(GibbsSampler[AugmentedState, None, Factors]):
    """What the two methods share. `values` is the centred tensor, NaN where missing."""

    advice = 'Try a smaller rank or another seed, or use method="hierarchical".'
    basis: Tensor | None = None

    def __init__(
        self,
        values: Tensor,
        rank: int,
        priors: PublishedPriors,
        *,
        chains: int,
        key: Sequence[int],
        initial: Sequence[np.ndarray] | None = None,
    ) -> None:
        super().__init__(chains, key, values.device, values.dtype, Team())
        self.rank, self.priors, self.initial = rank, priors, initial
        self.missing, self.values = values.isnan().to(values.dtype), values.nan_to_num()
        self.is_matrix = values.shape[1] == 1
        self.size = values.shape[-1]
        self.first_smoothing = 1.0

    @abstractmethod
    def draw_functions(self, completed: Tensor, factors: Factors) -> Factors: ...

    def start(self, tick: Callable[[], object]) -> tuple[AugmentedState, None]:
        """From the given scores, loadings and coefficients, or else from standard normal ones."""
        subjects, features, _ = self.values.shape
        chains, rank, normal = self.chains, self.rank, self.random.normal
        scores, loadings = normal(chains, subjects, rank), normal(chains, features, rank)
        coefficients = normal(chains, rank, self.size)
        if self.initial is not None:
            given = (torch.tensor(np.ascontiguousarray(part), dtype=self.dtype) for part in self.initial)
            scores, loadings, coefficients = (part.to(self.device).repeat(chains, 1, 1) for part in given)
        loadings = torch.ones_like(loadings) if self.is_matrix else loadings
        one = scores.new_ones(chains)
        factors = Factors(scores, loadings, coefficients, one, one * self.first_smoothing)
        return AugmentedState(factors, self.values + self.missing * reconstruct(factors, self.basis)), None

    def sweep(self, state: AugmentedState, plan: None = None, step: int = 0) -> AugmentedState:
        (factors, completed), priors, random = state, self.priors, self.random
        functions = functions_of(factors, self.basis)
        rows = row_conditional(
            tensors.unfold(completed, 0), factors.loadings, functions, factors.noise, priors.score_variance
        )
        factors = self.draw_functions(completed, factors._replace(scores=rows.draw(random)))
        if not self.is_matrix:
            unfolded, functions = tensors.unfold(completed, 1), functions_of(factors, self.basis)
            rows = row_conditional(unfolded, factors.scores, functions, factors.noise, priors.loading_variance)
            factors = factors._replace(loadings=rows.draw(random))
        fit = reconstruct(factors, self.basis)
        factors = factors._replace(noise=random.inverse_gamma(*noise_conditional(completed, fit, priors.noise)))
        factors = self.draw_smoothing(factors)
        fit.addcmul_(factors.noise.sqrt()[:, None, None, None], random.normal(*fit.shape))
        return AugmentedState(self.rescale(factors), torch.addcmul(self.values, self.missing, fit, out=fit))

    def draw_smoothing(self, factors: Factors) -> Factors:
        return factors

    def rescale(self, factors: Factors) -> Factors:
        """Unit-norm functions for a matrix; equal norms in the three modes for a tensor."""
        functions = functions_of(factors, self.basis)
        v, w, u = (part.norm(dim=1, keepdim=True) for part in (factors.scores, factors.loadings, functions))
        if self.is_matrix:
            return factors._replace(scores=factors.scores * u, coefficients=factors.coefficients / u.mT)
        norm = (v * w * u) ** (1 / 3)
        return factors._replace(
            scores=factors.scores * (norm / v),
            loadings=factors.loadings * (norm / w),
            coefficients=factors.coefficients * (norm / u).mT,
        )

    def keep(self, state: AugmentedState) -> Factors:
        return state.factors

    def watched(self, state: AugmentedState) -> Factors:
        return state.factors

    def pack(self, state: AugmentedState, plan: None, kept: Factors | None) -> tuple[Any, dict[str, Tensor]]:
        draws = {} if kept is None else layouts.pack(LAYOUT, kept, "kept.")
        return None, layouts.pack(LAYOUT, state.factors, "state.factors.") | {
            "state.completed": state.completed
        } | draws

    def unpack(self, plan: Any, tensors: Mapping[str, Tensor]) -> tuple[AugmentedState, None, Factors | None]:
        sizes = dict(zip(("subject", "feature", "time"), self.values.shape[-3:], strict=True))
        sizes |= {"rank": self.rank, "function": sizes["time"] if self.basis is None else self.basis.shape[1]}
        kept = layouts.unpack(LAYOUT, tensors, "kept.", dict(sizes)) if "kept.scores" in tensors else None
        sizes["chain"] = self.chains
        layouts.check_axes("state.completed", tensors["state.completed"], "chain subject feature time", sizes)
        state = AugmentedState(layouts.unpack(LAYOUT, tensors, "state.factors.", sizes), tensors["state.completed"])
        return state, None, kept

    def fault(self, state: AugmentedState) -> str | None:
        reference = float(self.values.square().sum() / (1 - self.missing).sum())
        size = float(state.completed.square().mean((1, 2, 3)).max())
        if size > DIVERGED * max(reference, 1.0):
            return f"a chain diverged: its imputations have mean square {size:.3g}, against {reference:.3g} observed"
        return None


class PublishedSampler(AugmentedSampler):
    def __init__(
        self,
        values: Tensor,
        rank: int,
        priors: PublishedPriors,
        *,
        chains: int,
        key: Sequence[int],
        times: np.ndarray,
        basis: splines.SplineBasis,
        smoothing: float | None,
        initial: Sequence[np.ndarray] | None = None,
    ) -> None:
        super().__init__(values, rank, priors, chains=chains, key=key, initial=initial)
        self.theta = self.basis = torch.tensor(basis(times), dtype=self.dtype).to(self.device)
        self.penalty = torch.tensor(splines.inner_products(basis.knots, 2), dtype=self.dtype).to(self.device)
        self.size, self.sampled, self.first_smoothing = basis.size, smoothing is None, smoothing or 1.0

    def draw_functions(self, completed: Tensor, factors: Factors) -> Factors:
        drawn = coefficient_conditional(completed, factors, self.theta, self.penalty).draw(self.random)
        return factors._replace(coefficients=drawn.unflatten(1, (self.size, self.rank)).mT)

    def draw_smoothing(self, factors: Factors) -> Factors:
        if not self.sampled:
            return factors
        conditional = smoothing_conditional(factors.coefficients, self.penalty, self.priors.smoothing)
        return factors._replace(smoothing=self.random.inverse_gamma(*conditional))


class BamitaSampler(AugmentedSampler):
    """Time is one more unordered mode, and the errors are independent (Jiang, Li and Lock 2025)."""

    def draw_functions(self, completed: Tensor, factors: Factors) -> Factors:
        unfolded = tensors.unfold(completed, 2)
        rows = row_conditional(unfolded, factors.scores, factors.loadings, factors.noise, self.priors.loading_variance)
        return factors._replace(coefficients=rows.draw(self.random).mT)
