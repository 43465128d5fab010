"""Each cell given that time and earlier ones only: a Kalman filter, in one pass along the slots.

The state has a part that the features share (scores, gaps in covariates, factors) and one for each feature (rough part,
level, deviations). Given the first, those are taken as independent (Boyen and Koller 1998), which makes the cost linear
in the features. That is exact with no factors. Scales, Student weights and intervals are matched as they come.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels.operands import FARTHEST
from ...kernels.reference.gaussian import add_diagonal
from ...kernels.reference.variances import correlation_parts
from ...numerics import trees
from ..blocks import Block, Design
from .conditionals import gaps
from .conditionals.spreads import multipliers
from .state import Process, Shared, Sizes
from .term import States


class Belief(NamedTuple):
    """All are (draw, subject, ...), in float64."""

    centre: Tensor  # (shared,)
    covariance: Tensor  # (shared, shared)
    own_centre: Tensor  # (feature, own)
    slope: Tensor  # (feature, own, shared): of a feature's part on the shared one
    own_covariance: Tensor  # (feature, own, own), given the shared part


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _by_shared(slope: Tensor, matrix: Tensor) -> Tensor:
    """One product for all features."""
    return (slope.flatten(2, 3) @ matrix).unflatten(2, slope.shape[2:4])


def _advance(belief: Belief, links: Tensor, fresh: Tensor, own_links: Tensor, own_fresh: Tensor) -> Belief:
    """Each entry of the state is multiplied by its link, and gains its fresh variance."""
    centre, covariance, own_centre, slope, own_covariance = belief
    if links.shape[-1]:
        cross = covariance * links[..., None, :]
        later = add_diagonal(links[..., None] * cross, fresh + 1e-12)
        back = torch.linalg.solve_ex(later, cross.mT).result.mT
        own_covariance = own_covariance + _by_shared(slope, covariance - back @ cross.mT) @ slope.mT
        centre, covariance, slope = centre * links, later, _by_shared(slope, back)
    own_covariance = add_diagonal(own_links[..., None] * own_covariance * own_links[..., None, :], own_fresh)
    return Belief(centre, covariance, own_centre * own_links, slope * own_links[..., None], own_covariance)


def _forecast(belief: Belief, weights: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Each feature's mean; its weights on the shared part; V h; and its variance from its own and the shared part."""
    mean = _times(weights, belief.centre) + (own * belief.own_centre).sum(-1)
    total = weights + (belief.slope * own[..., None]).sum(-2)
    pull = (belief.own_covariance * own[..., None, :]).sum(-1)
    return mean, total, pull, (pull * own).sum(-1), (total @ belief.covariance * total).sum(-1)


def _observe(belief: Belief, total: Tensor, pull: Tensor, error: Tensor, precision: Tensor) -> Belief:
    """`precision` is that of each error given the shared part, and zero where nothing was seen."""
    weighted = (total * precision[..., None]).mT
    covariance = torch.linalg.solve_ex(
        add_diagonal(belief.covariance @ weighted @ total, 1.0), belief.covariance
    ).result
    covariance = (covariance + covariance.mT) / 2
    change, gain = _times(covariance, _times(weighted, error)), pull * precision[..., None]
    slope = belief.slope - gain[..., None] * total[..., None, :]
    own_centre = belief.own_centre + gain * error[..., None] + _by_shared(slope, change[..., None])[..., 0]
    own_covariance = belief.own_covariance - gain[..., None] * pull[..., None, :]
    return Belief(belief.centre + change, covariance, own_centre, slope, own_covariance)


