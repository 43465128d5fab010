"""The variances of a process: its profile in time, its kernel, its overall size and each curve's scale.

Every step conditions on the curves' levels and integrates the rough part out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Panel
from ....kernels.reference.curves import at_slots
from ....numerics.gaussian import add_diagonal, times_vector
from ....numerics.random import Random
from ....numerics.team import Team
from ...blocks import Block
from ..state import Local, Population, Process
from .covariance import Curves, kernel_parts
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

    curves: Curves
    level: Tensor  # (chain, feature, subject)
    values: Tensor  # (chain, feature, slot, subject)
    random: Random


def coverage(panel: Panel, features: int, size: int) -> Coverage:
    design = (at_slots(panel, panel.basis[1 : size + 1, None]) * panel.mask).flatten(2).movedim(0, 1)
    count, gram = panel.mask.sum((1, 2)).expand(features), (design @ design.mT).expand(features, -1, -1)
    return Coverage(panel.mask.new_full((), panel.mask.shape[-1]), count, gram)


def about_level(curves: Curves, residual: Tensor, random: Random) -> Residuals:
    return Residuals(curves, *curves.draw_level(residual, random), random)


def draw_latent(block: Block, local: Local, part: Residuals) -> tuple[Local, Residuals]:
    """The latent values that are known only to lie in an interval, and the residuals that follow."""
    assert block.limits is not None
    given = part.curves.covariance, part.values.detach(), local.latent, block.limits
    values, latent = kernels.draw_latent(*given, part.random.uniform(*local.latent.shape))
    values = values + (part.values - part.values.detach()) if part.values.requires_grad else values
    return local._replace(latent=latent), part._replace(values=values)


def profile_likelihood(part: Residuals, profile: Tensor) -> tuple[Tensor, Tensor]:
    """See `kernels.profile_likelihood`."""
    panel, law, covariance = part.curves
    return kernels.profile_likelihood(panel, law._replace(profile=profile), covariance, part.values)


def update_profile(
    process: Process, parts: Sequence[Residuals], seen: Coverage, team: Team, random: Random, climb: bool
) -> tuple[Tensor, list[Tensor]]:
    """A Metropolis step whose proposal is a damped Fisher-scoring step with matching noise; and the curves' squares.

    Far from the mode the way back is too unlikely for any step to be accepted, so early warm-up sets `climb`, which
    accepts every step that raises the density.
    """
    centre, precision = process.profile_population.centre, process.profile_population.variance.reciprocal()
    information = add_diagonal((0.5 * seen.profile_gram).expand(*process.profile.shape, -1), precision)
    rate = random.log_uniform(0.08, 0.8, *process.variance.shape, 1)
    spread = (rate * (2 - rate)).sqrt()

    def evaluate(profile: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The log density, the damped gradient and the squares."""
        found = team.map(lambda part: profile_likelihood(part, profile), parts)
        both, offset = team.sum([own[0] for own in found]), profile - centre
        pull = offset * precision
        density = torch.add(both[..., 0], (offset * pull).sum(-1), alpha=-0.5)
        return density, (both[..., 1:] - pull) * rate, [own[1] for own in found]

    old, drift, before = evaluate(process.profile)
    noise = random.normal(*drift.shape)
    move = kernels.draw_gaussian(information, drift, spread * noise)
    proposal = process.profile + move
    new, drift, after = evaluate(proposal)
    back, gain = (move + kernels.draw_gaussian(information, drift, None)) / spread, new - old
    ratio = torch.add(gain, (noise.square() - back * times_vector(information, back)).sum(-1), alpha=0.5)
    accepted = random.accept(torch.maximum(ratio, gain) if climb else ratio)[..., None]
    squares = [torch.where(accepted, *pair) for pair in zip(after, before, strict=True)]
    return torch.where(accepted, proposal, process.profile), squares


def update_profile_population(process: Process, prior: PopulationPrior, random: Random) -> Population:
    """The profile that features have in common, and one multiplier for how far they stray from it."""
    centre, variance = process.profile_population
    if process.profile.shape[1] > 1:
        mean, spread = centre_conditional(process.profile, variance, prior)
        centre = mean + spread.sqrt() * random.normal(*mean.shape)
    squares = ((process.profile - centre).square() / prior.scale).sum((1, 2), keepdim=True)
    multiplier = random.inverse_gamma(prior.shape + process.profile.shape[1:].numel() / 2, 1 + squares / 2)
    return Population(centre, multiplier * prior.scale)


def kernel_likelihood(part: Residuals, process: Process, proposal: Tensor) -> tuple[Tensor, Tensor]:
    """See `kernels.kernel_likelihood`. It takes the process's profile, and the proposed kernel."""
    (panel, law, covariance), (share, length) = part.curves, kernel_parts(proposal, process.least_share)
    law = law._replace(profile=process.profile, share=share, length=length)
    return kernels.kernel_likelihood(panel, law, covariance, part.values)


def scale_statistics(squares: Tensor, curves: Curves, pooled: bool) -> tuple[Tensor, Tensor]:
    """Whitened squares at scale one, (chain, feature, subject), and their counts; pooled, over all features."""
    squares, count = squares * curves.law.scale, curves.panel.mask.sum(1)
    if pooled and squares.shape[1] > 1:
        return squares.sum(1, keepdim=True), count.expand(squares.shape[1:]).sum(0, keepdim=True)
    return squares, count


def draw_scales(statistics: tuple[Tensor, Tensor], scales: Tensor, weights: Tensor, random: Random) -> Tensor:
    return kernels.draw_scales(*statistics, scales, weights, random.uniform(*statistics[0].shape))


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
    proposal = process.kernel + torch.stack([across.add(along, alpha=1.5), (0.5 * across).sub(along, alpha=1.5)], -1)
    found = team.map(lambda part: kernel_likelihood(part, process, proposal), parts)
    sums = team.sum(
        torch.stack([rise, part.level.square(), old, new]).sum(-1)
        for (rise, new), old, part in zip(found, before, parts, strict=True)
    )
    shape = prior.variance[0] + seen.observations / 2
    old_scale, new_scale = prior.variance[1] + sums[2:] * (process.variance / 2)
    ratio = (shape * (old_scale / new_scale).log()).sub(sums[0], alpha=0.5)
    ratio = ratio + log_density(proposal, process.population) - log_density(process.kernel, process.population)
    accepted = random.accept(ratio)
    variance = random.inverse_gamma(shape, torch.where(accepted, new_scale, old_scale))
    accepted, rescale = accepted[..., None], (process.variance / variance)[..., None]
    kernel = torch.where(accepted, proposal, process.kernel)

    # How much scales differ, with the scales summed out; then the scales.
    statistics = [
        scale_statistics(torch.where(accepted, new, old).mul_(rescale), part.curves, prior.pooled)
        for (_, new), old, part in zip(found, before, parts, strict=True)
    ]
    evidence = team.total(
        lambda own: kernels.scale_evidence(own[0], own[1], prior.scales, prior.scale_weights), statistics
    )
    weights = prior.scale_weights.index_select(0, random.choose(evidence))
    scales = team.map(lambda own, part: draw_scales(own, prior.scales, weights, part.random), statistics, parts)
    updated = Process(
        variance,
        kernel,
        process.least_share,
        update_population(kernel, process.population, prior.kernel, random),
        process.profile,
        process.profile_bound,
        update_profile_population(process, prior.profile, random),
        random.inverse_gamma(prior.level[0] + seen.subjects / 2, prior.level[1] + sums[1] / 2),
        weights,
    )
    return updated, scales
