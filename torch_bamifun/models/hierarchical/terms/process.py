"""The variances of a process: its profile in time, its kernel, its overall size and each curve's scale.

Every step conditions on the curves' levels and integrates the rough part out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.elementary import LOG2_E
from ....numerics.gaussian import add_diagonal, cholesky, solve_lower, solve_upper
from ....numerics.markov import Filter
from ....numerics.random import Random
from ....numerics.team import Team
from ...blocks import Block, Panel
from ..state import Local, Population, Process, Shared
from . import fitted
from .covariance import Covariance, deviation_power, inverse_deviation, kernel_filter, kernel_parts, squash_profile
from .population import PopulationPrior, centre_conditional, log_density, update_population


class ProcessPrior(NamedTuple):
    variance: tuple[float, Tensor | float]  # shape and scale of an inverse gamma
    level: tuple[float, float]
    kernel: PopulationPrior
    profile: PopulationPrior  # its scale and mean variance fall with the frequency
    profile_bound: Tensor
    scales: Tensor  # the values that a curve's scale can take
    scale_weights: Tensor  # (mixture, scale): equally likely distributions over them
    pooled: bool  # whether a subject's curves share one scale


class Coverage(NamedTuple):
    """Fixed sums over everything that was observed."""

    subjects: Tensor
    observations: Tensor  # (feature,)
    profile_gram: Tensor  # (feature, function, function)


class Residuals(NamedTuple):
    """One block's curves about their low-rank terms and their levels."""

    panel: Panel
    values: Tensor
    level: Tensor
    filter: Filter
    scale: Tensor
    weights: Tensor
    random: Random


def coverage(panel: Panel, features: int, size: int) -> Coverage:
    design = (panel.design(size + 1)[0, ..., 1:] * panel.mask[..., None]).flatten(1, 2)
    count, gram = panel.mask.sum((1, 2)).expand(features), (design.mT @ design).expand(features, -1, -1)
    return Coverage(panel.mask.new_full((), panel.mask.shape[-1]), count, gram)


def about_level(
    panel: Panel, residual: Tensor, covariance: Covariance, scale: Tensor, weights: Tensor, random: Random
) -> Residuals:
    level = covariance.draw_level(residual, random)
    return Residuals(panel, residual - level, level, covariance.filter, scale, weights, random)


def cell_residuals(block: Block, shared: Shared, local: Local, covariance: Covariance, random: Random) -> Residuals:
    residual = fitted.residual(block, shared, local)
    return about_level(block.cells, residual, covariance, local.scale, local.weights, random)


def standardise(part: Residuals, process: Process) -> Tensor:
    return part.values * inverse_deviation(part.panel, process, part.scale)


def profile_likelihood(part: Residuals, process: Process) -> tuple[Tensor, Tensor, Tensor]:
    """The log likelihood of each feature's profile, its gradient, and each curve's whitened sum of squares."""
    panel = part.panel
    squashed = squash_profile(lambda profile: panel.curves(profile, 1), process)
    standard = deviation_power(squashed, process, -1).mul_(part.scale.rsqrt()[:, :, None]).mul_(part.values)
    terms = part.filter.solve(standard).mul_(standard)
    squares = terms.sum(2)
    value = -0.5 * squares.sum(-1) - process.profile_bound[:, None] * (squashed * panel.mask).sum((2, 3))
    slope = terms.sub_(panel.mask).mul_(torch.addcmul(squashed, squashed, squashed, value=-1)).flatten(2)
    design = panel.design(process.profile.shape[-1] + 1)[0, ..., 1:].flatten(1, 2)
    gradient = slope @ design[0] if len(design) == 1 else (slope.transpose(0, 1) @ design).transpose(0, 1)
    return value, 2 * gradient, squares


