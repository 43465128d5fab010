"""A subject's values as one normal vector, with its scores, deviations, levels, rough parts and factors together.

They are the states x of a Kalman filter, each of variance one: the scores; for each feature its deviations, level and
rough part; for each factor its level, rough part and white part. At a visit, values = H x + white noise; between
visits, each state decays on its own. The backward pass is that of Durbin and Koopman (2012, chapter 4).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..operands import LARGEST_SHARE, Series, System, state_count
from . import markov
from .gaussian import cholesky, solve_lower
from .loops import slot_loop
from .pieces import in_pieces


class _Model(NamedTuple):
    """All start (chain, subject, visit), and the curves are the features and then the factors."""

    functions: Tensor  # (component,)
    squashed: Tensor  # (curve,): (1 + tanh(profile / bound)) / 2
    parts: Tensor  # (curve, 3): the deviations of the level, the rough part and the white part
    design: Tensor  # (feature, state): H, with a row of zeros for an absent value
    noise: Tensor  # (feature,): the variance; one for an absent value
    links: Tensor  # (state,)
    values: Tensor  # (feature,), less the factors' offsets


def _first(values: Tensor) -> Tensor:
    return values.permute(0, 3, 2, 1)


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _by_feature(own: Tensor) -> Tensor:
    """(..., feature, k) as the block diagonal (..., feature, feature x k)."""
    return torch.diag_embed(own.mT, dim1=-3, dim2=-2).flatten(-2)


def _model(series: Series, system: System, core: int) -> _Model:
    (features, count), basis = (series.values.shape[1], system.functions.shape[1]), series.basis
    logs, bound = system.processes[:, None, None], system.bound[:, None, None]
    functions = torch.einsum("crl,lvi->civr", system.functions, basis[: system.functions.shape[-1]])
    profile = torch.einsum("ckl,lvi->civk", system.processes[..., 4:], basis[1 : logs.shape[-1] - 3])
    squashed = (2 * profile / bound).sigmoid()
    variance = (logs[..., 0] + bound * (2 * squashed - 1)).exp() * series.scale.mT[:, :, None]
    least = system.least_share[:, None, None]
    share = least + (LARGEST_SHARE - least) * logs[..., 1].sigmoid()
    parts = torch.stack([logs[..., 3].exp().expand_as(variance), variance * (1 - share), variance * share], -1).sqrt()

    loadings, weight = system.loadings[:, None, None], _first(series.weight)
    smooth, seen = loadings[..., :count] * functions[..., None, :], weight > 0
    own = torch.cat([smooth[..., core:], parts[..., :features, :2]], -1)
    shared = (loadings[..., count:, None] * parts[..., None, features:, :]).flatten(-2)
    design = torch.cat([smooth[..., :core], _by_feature(own), shared], -1) * seen[..., None]
    noise = torch.where(seen, parts[..., :features, 2].square() / weight.clamp_min(1e-30), 1)
    decay = markov.decay(_first(series.gap[None]), logs[..., 2].exp())[..., None]
    of_factors = pad(pad(decay[..., features:, :], (1, 0), value=1), (0, 1)).flatten(-2)
    of_features = pad(decay[..., :features, :], (count - core + 1, 0), value=1).flatten(-2)
    values = _first(series.values)
    if series.offset is not None:
        values = values - _first(series.offset) @ system.loadings[:, None, :, count:].mT
    links = pad(torch.cat([of_features, of_factors], -1), (core, 0), value=1)
    return _Model(functions, squashed, parts, design, noise, links, values * seen)


class _Update(NamedTuple):
    """At one visit. Vectors are columns."""

    mean: Tensor  # of the states, given the visits before
    variance: Tensor
    root: Tensor  # W, with W'W the inverse of the innovations' covariance F
    gain: Tensor  # P H' W'
    error: Tensor  # the innovations, times W


def _filter(design: Tensor, noise: Tensor, links: Tensor, values: Tensor, shocks: Tensor) -> list[_Update]:
    """The arguments are as in `_Model`. The states' mean starts at zero, and `shocks` are added at each visit."""
    states, features = (_identity(size, design) for size in design.shape[:-3:-1])
    mean, variance, found = torch.zeros_like(links[:, :, 0, :, None]), states, []
    for v, (rows, link) in enumerate(zip(design.unbind(2), links[..., None].unbind(2), strict=True)):
        mean = link * mean + shocks[:, :, v, :, None]
        variance = link * link.mT * (variance - states) + states
        spread = rows @ variance
        root = solve_lower(cholesky(spread @ rows.mT + features * noise[:, :, v, None]), features)
        gain, error = (root @ spread).mT, root @ (values[:, :, v, :, None] - rows @ mean)
        found.append(_Update(mean, variance, root, gain, error))
        mean, variance = mean + gain @ error, variance - gain @ gain.mT
    return found


