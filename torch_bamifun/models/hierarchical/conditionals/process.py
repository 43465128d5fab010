"""The variances of a process: its profile in time, its correlation, its overall size and each curve's scale.

Every step conditions on the curves' levels and integrates the rough part out.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Chance, Panel, Variances
from ....kernels.reference import markov
from ....kernels.reference.curves import at_slots
from ....kernels.reference.variances import correlation_parts
from ....numerics.random import CommonRandom, Random
from ....numerics.replay import constant
from ....numerics.team import Team
from ...blocks import Block
from ..state import Local, Process
from .covariance import Curves
from .population import PopulationPrior, update_common_spread, update_population

PROFILE_SIZE = 12
CLIMBING_STEP = 0.1  # the least for a correlation in early warm-up
COMMON_STEPS = 0.1, 2.0  # see `shift_correlations`
COMMON_SCALES, SCALE_STEPS = 8, (0.01, 0.25)  # the points of a grid of logarithms, and the range of its step
SHORT_LENGTH, UNKNOWN_GAP = 1.2, -3.0  # logs: how far below the typical gap a length can be; a gap to start from


def profile_size(basis: int) -> int:
    """Without the constant; and without the last two functions, which no value informs if each time has one."""
    return max(1, min(PROFILE_SIZE, basis - 3))


class ProcessPrior(NamedTuple):
    variance: tuple[float, Tensor]  # shape and scale of an inverse gamma
    level: tuple[float, float]
    correlation: PopulationPrior
    profile: PopulationPrior  # its scale and mean variance fall with the frequency
    profile_bound: Tensor
    scales: Tensor  # the values that a curve's scale can take
    scale_weights: Tensor  # (mixture, scale): equally likely distributions over them
    pooled: bool  # whether a subject's curves share one scale
    shortness: float  # see `short_penalty`
    shifts: bool = False  # see `draw_common_scale`
    further: Sequence[Tensor] = ()  # (chain, feature): what this sweep adds to the scales of `variance` and `level`

    def start(self, chains: int, least_share: Tensor, variance: float, share: float) -> Process:
        count, size, full = len(least_share), len(self.profile.scale), self.scales.new_full
        population = self.correlation.start(chains, 1, 2)
        correlation = population.centre.repeat(1, count, 1)
        correlation[..., 0] = math.log(share / (1 - share))
        return Process(
            full((chains, count), variance),
            correlation,
            least_share.repeat(chains, 1),
            population,
            full((chains, count, size), 0.0),
            self.profile_bound.repeat(chains),
            self.profile.start(chains, 1, size),
            full((chains, count), 0.1 * variance),
            self.scale_weights[0].repeat(chains, 1),
        )


class Coverage(NamedTuple):
    """Fixed sums over everything that was observed."""

    subjects: Tensor
    observations: Tensor  # (feature,)
    profile_gram: Tensor  # (feature, function, function)
    gaps: Tensor  # (2, feature): the number of gaps between a curve's times, and the sum of their logs


class Residuals(NamedTuple):
    """One block's curves about their low-rank terms and their levels."""

    curves: Curves
    level: Tensor  # (chain, feature, subject)
    values: Tensor  # (chain, feature, slot, subject)
    random: Random


def coverage(panel: Panel, features: int, size: int) -> Coverage:
    design = (at_slots(panel, panel.basis[1 : size + 1, None]) * panel.mask).flatten(2).movedim(0, 1)
    count, gram = panel.mask.sum((1, 2)).expand(features), (design @ design.mT).expand(features, -1, -1)
    gap = panel.gap.nan_to_num(posinf=0)
    times = markov.scan(gap, torch.ones_like(gap)) + 1  # CUDA's cumsum of one long series adds in no fixed order
    before = (times * panel.mask).cummax(1).values[:, :-1]  # zero until something has been seen
    gap = (times[:, 1:] - before) * panel.mask[:, 1:] * (before > 0)
    gaps = torch.stack([(gap > 0).to(gap.dtype), gap.where(gap > 0, 1).log()]).sum((2, 3)).expand(2, features)
    return Coverage(panel.mask.new_full((), panel.mask.shape[-1]), count, gram, gaps)


def least_length(seen: Coverage) -> Tensor:
    """(feature,): the log of the shortest that has no penalty."""
    return (seen.gaps[1] + UNKNOWN_GAP) / (seen.gaps[0] + 1) - SHORT_LENGTH


def short_penalty(correlation: Tensor, seen: Coverage) -> Tensor:
    """The squared shortfall of the log length below the gaps. `shortness` times this is taken from twice the log prior.

    A rough part that fades between observations is white noise by another name. Chains would part between the two.
    """
    return (constant(least_length, seen) - correlation[..., 1]).relu_().square_()


def about_level(curves: Curves, residual: Tensor, random: Random) -> Residuals:
    return Residuals(curves, *curves.draw_level(residual, random), random)


