"""Principal components of the posterior curves: FPCA for a matrix, a CP decomposition for a tensor.

They are read off the curves, not off the sampler's own factors, so they do not depend on how the model happened to
divide the variation among its terms, and they mean the same for every method.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.observations import Observations
from ..models.fit import Fit
from ..numerics import splines, tensors
from ..numerics.random import Random
from ..numerics.team import Team
from .summaries import subject_blocks

DRAWS, AT_ONCE = 100, 8
MOST_TIMES = 150
MOST_CELLS = 600_000  # of one draw; past this a sample of subjects stands for all


@dataclass(frozen=True)
class Components:
    """curves - their mean = sum over r of scores[i, r] * loadings[j, r] * functions[r, t], and a remainder.

    Components are ordered by variance explained. Functions and loadings have mean square one over time, and the entry
    of largest size in each is positive. Each band is a pair (lower, upper).
    """

    time: np.ndarray
    functions: np.ndarray  # (component, time)
    function_band: tuple[np.ndarray, np.ndarray]
    loadings: np.ndarray  # (feature, component); ones for a matrix
    loading_band: tuple[np.ndarray, np.ndarray]
    scores: np.ndarray  # (subject, component)
    variance_explained: np.ndarray  # the share of the curves' variance that each adds to those before it
    variance_band: tuple[np.ndarray, np.ndarray]
    subjects: pd.Index
    features: pd.Index | None
    # By the name of each feature mode, (level, component). With several, `loadings` is their Khatri-Rao product.
    factors: dict[str, pd.DataFrame] = field(default_factory=dict)
    factor_bands: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def to_tensorly(self) -> Any:
        """A TensorLy CPTensor with the modes (subject, [feature modes,] time)."""
        middle = [own.to_numpy(copy=True) for own in self.factors.values()]
        return tensors.cp_tensor(np.ones(len(self.functions)), [self.scores, *middle, self.functions.T])


def _gram(first: Tensor, second: Tensor) -> Tensor:
    return (first.T @ first) * (second.T @ second)


def _solve(products: Tensor, gram: Tensor) -> Tensor:
    return products @ torch.linalg.pinv(gram + 1e-6 * gram.diagonal().diag(), hermitian=True)


def _unit(matrix: Tensor) -> Tensor:
    return matrix / matrix.norm(dim=0).clamp_min(1e-300)


def _sign(matrix: Tensor) -> Tensor:
    """Of each column's entry of largest size."""
    return matrix.gather(0, matrix.abs().argmax(0, keepdim=True)).sign()


def _scores(curves: Tensor, loadings: Tensor, functions: Tensor) -> Tensor:
    return _solve((curves @ functions * loadings).sum(1), _gram(loadings, functions))


def _product(factors: list[Tensor]) -> Tensor:
    return reduce(tensors.khatri_rao, [own[None] for own in factors])[0]


def _factors(loadings: Tensor, shape: tuple[int, ...]) -> list[Tensor]:
    """For each mode, the leading singular vector of each component's unfolding. Their product has its sign."""
    if len(shape) == 1:
        return [loadings]
    tables = loadings.T.unflatten(1, shape)
    found = [torch.linalg.svd(tensors.unfold(tables, n), full_matrices=False).U[..., 0].T for n in range(len(shape))]
    return [*found[:-1], found[-1] * (_product(found) * loadings).sum(0).sign()]