@slot_loop
def smooth_states(design: Tensor, noise: Tensor, links: Tensor, values: Tensor, shocks: Tensor) -> Tensor:
    """Durbin and Koopman's r at each visit: the log likelihood's gradient in the states' predicted mean."""
    updates, pull, pulls = _filter(design, noise, links, values, shocks), torch.zeros_like(links[:, :, 0, :, None]), []
    for v, (_, _, root, gain, error) in reversed(list(enumerate(updates))):
        pull = pull + design[:, :, v].mT @ (root.mT @ (error - gain.mT @ pull))
        pulls.append(pull[..., 0])
        pull = links[:, :, v, :, None] * pull
    return torch.stack(pulls[::-1], 2)


def _size(series: Series, system: System, core: int, *_: Any) -> float:
    chains, features, visits = series.values.shape[:3]
    states = state_count(features, system, core)
    return chains * visits * states * (2 * states + 8 * features)


@in_pieces(_size, whole=(1, 2), axis=-1)
def draw_subjects(series: Series, system: System, core: int, first: Tensor | None, noise: Tensor | None) -> Tensor:
    """One joint draw, by the simulation smoother of Durbin and Koopman (2002), as (chain, row, subject).

    The rows are the states, of which only those that never change mean anything, and then factor x visit. `first` is
    (chain, state, subject); `noise` is (chain, 2 x curve, visit, subject), for each curve's rough and white parts.
    """
    model, features = _model(series, system, core), series.values.shape[1]
    start, shocks, values = torch.zeros_like(model.links[:, :, 0]), torch.zeros_like(model.links), model.values
    fresh, own = 1 - model.links.square(), system.functions.shape[1] - core + 2
    if first is not None and noise is not None:
        normals = _first(noise).unflatten(-1, (-1, 2))
        each = pad(normals[..., :features, :1], (own - 1, 0)), pad(normals[..., features:, :], (1, 0))
        start, shocks = first.mT, pad(torch.cat([part.flatten(-2) for part in each], -1), (core, 0)) * fresh.sqrt()
        values = values - normals[..., :features, 1] * model.noise.sqrt()
    added = torch.cat([shocks[:, :, :1] + model.links[:, :, :1] * start[:, :, None], shocks[:, :, 1:]], 2)
    pulls = smooth_states(model.design, model.noise, model.links, values, added)
    start, moving = start + model.links[:, :, 0] * pulls[:, :, 0], slice(core + features * own, None)
    steps, links = (shocks + fresh * pulls)[..., moving], model.links[..., moving]
    steps = torch.cat([steps[:, :, :1] + links[:, :, :1] * start[:, :, None, moving], steps[:, :, 1:]], 2)
    paths = markov.scan(steps, links).unflatten(-1, model.parts[..., features:, :].shape[-2:])
    return torch.cat([start, (paths * model.parts[..., features:, :]).sum(-1).mT.flatten(2)], 2).mT


