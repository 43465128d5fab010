"""The variances of a process: its profile in time, its kernel, its overall size and each curve's scale.

Every step conditions on the curves' levels and integrates the rough part out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.gaussian import add_diagonal, cholesky, solve_lower, solve_upper
from ...numerics.markov import Filter
from ...numerics.random import Random
from ..blocks import Panel
from ..state import Population, Process
from ..team import Team
from .covariance import Covariance, inverse_deviation, kernel_filter, variance_table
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


def standardise(part: Residuals, process: Process) -> Tensor:
    return part.values * inverse_deviation(part.panel, process, part.scale)


def profile_likelihood(part: Residuals, process: Process) -> tuple[Tensor, Tensor]:
    """The log likelihood of each feature's profile, and its gradient."""
    panel = part.panel
    logs = panel.lookup((variance_table(panel.basis, process) / process.variance[..., None]).log())
    standard = part.values * (-0.5 * logs).exp() * (part.scale * process.variance[..., None]).rsqrt()[:, :, None]
    whitened = part.filter.whiten(standard)
    value = -0.5 * torch.addcmul(whitened.square(), panel.mask, logs).sum((2, 3))
    room = 1 - (logs / process.profile_bound[:, None, None, None]).square()
    slope = (standard * part.filter.solve(whitened) - 1) * (0.5 * panel.mask) * room
    design = panel.design(process.profile.shape[-1] + 1)[0, ..., 1:].flatten(1, 2)
    if len(design) == 1:
        return value, slope.flatten(2) @ design[0]
    return value, (slope.flatten(2).transpose(0, 1) @ design).transpose(0, 1)


def update_profile(
    process: Process, parts: Sequence[Residuals], seen: Coverage, team: Team, random: Random, climb: bool
) -> Tensor:
    """A Metropolis step whose proposal is a damped Fisher-scoring step with matching noise.

    Far from the mode the way back is too unlikely for any step to be accepted, so early warm-up sets `climb`, which
    accepts every step that raises the density.
    """
    prior = process.profile_population
    factor = cholesky(add_diagonal((0.5 * seen.profile_gram).expand(*process.profile.shape, -1), 1 / prior.variance))
    rate = random.log_uniform(0.08, 0.8, *process.variance.shape, 1)
    spread = (rate * (2 - rate)).sqrt()

    def evaluate(profile: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = team.total(lambda part: profile_likelihood(part, process._replace(profile=profile)), parts)
        gradient = gradient - (profile - prior.centre) / prior.variance
        return value + log_density(profile, prior), rate * solve_lower(factor, gradient[..., None])[..., 0]

    old, drift = evaluate(process.profile)
    noise = random.normal(*drift.shape)
    move = drift + spread * noise
    proposal = process.profile + solve_upper(factor, move[..., None])[..., 0]
    new, back = evaluate(proposal)
    ratio = new - old + 0.5 * (noise.square() - ((move + back) / spread).square()).sum(-1)
    accepted = random.accept(torch.maximum(ratio, new - old) if climb else ratio)
    return torch.where(accepted[..., None], proposal, process.profile)


def update_profile_population(process: Process, prior: PopulationPrior, random: Random) -> Population:
    """The profile that features have in common, and one multiplier for how far they stray from it."""
    centre, variance = process.profile_population
    if process.profile.shape[1] > 1:
        mean, spread = centre_conditional(process.profile, variance, prior)
        centre = mean + spread.sqrt() * random.normal(*mean.shape)
    squares = ((process.profile - centre).square() / prior.scale).sum((1, 2), keepdim=True)
    multiplier = random.inverse_gamma(prior.shape + process.profile[0].numel() / 2, 1 + squares / 2)
    return Population(centre, multiplier * prior.scale)


def kernel_statistics(part: Residuals, proposal: Process) -> tuple[Tensor, Tensor]:
    """Each curve's log determinant and whitened sum of squares, under the present and the proposed kernel."""
    standard = standardise(part, proposal._replace(variance=torch.ones_like(proposal.variance)))
    filters = part.filter, kernel_filter(part.panel, proposal, part.weights)
    determinants = torch.stack([kalman.log_determinant(part.panel.mask) for kalman in filters])
    return determinants, torch.stack([kalman.whiten(standard).square().sum(2) for kalman in filters])


def scale_likelihood(squares: Tensor, count: Tensor, scales: Tensor, pooled: bool) -> Tensor:
    """(chain, scale, feature, subject), up to a factor for each curve, from whitened sums of squares at scale one."""
    if pooled:
        squares, count = squares.sum(1, keepdim=True), count.expand(squares.shape[1:]).sum(0)
    scales = scales[:, None, None]
    logs = torch.addcmul(-0.5 * scales.log() * count, squares[:, None], -0.5 / scales)
    return logs.sub_(logs.amax(1, keepdim=True)).clamp_min_(-60).exp_()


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
    process = process._replace(profile=update_profile(process, parts, seen, team, random, climb))

    # A random walk for the kernel, with the variance integrated out. Steps of many sizes need no tuning.
    # The data fix the ratio of noise to short-range roughness best, so steps along that ridge are longer.
    step = random.log_uniform(2.0, 20.0, *process.variance.shape) * (seen.observations + 100).rsqrt()
    across, along = (step.clamp_min(0.1) if climb else step) * random.normal(2, *step.shape)
    proposal = process.kernel + torch.stack([across + 1.5 * along, 0.5 * across - 1.5 * along], -1)
    statistics = team.map(lambda part: kernel_statistics(part, process._replace(kernel=proposal)), parts)
    determinant, squares, levels = team.total(
        lambda pair, part: (pair[0].sum(-1), pair[1].sum(-1), part.level.square().sum((2, 3))), statistics, parts
    )
    shape, scale = prior.variance[0] + seen.observations / 2, prior.variance[1] + squares / 2
    ratio = 0.5 * (determinant[0] - determinant[1]) + shape * (scale[0] / scale[1]).log()
    ratio = ratio + log_density(proposal, process.population) - log_density(process.kernel, process.population)
    accepted = random.accept(ratio)
    kernel = torch.where(accepted[..., None], proposal, process.kernel)
    variance = random.inverse_gamma(shape, torch.where(accepted, scale[1], scale[0]))

    def by_scale(pair: tuple[Tensor, Tensor], part: Residuals) -> Tensor:
        own = torch.where(accepted[..., None], pair[1][1], pair[1][0]) * part.scale / variance[..., None]
        return scale_likelihood(own, part.panel.mask.sum(1), prior.scales, prior.pooled)

    # How much scales differ, with the scales summed out; then the scales.
    likelihoods = team.map(by_scale, statistics, parts)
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