def draw_latent(block: Block, local: Local, part: Residuals, reflection: float) -> tuple[Local, Residuals]:
    """The latent values that are known only to lie in an interval, and the residuals that follow."""
    assert block.limits is not None
    given = part.curves.covariance, part.values, local.latent, block.limits
    values, latent = kernels.draw_latent(*given, part.random.uniform(*local.latent.shape), reflection)
    return local._replace(latent=latent), part._replace(values=values)


def profile_likelihood(part: Residuals, profile: Tensor) -> tuple[Tensor, Tensor]:
    """See `kernels.profile_likelihood`."""
    panel, law, covariance = part.curves
    return kernels.profile_likelihood(panel, law._replace(profile=profile), covariance, part.values)


def correlation_likelihood(part: Residuals, profile: Tensor, share: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """See `kernels.correlation_likelihood`."""
    panel, law, covariance = part.curves
    law = law._replace(profile=profile, share=share, length=length)
    return kernels.correlation_likelihood(panel, law, covariance, part.values)


def shift_correlations(
    process: Process, parts: Sequence[Residuals], seen: Coverage, prior: ProcessPrior, team: Team, random: Random
) -> Process:
    """A random walk of all features' correlations together with their population's centre.

    Where the data say little of each, they and the centre hold each other in place. `parts` must have the newest law.
    """
    chains, centre = len(process.variance), process.population.centre
    change = random.normal(chains, 1, 2) * random.log_uniform(*COMMON_STEPS, chains, 1, 1)

    def deviance(change: Tensor | float) -> tuple[list[Tensor], Tensor]:
        """Twice the negative log likelihood of each curve, and that of the prior."""
        correlation = process.correlation + change
        given = process.profile, *correlation_parts(correlation, process.least_share)
        of_centre = ((centre + change - prior.correlation.mean).square() / prior.correlation.mean_variance).sum((1, 2))
        of_curves = team.map(lambda part: torch.add(*correlation_likelihood(part, *given)), parts)
        return of_curves, of_centre + prior.shortness * short_penalty(correlation, seen).sum(1)

    (old, before), (new, after) = deviance(0.0), deviance(change)
    rise = team.sum([(second - first).sum((1, 2)) for first, second in zip(old, new, strict=True)]) + after - before
    change = change * random.accept(-0.5 * rise)[:, None, None]
    population = process.population._replace(centre=centre + change)
    return process._replace(correlation=process.correlation + change, population=population)


def scale_statistics(squares: Tensor, curves: Curves, pooled: bool) -> tuple[Tensor, Tensor]:
    """Whitened squares at scale one, (chain, feature, subject), and their counts; pooled, over all features."""
    squares, count = squares * curves.law.scale, constant(curves.panel.mask.sum, 1)
    if pooled and squares.shape[1] > 1:
        return squares.sum(1, keepdim=True), constant(count.expand(squares.shape[1:]).sum, 0, keepdim=True)
    return squares, count


def draw_scales(statistics: tuple[Tensor, Tensor], scales: Tensor, weights: Tensor, random: Random) -> Tensor:
    return kernels.draw_scales(*statistics, scales, weights, random.uniform(*statistics[0].shape))


def _draw_smoothly(statistics: tuple[Tensor, Tensor], scales: Tensor, weights: Tensor, random: Random) -> Tensor:
    """Each scale's chance is spread over its step of the logarithm, so that a mean has no jumps, and has a gradient."""
    (squares, count), logs = statistics, scales.log()
    chances = (weights.log()[:, None, None] - 0.5 * (squares[..., None] / scales + count[..., None] * logs)).softmax(-1)
    passed = (random.uniform(*squares.shape)[..., None] - chances.cumsum(-1)) / chances.clamp_min(1e-12) + 1
    return (logs[0] + (logs[1] - logs[0]) * (passed.clamp(0, 1).sum(-1) - 0.5)).exp()


def redraw_scales(
    part: Residuals, process: Process, scales: Tensor, pooled: bool = True, factor: Tensor | float = 1.0
) -> Tensor:
    """Given the process, and a `factor` of each scale."""
    squares = profile_likelihood(part, process.profile)[1]
    squares, count = scale_statistics(squares, part.curves, pooled)
    draw = _draw_smoothly if isinstance(part.random, CommonRandom) else draw_scales
    return factor * draw((squares / factor, count), scales, process.scale_weights, part.random)


def draw_common_scale(
    variance: Tensor,
    weights: Tensor,
    statistics: list[tuple[Tensor, Tensor]],
    prior: ProcessPrior,
    team: Team,
    random: Random,
) -> Tensor:
    """(chain, 1): a multiple of all features' variances, with the subjects' scales summed out.

    Many values fix each subject's product of the two, so that neither could move given the other. This is a Gibbs step
    on a grid, in which the present point has a random place.
    """
    chains, scales = len(variance), prior.scales
    places = (
        constant(lambda: torch.arange(COMMON_SCALES).to(variance)) - (COMMON_SCALES * random.uniform(chains, 1)).floor()
    )
    logs = places * random.log_uniform(*SCALE_STEPS, chains, 1)

    def evidence(own: tuple[Tensor, Tensor]) -> Tensor:
        whole = logs[..., None, None] + scales.log()  # (chain, point, subject, scale)
        found = weights.log()[:, None, None] - 0.5 * (own[0][..., None] * (-whole).exp() + own[1][..., None] * whole)
        found = found.logsumexp(-1)
        return (found - found[:, :1]).sum(-1)

    rate = ((prior.variance[1] + (prior.further[0] if prior.further else 0)) / variance).sum(1, keepdim=True)
    density = team.total(evidence, statistics) - variance.shape[1] * prior.variance[0] * logs - rate * (-logs).exp()
    return logs.gather(1, random.choose(density)[:, None]).exp()


def update_process(
    process: Process,
    parts: Sequence[Residuals],
    seen: Coverage,
    prior: ProcessPrior,
    team: Team,
    random: Random,
    climb: bool = False,
    tilt: float = 0.0,
    multiply: Callable[[list[tuple[Tensor, Tensor]]], list[Tensor]] | None = None,
) -> tuple[Process, list[Tensor]]:
    """The new process, and each block's new scales. For `tilt`, see `rough.tilt_level_prior`.

    `multiply` draws a further factor of each scale, from the `scale_statistics` of the blocks.
    """
    own = Variances(*process[:3], *process.population, process.profile, *process.profile_population)
    size = process.variance.shape
    chance = Chance(random.normal(*size, 2 + own.profile.shape[-1]), random.uniform(*size, 4))

    def evaluate(profile: Tensor) -> tuple[Tensor, list[Tensor]]:
        found = team.map(lambda part: profile_likelihood(part, profile), parts)
        return team.sum([pair[0] for pair in found]), [pair[1] for pair in found]

    old, before = evaluate(process.profile)
    proposal, correlation, share, length = kernels.propose_variances(
        own, seen.profile_gram, old, seen.observations, chance, CLIMBING_STEP if climb else 0.0
    )
    new, after = evaluate(proposal)
    profile, accepted = kernels.judge_profiles(own, seen.profile_gram, old, proposal, new, chance, climb)
    accepted = accepted.bool()

    def by_curve(part: Residuals, before: Tensor, after: Tensor) -> Tensor:
        rise, squares = correlation_likelihood(part, profile, share, length)
        return torch.stack([rise, torch.where(accepted, after, before), squares, part.level.square()])

    found = team.map(by_curve, parts, before, after)
    sums = team.sum([each.sum(-1) for each in found])
    shape, level_shape = constant(
        lambda: (seen.observations / 2 + prior.variance[0], seen.subjects / 2 + prior.level[0])
    )
    sums[0].add_(short_penalty(torch.stack([own.correlation, correlation]), seen).diff(dim=0)[0], alpha=prior.shortness)
    if prior.further:  # as squares that were seen
        sums[1:3].add_(2 * prior.further[0] / process.variance)
        sums[3].add_(prior.further[1], alpha=2)
    given = sums[:3], shape, prior.variance[1], random.standard_gamma(shape, *size)
    correlation, variance, rescale = kernels.judge_correlations(own, correlation, *given, chance)

    # How much scales differ, with the scales summed out; then the scales.
    statistics = [
        scale_statistics((each[1:3] * rescale).sum(0), part.curves, prior.pooled)
        for each, part in zip(found, parts, strict=True)
    ]
    factors = multiply(statistics) if multiply else []
    statistics = [(own[0] / factor, own[1]) for own, factor in zip(statistics, factors, strict=False)] or statistics
    if prior.shifts and prior.pooled:
        multiple = draw_common_scale(variance, process.scale_weights, statistics, prior, team, random)
        variance, statistics = variance * multiple, [(own[0] / multiple[..., None], own[1]) for own in statistics]
    evidence = team.total(
        lambda own: kernels.scale_evidence(own[0], own[1], prior.scales, prior.scale_weights), statistics
    )
    weights = prior.scale_weights.index_select(0, random.choose(evidence))
    scales = team.map(lambda own, part: draw_scales(own, prior.scales, weights, part.random), statistics, parts)
    scales = [own * factor for own, factor in zip(scales, factors, strict=False)] or scales
    level_scale = sums[3].mul(0.5).add_(prior.level[1])
    if tilt:  # that factor is a gamma mixture of exp(-s / L), so s is drawn and adds to the scale
        level_scale += random.gamma(tilt, process.level_variance.reciprocal().add_(1))
    updated = Process(
        variance,
        correlation,
        process.least_share,
        update_population(correlation, process.population, prior.correlation, random),
        profile,
        process.profile_bound,
        update_common_spread(profile, process.profile_population, prior.profile, random),
        level_scale / random.standard_gamma(level_shape, *size),
        weights,
    )
    return updated, scales