def update_profile(
    process: Process, parts: Sequence[Residuals], seen: Coverage, team: Team, random: Random, climb: bool
) -> tuple[Tensor, list[Tensor]]:
    """A Metropolis step whose proposal is a damped Fisher-scoring step with matching noise; and the curves' squares.

    Far from the mode the way back is too unlikely for any step to be accepted, so early warm-up sets `climb`, which
    accepts every step that raises the density.
    """
    prior = process.profile_population
    factor = cholesky(add_diagonal((0.5 * seen.profile_gram).expand(*process.profile.shape, -1), 1 / prior.variance))
    rate = random.log_uniform(0.08, 0.8, *process.variance.shape, 1)
    spread = (rate * (2 - rate)).sqrt()

    def evaluate(profile: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        found = team.map(lambda part: profile_likelihood(part, process._replace(profile=profile)), parts)
        value, gradient = team.sum([own[:2] for own in found])
        gradient = gradient - (profile - prior.centre) / prior.variance
        drift = rate * solve_lower(factor, gradient[..., None])[..., 0]
        return value + log_density(profile, prior), drift, [own[2] for own in found]

    old, drift, before = evaluate(process.profile)
    noise = random.normal(*drift.shape)
    move = drift + spread * noise
    proposal = process.profile + solve_upper(factor, move[..., None])[..., 0]
    new, back, after = evaluate(proposal)
    ratio = new - old + 0.5 * (noise.square() - ((move + back) / spread).square()).sum(-1)
    accepted = random.accept(torch.maximum(ratio, new - old) if climb else ratio)[..., None]
    squares = [torch.where(accepted, *pair) for pair in zip(after, before, strict=True)]
    return torch.where(accepted, proposal, process.profile), squares


def update_profile_population(process: Process, prior: PopulationPrior, random: Random) -> Population:
    """The profile that features have in common, and one multiplier for how far they stray from it."""
    centre, variance = process.profile_population
    if process.profile.shape[1] > 1:
        mean, spread = centre_conditional(process.profile, variance, prior)
        centre = mean + spread.sqrt() * random.normal(*mean.shape)
    squares = ((process.profile - centre).square() / prior.scale).sum((1, 2), keepdim=True)
    multiplier = random.inverse_gamma(prior.shape + process.profile[0].numel() / 2, 1 + squares / 2)
    return Population(centre, multiplier * prior.scale)


def kernel_statistics(part: Residuals, process: Process, proposal: Tensor) -> tuple[Tensor, Tensor]:
    """Under a proposed kernel: the rise in each feature's log determinant, and each curve's whitened squares."""
    proposed = process._replace(kernel=proposal)
    kalman = kernel_filter(part.panel, proposed, part.weights)
    by_share = (kernel_parts(proposed)[0] / kernel_parts(process)[0]).log()[..., 0, 0] * part.panel.mask.sum((1, 2))
    return (part.filter.kept / kalman.kept).log_().sum((2, 3)) + by_share, kalman.squares(standardise(part, process))


def scale_likelihood(squares: Tensor, count: Tensor, scales: Tensor, pooled: bool) -> Tensor:
    """(chain, scale, feature, subject), up to a factor for each curve, from whitened sums of squares at scale one."""
    if pooled:
        squares, count = squares.sum(1, keepdim=True), count.expand(squares.shape[1:]).sum(0)
    scales = scales[:, None, None]
    logs = (squares[:, None] * (-0.5 * LOG2_E / scales)).sub_(0.5 * scales.log2() * count)
    return logs.sub_(logs.amax(1, keepdim=True)).clamp_min_(-86).exp2_()


def draw_scales(likelihood: Tensor, weights: Tensor, scales: Tensor, random: Random) -> Tensor:
    cumulative = (likelihood * weights[..., None, None]).cumsum(1)
    threshold = cumulative[:, -1:] * random.uniform(*cumulative[:, -1:].shape)
    return scales[(cumulative[:, :-1] < threshold).sum(1)]


def update_process(
    process: Process,
    parts: Sequence[Residuals],
    seen: Coverage,
    prior: ProcessPrior,
    team: Team,
    random: Random,
    climb: bool = False,
) -> tuple[Process, list[Tensor]]:
    """The new process, and each block's new scales."""
    profile, before = update_profile(process, parts, seen, team, random, climb)
    process = process._replace(profile=profile)

    # A random walk for the kernel, with the variance integrated out. Steps of many sizes need no tuning.
    # The data fix the ratio of noise to short-range roughness best, so steps along that ridge are longer.
    step = random.log_uniform(2.0, 20.0, *process.variance.shape) * (seen.observations + 100).rsqrt()
    across, along = (step.clamp_min(0.1) if climb else step) * random.normal(2, *step.shape)
    proposal = process.kernel + torch.stack([across + 1.5 * along, 0.5 * across - 1.5 * along], -1)
    statistics = team.map(lambda part: kernel_statistics(part, process, proposal), parts)
    determinant, squares, levels = team.sum(
        [
            (rise, torch.stack([old.sum(-1), new.sum(-1)]), part.level.square().sum((2, 3)))
            for (rise, new), old, part in zip(statistics, before, parts, strict=True)
        ]
    )
    shape, scale = prior.variance[0] + seen.observations / 2, prior.variance[1] + squares * (process.variance / 2)
    ratio = shape * (scale[0] / scale[1]).log() - 0.5 * determinant
    ratio = ratio + log_density(proposal, process.population) - log_density(process.kernel, process.population)
    accepted = random.accept(ratio)
    kernel = torch.where(accepted[..., None], proposal, process.kernel)
    variance = random.inverse_gamma(shape, torch.where(accepted, scale[1], scale[0]))

    rescale = (process.variance / variance)[..., None]

    def by_scale(pair: tuple[Tensor, Tensor], old: Tensor, part: Residuals) -> Tensor:
        own = torch.where(accepted[..., None], pair[1], old).mul_(rescale).mul_(part.scale)
        return scale_likelihood(own, part.panel.mask.sum(1), prior.scales, prior.pooled)

    # How much scales differ, with the scales summed out; then the scales.
    likelihoods = team.map(by_scale, statistics, before, parts)
    evidence = team.total(lambda own: (prior.scale_weights @ own.flatten(2)).log().sum(-1), likelihoods)
    weights = prior.scale_weights.index_select(0, random.choose(evidence))
    scales = team.map(lambda own, part: draw_scales(own, weights, prior.scales, part.random), likelihoods, parts)
    updated = Process(
        variance,
        kernel,
        process.least_share,
        update_population(kernel, process.population, prior.kernel, random),
        process.profile,
        process.profile_bound,
        update_profile_population(process, prior.profile, random),
        random.inverse_gamma(prior.level[0] + seen.subjects / 2, prior.level[1] + levels / 2),
        weights,
    )
    return updated, scales
