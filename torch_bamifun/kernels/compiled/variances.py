"""The small steps of a process's variances. Where there are lanes, j, they run along the features."""

import math

from torch import Tensor

from ..operands import FEW_VALUES, LARGEST_SHARE, PROFILE_RATES, WALK_STEPS, Chance, Hyperprior, Variances
from .elementary import exp
from .gaussian import eliminate, padded, substitute
from .launch import grid, kernel
from .memory import Real, Scratch, real
from .simd import LANES, Vector, at_least, helper, log, routine, sqrt, where

__all__ = ["draw_population", "judge_correlations", "judge_profiles", "propose_variances"]


@helper
def _log_uniform(limits: tuple[float, float], uniform: Vector) -> Vector:
    return limits[0] * exp(uniform * math.log(limits[1] / limits[0]))


@routine
def _drift(matrix: Scratch, row: int, own: Variances, profile: Tensor, likelihood: Tensor, c: int, j: slice) -> Vector:
    """The log density. Its gradient goes into that row."""
    density = likelihood[c, j, 0]
    for p in range(profile.shape[2]):
        offset = profile[c, j, p] - own.profile_centre[c, 0, p]
        density -= 0.5 * offset * offset / own.profile_variance[c, 0, p]
        matrix[row, p] = likelihood[c, j, p + 1] - offset / own.profile_variance[c, 0, p]
    return density


@routine
def _whiten(matrix: Scratch, rows: int, own: Variances, gram: Tensor, c: int, j: slice) -> None:
    """Factorise the information, and whiten that many rows below it."""
    size = own.profile.shape[2]
    for p in range(size):
        for q in range(p + 1):
            matrix[p, q] = 0.5 * gram[j, p, q]
        matrix[p, p] += 1 / own.profile_variance[c, 0, p]
    eliminate(matrix, size + rows, size)


@kernel
def _propose(
    c: int, _: int, __: int, first: int, last: int,
    own: Variances, gram: Tensor, likelihood: Tensor, counts: Tensor, chance: Chance, least: Real, profile: Tensor,
    walk: Tensor, share: Tensor, length: Tensor, matrix: Scratch,
) -> None:  # fmt: skip
    size = profile.shape[2]
    for start in range(first, last, LANES):
        j = slice(start, last)
        _drift(matrix, size, own, own.profile, likelihood, c, j)
        _whiten(matrix, 1, own, gram, c, j)
        rate = _log_uniform(PROFILE_RATES, chance.uniform[c, j, 0])
        for p in range(size):
            matrix[size, p] = rate * matrix[size, p] + sqrt(rate * (2.0 - rate)) * chance.normal[c, j, p + 2]
        substitute(matrix, size)
        for p in range(size):
            profile[c, j, p] = own.profile[c, j, p] + matrix[size, p]
        information = counts[j, 0] * counts[j, 0] / (counts[j, 0] + FEW_VALUES) + 10.0
        step = at_least(_log_uniform(WALK_STEPS, chance.uniform[c, j, 1]) / sqrt(information), real(least))
        across, along, floor = step * chance.normal[c, j, 0], 1.5 * step * chance.normal[c, j, 1], own.least_share[c, j]
        logit, logarithm = own.correlation[c, j, 0] + across + along, own.correlation[c, j, 1] + 0.5 * across - along
        walk[c, j, 0], walk[c, j, 1], length[c, j] = logit, logarithm, exp(logarithm)
        share[c, j] = floor + (LARGEST_SHARE - floor) / (1.0 + exp(0.0 - logit))


