"""Passes along each curve. Cells are (chain, feature, slot, subject)."""

import torch
from torch import Tensor

from ..operands import Coefficients, Columns, Covariance, Law, Panel, Terms
from . import markov
from .loops import slot_loop
from .markov import LOG2_E


def at_slots(panel: Panel, values: Tensor) -> Tensor:
    """(..., feature, visit, subject) to (..., feature, slot, subject)."""
    if panel.visit is None:
        return values
    lead = values.shape[:-3]
    return values.expand(*lead, len(panel.visit), -1, -1).gather(-2, panel.visit.expand(*lead, -1, -1, -1))


def at_visits(coefficients: Tensor, basis: Tensor) -> Tensor:
    """Splines, (..., function), as (..., visit, subject). The basis may have further functions."""
    return (coefficients @ basis[: coefficients.shape[-1]].flatten(1)).unflatten(-1, basis.shape[1:])


def _profile_basis(panel: Panel, law: Law) -> Tensor:
    return panel.basis[1 : law.profile.shape[-1] + 1]


def _deviation(panel: Panel, law: Law) -> tuple[Tensor, Tensor]:
    """The inverse of S, and (1 + tanh(profile / bound)) / 2."""
    bound = law.bound[:, None, None]
    profile = torch.einsum("cjl,lvi->cjvi", law.profile * (2 / bound), _profile_basis(panel, law))
    squashed = at_slots(panel, profile).sigmoid_()
    by_time = ((0.5 - squashed) * (LOG2_E * bound[..., None])).exp2_()
    return by_time.mul_((law.variance[..., None] * law.scale).rsqrt()[:, :, None]), squashed


def _filter(panel: Panel, law: Law) -> tuple[Tensor, Tensor, Tensor]:
    """Decay, one minus the gain, and one over the innovation's variance."""
    share = law.share[..., None, None]
    link, precision = markov.decay(panel.gap, law.length[..., None, None]), law.weight / share
    kept = markov.run_filter(link, precision, 1 - share)[1]
    return link, kept, precision * kept


@slot_loop
def build_covariance(panel: Panel, law: Law) -> Covariance:
    link, kept, weight = _filter(panel, law)
    inverse = _deviation(panel, law)[0]
    constant = markov.innovations(inverse, link, kept)
    spread = 1 / ((constant.square() * weight).sum(2) + 1 / law.level_variance[..., None])
    pull = markov.smooth(constant * weight, link, kept).mul_(inverse)
    return Covariance(inverse, link, kept, weight.sqrt(), pull, spread, law.level_variance)


def curve_scores(terms: Terms, features: int) -> Tensor:
    """(chain, feature, component, subject): the subject's scores, then the curve's own deviations."""
    groups = [None if terms.scores is None else terms.scores[:, None], terms.deviations]
    return torch.cat([group.expand(-1, features, -1, -1) for group in groups if group is not None], 2)


def as_columns(panel: Panel, values: Tensor, terms: Terms, size: int) -> Columns:
    """The mean's columns take the first `size` functions of the basis."""
    groups, start = [], 0
    if terms.covariates is not None:
        groups.append((terms.covariates[:, :, None, None] * panel.basis[:size]).flatten(1, 2))
    if terms.functions is not None:
        if terms.scores is not None:
            groups.append(terms.functions[:, : terms.scores.shape[1]] * terms.scores[:, :, None])
        if terms.deviations is not None:
            start, core = sum(own.shape[1] for own in groups), 0 if terms.scores is None else terms.scores.shape[1]
            groups.append(terms.functions[:, core : core + terms.deviations.shape[2]])
    if terms.factors is not None:
        groups.append(terms.factors)
    table = torch.cat([own.expand(max(map(len, groups)), -1, -1, -1) for own in groups], 1)[:, None]
    return Columns(values, panel.visit, table, None if terms.functions is None else terms.deviations, start)


@slot_loop
def residual(panel: Panel, values: Tensor, terms: Terms, coefficients: Coefficients) -> Tensor:
    """The values less the terms. What an empty slot holds is finite, and means nothing."""
    parts = []  # each (chain, feature, visit, subject)
    if coefficients.mean is not None and terms.covariates is not None:
        spline = coefficients.mean.mT @ terms.covariates[:, None]
        parts.append(torch.einsum("cjli,lvi->cjvi", spline, panel.basis[: spline.shape[2]]))
    if coefficients.components is not None and terms.functions is not None:
        weights = curve_scores(terms, coefficients.components.shape[1]) * coefficients.components[..., None]
        parts.append(torch.einsum("cjri,crvi->cjvi", weights, terms.functions[:, : weights.shape[2]]))
    if coefficients.factors is not None and terms.factors is not None:
        parts.append(torch.einsum("cjf,cfvi->cjvi", coefficients.factors, terms.factors))
    return values - at_slots(panel, sum(parts[1:], parts[0]))