def _across_modes(products: Tensor, gram: Tensor, loadings: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A round of least squares for each mode's factor, from the normal equations of free loadings."""
    factors = _factors(loadings, shape)
    for mode in range(len(shape)) if len(shape) > 1 else ():
        others = _product([own for n, own in enumerate(factors) if n != mode])
        unfolded = tensors.unfold(products.T.unflatten(1, shape), mode)
        factors[mode] = _unit(_solve(torch.einsum("rlo,or->lr", unfolded, others), gram * (others.T @ others)))
    return _product(factors) if len(shape) > 1 else _unit(_solve(products, gram))


def _refine(
    curves: Tensor, loadings: Tensor, functions: Tensor, rounds: int, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """Alternating least squares, with a ridge that stops two components from growing to cancel each other."""
    for _ in range(rounds):
        ridge = 1e-3 * torch.eye(loadings.shape[1], dtype=curves.dtype)
        along = curves @ functions
        scores = (along * loadings).sum(1) @ torch.linalg.inv(_gram(loadings, functions) + ridge)
        loadings = _across_modes((along * scores[:, None]).sum(0), _gram(scores, functions), loadings, shape)
        products = curves.flatten(0, 1).T @ (scores[:, None] * loadings).flatten(0, 1)
        functions = _unit(_solve(products, _gram(scores, loadings)))
    return _scores(curves, loadings, functions), loadings, functions


def _principal(curves: Tensor, count: int) -> Tensor:
    flat = curves.flatten(0, 1)
    return torch.linalg.eigh(flat.T @ flat).eigenvectors.flip(1)[:, :count]


def _reference(curves: Tensor, count: int, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Loadings and functions of the posterior mean, largest first."""
    if curves.shape[1] == 1:
        return curves.new_ones(1, count), _principal(curves, count)
    rest, parts = curves, []
    for _ in range(count):  # a greedy start needs no random numbers
        function = _principal(rest, 1)
        loading = torch.linalg.svd((rest @ function)[..., 0], full_matrices=False).Vh[:1].T
        score, loading, function = _refine(rest, loading, function, 10, shape)
        rest = rest - (score * loading.T)[..., None] * function.T
        parts.append((loading, function))
    loadings, functions = (torch.cat(part, 1) for part in zip(*parts, strict=True))
    scores, loadings, functions = _refine(curves, loadings, functions, 60, shape)
    order = scores.norm(dim=0).argsort(descending=True)
    return loadings[:, order], functions[:, order]


def _align(curves: Tensor, loadings: Tensor, functions: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """One draw's components, matched with the reference's."""
    if curves.shape[1] > 1:
        _, own_loadings, own = _refine(curves, loadings, functions, 6, shape)
        return own_loadings * (own_loadings * loadings).sum(0).sign(), own * (own * functions).sum(0).sign()
    from scipy.optimize import linear_sum_assignment

    own = _principal(curves, 2 * functions.shape[1])
    own = own[:, linear_sum_assignment((functions.T @ own).abs().numpy(), maximize=True)[1]]
    return loadings, own * (own * functions).sum(0).sign()


def _added_variance(curves: Tensor, loadings: Tensor, functions: Tensor) -> Tensor:
    gram = _gram(loadings, functions) + 1e-9 * torch.eye(loadings.shape[1])
    products = (curves @ functions * loadings).sum(1)
    orthogonal = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, products.T, upper=False)
    return orthogonal.square().sum(1) / curves.square().sum().clamp_min(1e-300)


def find_components(
    fit: Fit, key: tuple[int, ...], scale: np.ndarray, given: Observations, count: int, level: float, team: Team
) -> Components:
    design, data, grid = fit.design, fit.design.data, given.grid
    distinct, shape = np.unique(grid, return_index=True)[1], given.full_shape[1:-1] or (1,)
    columns = distinct[np.unique(np.linspace(0, len(distinct) - 1, MOST_TIMES).round().astype(int))]
    rng, random = np.random.default_rng([*key, 6]), Random([*key, 6], design.device, design.dtype)
    most = max(50, MOST_CELLS // (len(scale) * len(columns)))
    sample = np.sort(rng.permutation(len(data.subjects))[:most])
    count = max(1, min(count, len(columns) * min(2, len(scale)), len(sample) - 1))
    # Each time counts for the stretch that it stands for. The ends reach half a step out, so an even grid is uniform.
    widths = splines.trapezoid_weights(grid[columns]) if len(columns) > 1 else np.ones(1)
    widths[[0, -1]] += np.diff(grid[columns]).min(initial=np.ptp(grid)) / 2
    roots = torch.from_numpy(np.sqrt(widths / widths.mean()))
    units = torch.from_numpy(scale / scale.max())[:, None] * roots

    def arrange(values: Tensor) -> Tensor:
        """(feature, time, subject) as (subject, feature, time), in the features' own units."""
        return values[: len(scale)].permute(2, 0, 1).contiguous().cpu().double() * units

    def mean_curves(subjects: np.ndarray) -> Tensor:
        cells = fit.cells(subjects, columns)
        return arrange(
            torch.stack([cells(index, None).mean("curve") for index in fit.spread(24).reshape(2, -1)]).mean(0)
        )

    def centred(curves: Tensor, subjects: np.ndarray, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Also the mean. A cell that does not exist counts for nothing."""
        exists = torch.from_numpy(~given.ended(subjects)[:, None, columns])
        centre = (curves * exists * weights).sum(0) / (exists * weights).sum(0).clamp_min(1e-300)
        return (curves - centre) * exists, centre

    mean, centre = centred(mean_curves(sample), sample, torch.ones(1, 1, 1, dtype=torch.float64, device="cpu"))
    loadings, functions = _reference(mean, count, shape)
    for factor in (loadings, functions):
        factor *= _sign(factor)
    cells, drawn = fit.cells(sample, columns), []
    batches = np.array_split(fit.spread(DRAWS), -(-DRAWS // AT_ONCE))
    for curves in (arrange(own) for index in batches for own in cells(index, random).draw("curve", random).unbind(-1)):
        # Bayesian-bootstrap weights make the bands speak of the population, not only of these subjects.
        weights = torch.tensor(rng.dirichlet(np.ones(len(sample))))[:, None, None]
        curves = centred(curves, sample, weights)[0] * weights.sqrt()
        own = _align(curves, loadings, functions, shape)
        drawn.append((*own, _added_variance(curves, *own)))
    by_loading, by_function, by_share = (torch.stack(part) for part in zip(*drawn, strict=True))
    order = by_share.mean(0).argsort(descending=True)
    by_loading, by_function = by_loading * len(scale) ** 0.5, by_function * len(columns) ** 0.5
    loadings, functions = (_unit(part.mean(0))[:, order] * part.shape[1] ** 0.5 for part in (by_loading, by_function))
    loadings = _product(_factors(loadings, shape)) * (len(scale) ** 0.5 if given.modes else 1)
    signs = _sign(loadings), _sign(functions / roots[:, None])
    loadings, functions = loadings * signs[0], functions * signs[1]

    def scores_of(subjects: np.ndarray) -> Tensor:
        exists = torch.from_numpy(~given.ended(subjects)[:, None, columns])
        return _scores((mean_curves(subjects) - centre) * exists, loadings, functions)

    is_whole = len(sample) == len(data.subjects)
    scores = _scores(mean, loadings, functions) if is_whole else torch.cat(team.map(scores_of, subject_blocks(fit)))

    def band(draws: Tensor) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.quantile(draws.numpy(), [(1 - level) / 2, (1 + level) / 2], axis=0)
        return lower, upper

    factors, bands, by_loading = {}, {}, by_loading[..., order] * signs[0]
    if given.modes:
        middle, each = _factors(loadings, shape), [_factors(own, shape) for own in by_loading]
        for n, levels in enumerate(given.modes.levels):
            # The largest loading is positive, and is the product of each mode's largest entry.
            factor = middle[n] * _sign(middle[n]) * len(levels) ** 0.5
            draws = torch.stack([parts[n] for parts in each]) * len(levels) ** 0.5
            factors[str(levels.name)] = pd.DataFrame(factor.numpy(), levels)
            bands[str(levels.name)] = band(draws * (draws * factor).sum(1, keepdim=True).sign())
    elif given.features is not None:
        factors["feature"], bands["feature"] = pd.DataFrame(loadings.numpy(), given.features), band(by_loading)

    return Components(
        grid[columns],
        (functions.T / roots).numpy(),
        band((by_function[..., order] * signs[1]).mT / roots),
        loadings.numpy(),
        band(by_loading),
        scores.numpy() * scale.max(),
        by_share.mean(0)[order].numpy(),
        band(by_share[:, order]),
        data.subjects,
        given.modes.index if given.modes else data.features,
        factors,
        bands,
    )