@slot_loop
def filter_gradients(design: Tensor, noise: Tensor, links: Tensor, values: Tensor) -> tuple[Tensor, ...]:
    """The log likelihood; and its derivatives at each visit, in H, the noise, the values and the links' logs."""
    updates = _filter(design, noise, links, values, torch.zeros_like(links))
    roots, errors = (torch.stack([getattr(own, name) for own in updates], 2) for name in ("root", "error"))
    likelihood = (roots.diagonal(dim1=-2, dim2=-1).log() - 0.5 * errors[..., 0].square()).sum((2, 3))
    pull, found = torch.zeros_like(updates[-1].mean), []
    information, states = pull @ pull.mT, _identity(pull.shape[-2], pull)
    for v, (mean, variance, root, gain, error) in reversed(list(enumerate(updates))):
        rows, link, weights = design[:, :, v], links[:, :, v, :, None], gain @ root
        errors, carried = root.mT @ error - weights.mT @ pull, information @ weights
        precision = root.mT @ root + weights.mT @ carried
        pull, across = pull + rows.mT @ errors, carried - rows.mT @ precision
        information = information - across @ rows - rows.mT @ carried.mT
        curvature = pull @ pull.mT - information
        by_link = pull * mean + (curvature * (variance - states)).sum(-1, keepdim=True)
        by_noise = 0.5 * (errors[..., 0].square() - precision.diagonal(dim1=-2, dim2=-1))
        by_design = errors @ mean.mT + (pull @ errors.mT + across).mT @ variance
        found.append((by_design, by_noise, -errors[..., 0], by_link[..., 0]))
        pull, information = link * pull, link * link.mT * information
    return likelihood, *(torch.stack(own[::-1], 2) for own in zip(*found, strict=True))


@in_pieces(_size, whole=(1, 2), axis=-1)
def subject_gradients(series: Series, system: System, core: int) -> Tensor:
    """(chain, row, subject): the log likelihood; then its gradient in the processes, functions and loadings, flat."""
    return _gradients(series, system, core) if system.loadings.numel() else curve_gradients(series, system)


@slot_loop
def curve_gradients(series: Series, system: System) -> Tensor:
    """Of one feature with no components and no factors."""
    return _gradients(series, system, 0)


def _gradients(series: Series, system: System, core: int) -> Tensor:
    model, basis = _model(series, system, core), series.basis
    features, count, seen = series.values.shape[1], system.functions.shape[1], _first(series.weight) > 0
    likelihood, by_design, by_noise, by_value, by_link = filter_gradients(*model[3:])

    widths, loadings = [core, features * (count - core + 2), 3 * (model.parts.shape[3] - features)], system.loadings
    by_core, by_own, by_factor = (by_design * seen[..., None]).split(widths, -1)
    by_own = by_own.unflatten(-1, (features, -1)).diagonal(dim1=-3, dim2=-2).mT
    by_smooth = torch.cat([by_core, by_own[..., :-2]], -1)
    by_factor = by_factor.unflatten(-1, model.parts[..., features:, :].shape[-2:])
    by_function = torch.einsum("civjr,cjr->civr", by_smooth, loadings[..., :count])
    of_factors = (by_factor * model.parts[..., None, features:, :]).sum((2, 5))
    if series.offset is not None:
        of_factors = of_factors - (by_value * seen).mT @ _first(series.offset)
    by_loading = torch.cat([(by_smooth * model.functions[..., None, :]).sum(2), of_factors], -1)

    # In the log variances of each curve's level, rough part and white part.
    own = torch.cat(
        [0.5 * by_own[..., -2:] * model.parts[..., :features, :2], (by_noise * model.noise * seen)[..., None]], -1
    )
    shared = 0.5 * torch.einsum("civjfp,cjf->civfp", by_factor, loadings[..., count:]) * model.parts[..., features:, :]
    level, rough, white = torch.cat([own, shared], 3).unbind(-1)
    logistic, room = system.processes[:, None, :, 1].sigmoid(), LARGEST_SHARE - system.least_share[:, None]
    share = LARGEST_SHARE - room * (1 - logistic)
    by_share = (white.sum(2) / share - rough.sum(2) / (1 - share)) * room * logistic * (1 - logistic)
    _, own, shared = (by_link * _first(series.gap[None]).nan_to_num(posinf=0)).sum(2).split(widths, -1)
    by_length = torch.cat([own[..., count - core + 1 :: count - core + 2], shared[..., 1::3]], -1)
    first = [(rough + white).sum(2), by_share, by_length * (-system.processes[:, None, :, 2]).exp(), level.sum(2)]
    by_profile = 4 * (rough + white) * model.squashed * (1 - model.squashed)
    by_profile = torch.einsum("civk,lvi->cikl", by_profile, basis[1 : system.processes.shape[-1] - 3])
    by_function = torch.einsum("civr,lvi->cirl", by_function, basis[: system.functions.shape[-1]])
    parts = likelihood[..., None], torch.cat([torch.stack(first, -1), by_profile], -1), by_function, by_loading
    return torch.cat([part.flatten(2) for part in parts], 2).mT