def _as_exact(lower: Tensor, upper: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The error, and the further noise, that would move a centred normal to its moments within these limits; and the
    log of the interval's probability over that error's density."""
    deviation = variance.sqrt()
    lower, upper = ((end / deviation).clamp(-FARTHEST, FARTHEST) for end in (lower, upper))
    sign = torch.where(lower + upper > 0, -1.0, 1.0)  # floats resolve the lower tail only
    low, high = torch.minimum(sign * lower, sign * upper), torch.maximum(sign * lower, sign * upper)
    low = low.minimum(high - 1e-3)
    top = torch.special.log_ndtr(high)
    mass = top + (-(torch.special.log_ndtr(low) - top).expm1()).log()
    left, right = ((-0.5 * end.square() - mass).exp() / (2 * torch.pi) ** 0.5 for end in (low, high))
    mean = left - right
    left_over = (1 + low * left - high * right - mean.square()).clamp(1e-6, 0.999)
    excess = mass + 0.5 * ((variance / (1 - left_over)).log() + mean.square() / (1 - left_over))
    return sign * mean * deviation / (1 - left_over), variance * left_over / (1 - left_over), excess


def _deviations(process: Process, basis: Tensor) -> Tensor:
    """S at scale one, (draw, subject, curve), from (subject, function)."""
    bound = process.profile_bound[:, None, None]
    profile = bound * (basis[:, 1 : process.profile.shape[-1] + 1] @ process.profile.mT / bound).tanh()
    return (process.variance[:, None] * profile.exp()).sqrt()


def _added(design: Design, block: Block, shared: Shared, slot: int, covariate_precision: Tensor) -> States:
    """The states of all the added terms, side by side."""
    each = [States.of_known(torch.zeros_like(shared.cells.variance[:, None]))]
    each += [term.states(shared, block, slot, design, covariate_precision) for term in list[Any](block.terms)]
    known, *others = zip(*each, strict=True)

    def joined(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.expand(len(part), len(block.subjects), *part.shape[2:]) for part in parts], -1)

    return States(sum(known[1:], known[0]), *map(joined, others))


def _log_density(before: Belief, after: Belief, total: Tensor, error: Tensor, precision: Tensor) -> Tensor:
    """Of the errors under N(0, D + T C T'), up to a constant: by Woodbury's identity, since `after` has the posterior.

    D is the inverse of `precision`, T is `total`, and C the covariance of the shared part before.
    """
    weighted = (total * precision[..., None]).mT
    explained = (_times(weighted, error) * (after.centre - before.centre)).sum(-1)
    widening = torch.linalg.slogdet(add_diagonal(before.covariance @ weighted @ total, 1.0)).logabsdet
    own = precision * error.square() - precision.where(precision > 0, 1).log()
    return -0.5 * (own.sum(-1) - explained + widening)


class Filtered(NamedTuple):
    mean: Tensor  # (draw, subject, feature, slot): of the latent value, noise included
    variance: Tensor
    evidence: Tensor  # (draw, subject, slot): the log density of the values so far, if it was asked for


def filter_cells(
    design: Design,
    block: Block,
    shared: Shared,
    sizes: Sizes,
    covariate_precision: Tensor,
    scales: Tensor,
    with_evidence: bool = False,
) -> Filtered:
    """The block's slots must be its visits."""
    shared, scales, precision = trees.moved(shared, torch.float64), scales.double(), covariate_precision.double()
    (draws, features), count, components = shared.loadings.shape[:2], len(block.subjects), sizes.core + sizes.deviation
    cells, factors, loadings, covariates = (
        shared.cells,
        shared.factors,
        shared.loadings[:, None],
        block.covariates.double(),
    )
    share, length = (own[:, None] for own in correlation_parts(cells.correlation, cells.least_share))
    factor_share, factor_length = (own[:, None] for own in correlation_parts(factors.correlation, factors.least_share))
    factor_scale = (factors.scale_weights @ scales).sqrt()[:, None, None]

    def joined(*parts: Tensor, lead: tuple[int, ...] = (draws, count)) -> Tensor:
        return torch.cat([part.expand(*lead, part.shape[-1]) for part in parts], -1)

    # The shared part: gaps in covariates, scores, the factors' levels, rough parts and white parts, and added terms.
    added = _added(design, block, shared, 0, precision)
    gap_centre, gap_covariance = gaps.prior(block, precision)
    lacking, one, each = gap_centre.shape[-1], scales.new_ones(1), (draws, count, features)
    static = one.expand(lacking + sizes.core + sizes.factor)
    spread = joined(
        0 * gap_centre,
        one.expand(sizes.core),
        factors.level_variance[:, None],
        one.expand(2 * sizes.factor + added.links.shape[-1]),
    )
    covariance = torch.diag_embed(spread)
    covariance[..., :lacking, :lacking] = gap_covariance
    own_spread = joined(
        one, cells.level_variance[:, None, :, None], one.expand(sizes.deviation + added.own_links.shape[-1]), lead=each
    )
    belief = Belief(
        joined(gap_centre, 0 * spread[..., lacking:]),
        covariance,
        torch.zeros_like(own_spread),
        own_spread.new_zeros(*own_spread.shape, spread.shape[-1]),
        torch.diag_embed(own_spread),
    )
    scale_logs, still = cells.scale_weights.log()[:, None].expand(-1, count, -1), one.expand(1 + sizes.deviation)
    scales, evidence, found = multipliers(block, shared.spreads).mT * scales, scales.new_zeros(draws, count), []
    for slot, gap in enumerate(block.visits.gap[0, ..., None].double()):
        basis = block.visits.basis[:, slot].T.double()
        deviation, scale = _deviations(cells, basis), (scale_logs.softmax(-1) * scales).sum(-1, keepdim=True)
        link, factor_link = (-gap / length).exp(), (-gap / factor_length).exp()
        fresh, noise = (1 - share) * (1 - link.square()) * scale, share * deviation.square() * scale
        added = _added(design, block, shared, slot, precision)
        belief = _advance(
            belief,
            joined(static, factor_link, 0 * factor_link, added.links)[..., : None if sizes.factor else 0],
            joined(0 * static, (1 - factor_share) * (1 - factor_link.square()), factor_share, 1 - added.links.square()),
            joined(link[..., None], still, added.own_links, lead=each),
            joined(fresh[..., None], 0 * still, 1 - added.own_links.square(), lead=each),
        )
        means = torch.einsum("djpk,ik->dijp", shared.mean.coefficients, basis[:, : sizes.basis])
        functions = basis[:, : sizes.basis] @ shared.components.coefficients.mT
        smooth, on_factors = loadings[..., :components] * functions[:, :, None], loadings[..., components:]
        on_gaps = means[..., :lacking] * (one[:0] if block.unknown is None else block.unknown[:, None])
        moving = on_factors * (_deviations(factors, basis) * factor_scale)[:, :, None]
        weights = joined(on_gaps, smooth[..., : sizes.core], on_factors, moving, moving, added.weights, lead=each)
        own = joined(deviation[..., None], one, smooth[..., sizes.core :], added.own_weights, lead=each)
        known = (means * covariates[:, None]).sum(-1) + added.known
        mean, total, pull, own_variance, shared_variance = _forecast(belief, weights, own)

        seen, variance = block.cells.mask[:, slot].T.double(), own_variance + shared_variance + noise
        error, further = block.values[0, :, slot].T - known - mean, torch.zeros_like(mean)
        exact = seen
        if block.limits is not None:
            lower, upper = (end[0, :, slot].T - (known + mean).detach() for end in block.limits)
            exact, (moved, wider, excess) = seen * (lower >= upper), _as_exact(lower, upper, variance)
            error, further = error + (seen - exact) * (moved - error).detach(), (seen - exact) * wider
            evidence = evidence + ((seen - exact) * excess).sum(-1)
        squares = error.detach().square()
        if design.noise.has_weights:
            df = shared.noise[:, None, None]
            further = further + noise * ((df + squares / variance) / (df + 1) - 1).clamp_min(0)
        given = total, pull, error, seen / (own_variance + noise + further)
        before, belief = belief, _observe(belief, *given)
        if with_evidence:
            evidence = evidence + _log_density(before, belief, total, *given[2:])

        # The rough part's share of each error's variance would grow with the scale; the rest would not.
        scaled = noise + (fresh * deviation.square()).minimum(own_variance)
        others = (variance + further - scaled)[..., None] + (scaled / scale)[..., None] * scales[:, :, None]
        earlier = scale_logs.log_softmax(-1)
        scale_logs = earlier - 0.5 * (exact[..., None] * (others.log() + squares[..., None] / others)).sum(2)
        if with_evidence:  # a mixture over the scales has heavier tails than the normal at their mean
            matched = -0.5 * (exact * ((variance + further).log() + squares / (variance + further))).sum(2)
            evidence = evidence + scale_logs.logsumexp(-1) - matched
        mean, _, _, own_variance, shared_variance = _forecast(belief, weights, own)
        found.append((known + mean, own_variance + shared_variance + noise, evidence))
    return Filtered(*(torch.stack(part, -1) for part in zip(*found, strict=True)))