def draw_level(covariance: Covariance, values: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each curve's level, (chain, feature, subject), with its rough part integrated out; and the values less it.

    Here and in every kernel, `noise` holds standard normal draws, and None gives the conditional mean.
    """
    level = (values * covariance.pull).sum(2) * covariance.level_spread
    if noise is not None:
        level = level + covariance.level_spread.sqrt() * noise
    return level, values - level[:, :, None]


@slot_loop
def split_noise(law: Law, covariance: Covariance, values: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """The white part of values without their level, and its precision at weight one (zero in an empty slot).

    The rough part is drawn jointly at all slots: filter forwards, sample backwards.
    """
    inverse, link, kept = covariance[:3]
    share, standard = law.share[..., None, None], values * inverse
    fresh = markov.fresh_variance(link, 1 - share)
    variance = markov.scan(fresh * kept, link.square() * kept)  # of the state, given the slots up to its own
    predicted = fresh + link.square() * variance.roll(1, -2)
    mean = standard - kept * markov.innovations(standard, link, kept)
    free = (fresh / predicted).roll(-1, -2)  # rolling the first slot's one back leaves the last slot free
    start = mean * free if noise is None else mean * free + noise * (variance * free).sqrt()
    rough = markov.scan(start, variance.roll(1, -2) * link / predicted, reverse=True)
    return (standard - rough) / inverse, inverse.square() * (covariance.root > 0) / share


@slot_loop
def profile_likelihood(panel: Panel, law: Law, covariance: Covariance, values: Tensor) -> tuple[Tensor, Tensor]:
    """Of values without their level, under the covariance's correlation and the law's profile.

    Returns (chain, feature, 1 + function): the log likelihood, then its gradient in the profile; and each curve's
    whitened sum of squares, (chain, feature, subject).
    """
    link, kept = covariance.decay, covariance.kept
    inverse, squashed = _deviation(panel, law)
    standard = values * inverse
    terms = markov.smooth(markov.innovations(standard, link, kept) * covariance.root.square(), link, kept) * standard
    squares = terms.sum(2)
    value = -0.5 * squares.sum(-1) - law.bound[:, None] * (squashed * panel.mask).sum((2, 3))
    slope = 2 * (terms - panel.mask) * squashed * (1 - squashed)
    gradient = torch.einsum("cjsi,ljsi->cjl", slope, at_slots(panel, _profile_basis(panel, law)[:, None]))
    return torch.cat([value[..., None], gradient], -1), squares


@slot_loop
def correlation_likelihood(panel: Panel, law: Law, covariance: Covariance, values: Tensor) -> tuple[Tensor, Tensor]:
    """Of values without their level, under the law's correlation in place of the covariance's.

    Returns the rise in the log determinant and the whitened sum of squares, each (chain, feature, subject).
    """
    link, kept, weight = _filter(panel, law)
    errors = markov.innovations(values * _deviation(panel, law)[0], link, kept)
    rise = torch.where(weight > 0, covariance.root.square() / weight, 1).log()
    return rise.sum(2), (errors.square() * weight).sum(2)


def _scale_likelihood(squares: Tensor, count: Tensor, scales: Tensor) -> Tensor:
    """(chain, scale, feature, subject), up to a factor for each curve."""
    scales = scales[:, None, None]
    logs = (squares[:, None] * (-0.5 * LOG2_E / scales)).sub_(0.5 * scales.log2() * count)
    return logs.sub_(logs.amax(1, keepdim=True)).clamp_min_(-86).exp2_()


def scale_evidence(squares: Tensor, count: Tensor, scales: Tensor, weights: Tensor) -> Tensor:
    """The log likelihood, (chain, mixture), of each row of `weights` (mixture, scale), with the scales summed out.

    `squares`, (chain, feature, subject), are whitened sums of `count` squares, (feature, subject), at scale one.
    """
    return (weights @ _scale_likelihood(squares, count, scales).flatten(2)).log().sum(-1)


def draw_scales(squares: Tensor, count: Tensor, scales: Tensor, weights: Tensor, uniform: Tensor) -> Tensor:
    """One of `scales` for each of the squares, under the prior `weights`, (chain, scale)."""
    cumulative = (_scale_likelihood(squares, count, scales) * weights[..., None, None]).cumsum(1)
    return scales[(cumulative[:, :-1] < cumulative[:, -1:] * uniform[:, None]).sum(1)]