def propose_variances(
    own: Variances, gram: Tensor, likelihood: Tensor, counts: Tensor, chance: Chance, least_step: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    (chains, features, size), new = own.profile.shape, gram.new_empty
    out = new(chains, features, size), new(chains, features, 2), new(chains, features), new(chains, features)
    given = own, gram, likelihood, counts[:, None], chance, least_step
    _propose(gram.dtype, grid(chains, 1, features, 100), *given, *out, padded(size + 1))
    return out


@kernel
def _profiles(
    c: int, _: int, __: int, first: int, last: int,
    own: Variances, gram: Tensor, before: Tensor, proposal: Tensor, after: Tensor, chance: Chance, climb: int,
    profile: Tensor, taken: Tensor, matrix: Scratch,
) -> None:  # fmt: skip
    size = profile.shape[2]
    for start in range(first, last, LANES):
        j = slice(start, last)
        gain = _drift(matrix, size, own, proposal, after, c, j)
        gain -= _drift(matrix, size + 1, own, own.profile, before, c, j)
        _whiten(matrix, 2, own, gram, c, j)
        rate, ratio = _log_uniform(PROFILE_RATES, chance.uniform[c, j, 0]), gain
        for p in range(size):
            both = (matrix[size, p] + matrix[size + 1, p]) * sqrt(rate / (2.0 - rate))
            ratio -= both * (chance.normal[c, j, p + 2] + 0.5 * both)
        accepted = log(at_least(chance.uniform[c, j, 2], 1e-30)) < (at_least(ratio, gain) if climb else ratio)
        taken[c, j, 0] = where(accepted, 0.0 * rate + 1.0, 0.0)
        for p in range(size):
            profile[c, j, p] = where(accepted, proposal[c, j, p], own.profile[c, j, p])


def judge_profiles(
    own: Variances, gram: Tensor, before: Tensor, proposal: Tensor, after: Tensor, chance: Chance, climb: bool
) -> tuple[Tensor, Tensor]:
    chains, features, size = proposal.shape
    out = gram.new_empty(chains, features, size), gram.new_empty(chains, features, 1)
    given = own, gram, before, proposal, after, chance, climb
    _profiles(gram.dtype, grid(chains, 1, features, 100), *given, *out, padded(size + 2))
    return out


@kernel
def _correlations(
    c: int, _: int, __: int, first: int, last: int,
    own: Variances, proposal: Tensor, sums: Tensor, shape: Tensor, scale: Tensor, gamma: Tensor, chance: Chance,
    walk: Tensor, variance: Tensor, weights: Tensor,
) -> None:  # fmt: skip
    for j in range(first, last):
        half, cost = own.variance[c, j] / 2, sums[0, c, j]
        old, new = scale[j] + sums[1, c, j] * half, scale[j] + sums[2, c, j] * half
        for p in range(2):
            centre = own.correlation_centre[c, 0, p]
            rise = (proposal[c, j, p] - centre) ** 2 - (own.correlation[c, j, p] - centre) ** 2
            cost += rise / own.correlation_variance[c, 0, p]
        accepted = math.log(chance.uniform[c, j, 3]) < shape[j] * math.log(old / new) - 0.5 * cost
        variance[c, j] = (new if accepted else old) / gamma[c, j]
        for p in range(2):
            walk[c, j, p] = proposal[c, j, p] if accepted else own.correlation[c, j, p]
            weights[p, c, j] = own.variance[c, j] / variance[c, j] if p == accepted else 0


def judge_correlations(
    own: Variances, proposal: Tensor, sums: Tensor, shape: Tensor, scale: Tensor, gamma: Tensor, chance: Chance
) -> tuple[Tensor, Tensor, Tensor]:
    (chains, features), new = gamma.shape, gamma.new_empty
    out = new(chains, features, 2), new(chains, features), new(2, chains, features, 1)
    _correlations(gamma.dtype, grid(chains, 1, features, 20), own, proposal, sums, shape, scale, gamma, chance, *out)
    return out


@kernel
def _population(
    c: int, _: int, __: int, ___: int, parts: int,
    members: Tensor, old: Tensor, prior: Hyperprior, normal: Tensor, gamma: Tensor, centre: Tensor, variance: Tensor,
) -> None:  # fmt: skip
    count, every = members.shape[1], 0.0
    for p in range(parts):
        middle, squares = prior.mean[p], 0.0
        if normal.shape[0]:
            spread, pull = 1 / (count / old[c, 0, p] + 1 / prior.variance[p]), 0.0
            for j in range(count):
                pull += members[c, j, p]
            middle = (pull / old[c, 0, p] + middle / prior.variance[p]) * spread + math.sqrt(spread) * normal[c, 0, p]
        for j in range(count):
            squares += (members[c, j, p] - middle) ** 2
        centre[c, 0, p], variance[c, 0, p] = middle, (prior.scale[p] + squares / 2) / gamma[c, 0, p]
        every += squares / prior.scale[p]
    for p in range(parts if gamma.shape[2] == 1 else 0):
        variance[c, 0, p] = prior.scale[p] * (1 + every / 2) / gamma[c, 0, 0]


def draw_population(
    members: Tensor, variance: Tensor, prior: Hyperprior, normal: Tensor | None, gamma: Tensor
) -> tuple[Tensor, Tensor]:
    chains, count, parts = members.shape
    out = gamma.new_empty(chains, 1, parts), gamma.new_empty(chains, 1, parts)
    tasks = grid(chains, 1, parts, count, least=parts, unit=1)
    _population(gamma.dtype, tasks, members, variance, prior, normal, gamma, *out)
    return out
