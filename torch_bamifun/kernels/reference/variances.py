"""The small steps between a process's passes over its curves, and the populations. Each feature is on its own."""

import torch
from torch import Tensor

from ..operands import FEW_VALUES, LARGEST_SHARE, PROFILE_RATES, WALK_STEPS, Chance, Hyperprior, Variances
from .gaussian import add_diagonal, cholesky, solve_lower, solve_upper


def correlation_parts(correlation: Tensor, least_share: Tensor) -> tuple[Tensor, Tensor]:
    """The noise's share of the variance, and the length scale, each (chain, feature)."""
    logit, length = correlation.unbind(-1)
    return least_share + (LARGEST_SHARE - least_share) * logit.sigmoid(), length.exp()


def log_uniform(limits: tuple[float, float], uniform: Tensor) -> Tensor:
    return limits[0] * (limits[1] / limits[0]) ** uniform


def _scoring(own: Variances, gram: Tensor, chance: Chance) -> tuple[Tensor, Tensor, Tensor]:
    """The Cholesky factor of the expected information, the step's damping, and its noise's deviation."""
    information = add_diagonal((0.5 * gram).expand(*own.profile.shape, -1), own.profile_variance.reciprocal())
    rate = log_uniform(PROFILE_RATES, chance.uniform[..., :1])
    return cholesky(information), rate, (rate * (2 - rate)).sqrt()


def _drift(own: Variances, factor: Tensor, profile: Tensor, likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """The log density, and its gradient whitened by the factor."""
    offset = profile - own.profile_centre
    pull = offset / own.profile_variance
    gradient = (likelihood[..., 1:] - pull)[..., None]
    return likelihood[..., 0] - 0.5 * (offset * pull).sum(-1), solve_lower(factor, gradient)[..., 0]


def propose_variances(
    own: Variances, gram: Tensor, likelihood: Tensor, counts: Tensor, chance: Chance, least_step: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A profile, and a correlation with its share and length. `likelihood` is from `profile_likelihood`.

    The profile takes a damped Fisher-scoring step with matching noise; `gram`, (feature, function, function), is that
    of its basis at the observations, which `counts` counts. The correlation takes a random walk, whose steps of many
    sizes need no tuning. The data fix the ratio of noise to short-range roughness best, so steps along that ridge are
    longer.
    """
    factor, rate, spread = _scoring(own, gram, chance)
    half = rate * _drift(own, factor, own.profile, likelihood)[1] + spread * chance.normal[..., 2:]
    step = (
        log_uniform(WALK_STEPS, chance.uniform[..., 1]) * (counts.square() / (counts + FEW_VALUES) + 10).rsqrt()
    ).clamp_min(least_step)
    across, along = step * chance.normal[..., 0], 1.5 * step * chance.normal[..., 1]
    correlation = own.correlation + torch.stack([across + along, 0.5 * across - along], -1)
    return (
        own.profile + solve_upper(factor, half[..., None])[..., 0],
        correlation,
        *correlation_parts(correlation, own.least_share),
    )


def judge_profiles(
    own: Variances, gram: Tensor, before: Tensor, proposal: Tensor, after: Tensor, chance: Chance, climb: bool
) -> tuple[Tensor, Tensor]:
    """The new profiles, and one where the proposal was accepted: (chain, feature, 1).

    `before` and `after` are the likelihoods at the old profile and at the proposal. Far from the mode the way back is
    too unlikely for any step to be accepted, so early warm-up sets `climb`, which accepts every rise in the density.
    """
    factor, rate, spread = _scoring(own, gram, chance)
    (old, out), (new, back) = _drift(own, factor, own.profile, before), _drift(own, factor, proposal, after)
    noise, gain = chance.normal[..., 2:], new - old
    ratio = gain + 0.5 * (noise.square() - (noise + (out + back) * rate / spread).square()).sum(-1)
    accepted = (chance.uniform[..., 2].log() < (torch.maximum(ratio, gain) if climb else ratio))[..., None]
    return torch.where(accepted, proposal, own.profile), accepted.to(ratio.dtype)


def judge_correlations(
    own: Variances, proposal: Tensor, sums: Tensor, shape: Tensor, scale: Tensor, gamma: Tensor, chance: Chance
) -> tuple[Tensor, Tensor, Tensor]:
    """The correlations, judged with the variance integrated out; the variances; and weights for the whitened squares.

    `sums`, (3, chain, feature), holds the rise in the log determinant and the squares under the old correlation and the
    proposal. `shape`, (feature,), is that of the variance's conditional, and `gamma` a standard gamma draw of it;
    `scale` is the prior's. The weights, (2, chain, feature, 1), turn those two squares into the new ones.
    """
    old, new = scale + sums[1:] * (own.variance / 2)
    priors = (
        (proposal - own.correlation_centre).square() - (own.correlation - own.correlation_centre).square()
    ) / own.correlation_variance
    accepted = chance.uniform[..., 3].log() < shape * (old / new).log() - 0.5 * (sums[0] + priors.sum(-1))
    variance = torch.where(accepted, new, old) / gamma
    weights = torch.stack([~accepted, accepted]) * (own.variance / variance)
    return torch.where(accepted[..., None], proposal, own.correlation), variance, weights[..., None]


def draw_population(
    members: Tensor, variance: Tensor, prior: Hyperprior, normal: Tensor | None, gamma: Tensor
) -> tuple[Tensor, Tensor]:
    """The centre given the old variance, and then the variance. `members` is (chain, member, part).

    The others are (chain, 1, part). With no normals the centre is the prior's mean. `gamma` holds standard gamma draws
    of the conditional's shape; if there is one for all parts, they share one multiple of the prior's scale.
    """
    centre = prior.mean.expand_as(variance)
    if normal is not None:
        spread = 1 / (members.shape[1] / variance + 1 / prior.variance)
        centre = (members.sum(1, keepdim=True) / variance + prior.mean / prior.variance) * spread
        centre = centre + spread.sqrt() * normal
    squares = (members - centre).square().sum(1, keepdim=True) / prior.scale
    squares = squares.sum(2, keepdim=True) if gamma.shape[2] == 1 else squares
    return centre, prior.scale * (1 + squares / 2) / gamma
