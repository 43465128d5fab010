"""Warm-up: where chains start, and how the basis and the numbers of terms come to fit the data.

Nothing here runs after warm-up, so the kept draws come from one fixed model.
"""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ....kernels.reference import products
from ...blocks import Block
from ..draws import blank_local
from ..priors import LEAST_FACTOR_SHARE
from ..state import Local, Population, Process, Shared, Sizes, Splines, State, sizes_of
from ..terms import features, fitted
from ..terms.covariance import Curves
from ..terms.process import ProcessPrior
from ..terms.smoothness import prior_variance

if TYPE_CHECKING:
    from ..sampler import HierarchicalSampler

FROZEN = 5  # sweeps at the start in which the variances wait for the components to grow
CHECKS = (0.2, 0.35, 0.5, 0.65, 0.8)
# Gains, in chi-square for each observation, at which a term is kept and at which more are tried.
KEEP = (0.012, 0.02, 0.01)  # core, deviations, factors
GROW = (0.03, 0.05)
GROW_BASIS = 0.02
BASIS_STEP = 16
PROMOTION = 1.2
_OWN = ("variance", "kernel", "least_share", "profile", "level_variance")  # a factor's fields in a Process
OBSERVATIONS_A_COEFFICIENT = 25


def _start_process(prior: ProcessPrior, chains: int, least: Tensor, variance: float, share: float) -> Process:
    count = len(least)
    full = prior.scales.new_full
    population = prior.kernel.start(chains, 1, 2)
    kernel = population.centre.repeat(1, count, 1)
    kernel[..., 0] = math.log(share / (1 - share))
    size = len(prior.profile.scale)
    return Process(
        full((chains, count), variance),
        kernel,
        least.repeat(chains, 1),
        population,
        full((chains, count, size), 0.0),
        prior.profile_bound.repeat(chains),
        prior.profile.start(chains, 1, size),
        full((chains, count), 0.1 * variance),
        prior.scale_weights[0].repeat(chains, 1),
    )


def start(sampler: "HierarchicalSampler", sizes: Sizes, chains: int) -> State:
    """Small random components, different in every chain, under noise that leaves them room to grow."""
    prior, random = sampler.prior, sampler.random
    count, covariates = sampler.design.data.feature_count, sampler.design.covariates.shape[1]
    components = sizes.core + sizes.deviation
    population = prior.mean.start(chains, 1, covariates, 3)
    spectrum = population.centre.repeat(1, count, 1, 1)
    spectrum[..., 1] += 1
    mean = Splines(spectrum.new_zeros(chains, count, covariates, sizes.basis), spectrum, population)
    population = prior.components.start(chains, 1, 3)
    spectrum = population.centre.repeat(1, components, 1)
    spectrum[..., 1] += 1
    coefficients = 0.5 * prior_variance(spectrum, sampler.log_frequency[: sizes.basis]).sqrt()
    splines = Splines(coefficients * random.normal(*coefficients.shape), spectrum, population)
    loadings = random.normal(chains, count, components + sizes.factor)
    loadings[..., sizes.core : components] = 1
    loadings[..., components:] *= 0.05
    shared = Shared(
        mean,
        splines,
        loadings if count > 1 else torch.ones_like(loadings),
        prior.loadings.start(chains, 1, loadings.shape[-1]),
        # From little noise, a matrix's core interpolates sparse curves, and takes hundreds of sweeps to let go.
        _start_process(prior.cells, chains, prior.least_share, 0.2 if count > 1 else 0.7, 0.7),
        _start_process(prior.factors, chains, loadings.new_full((sizes.factor,), LEAST_FACTOR_SHARE), 1.0, 0.5),
        loadings.new_full((chains,), 8.0),
    )
    locals_ = [blank_local(block, shared, sizes.core) for block in sampler.blocks]
    return State(shared, tuple(locals_))


def _take(tensor: Tensor, dim: int, index: Tensor) -> Tensor:
    """Each chain's own entries along an axis."""
    shape = [1] * tensor.ndim
    shape[0], shape[dim] = index.shape
    return tensor.take_along_dim(index.view(shape), dim)


def resize(state: State, basis: int, orders: list[Tensor], fresh: list[Tensor]) -> State:
    """Keep the terms that `orders` lists for the core, the deviations and the factors. Fresh ones start near zero."""
    shared = state.shared
    old = sizes_of(shared, state.locals[0])
    core, deviation, factor = orders
    components = torch.cat([core, deviation + old.core], 1)
    columns = torch.cat([components, factor + old.core + old.deviation], 1)
    keep = [1 - part for part in fresh]

    def widen(coefficients: Tensor) -> Tensor:
        return torch.nn.functional.pad(coefficients, (0, basis - old.basis))

    own: dict[str, Any] = {name: _take(getattr(shared.factors, name), 1, factor) for name in _OWN}
    splines = shared.components._replace(
        coefficients=widen(_take(shared.components.coefficients, 1, components)),
        spectrum=_take(shared.components.spectrum, 1, components),
    )
    shared = shared._replace(
        mean=shared.mean._replace(coefficients=widen(shared.mean.coefficients)),
        components=splines,
        loadings=_take(shared.loadings, 2, columns) * (0.05 + 0.95 * torch.cat(keep, 1)[:, None]),
        loading_population=Population(*(_take(part, 2, columns) for part in shared.loading_population)),
        factors=shared.factors._replace(**own),
    )
    locals_ = [
        local._replace(
            scores=_take(local.scores, 2, core) * keep[0][:, None],
            deviations=_take(local.deviations, 3, deviation) * keep[1][:, None, None],
            factors=_take(local.factors, 1, factor) * keep[2][..., None, None],
            factor_scale=_take(local.factor_scale, 1, factor),
        )
        for local in state.locals
    ]
    return State(shared, tuple(locals_))


def gains(sampler: "HierarchicalSampler", state: State) -> tuple[list[Tensor], Tensor]:
    """What each term, and the finest quarter of the basis, is worth: the fall in chi-square for each observation.

    A term that only fits noise gains about one for each of its parameters, so twice that is taken off.
    """
    shared, sizes = state.shared, sizes_of(state.shared, state.locals[0])

    def information(block: Block, local: Local, cells: Curves) -> Tensor:
        return features.feature_likelihood(block, shared, local, cells).precision.diagonal(dim1=-2, dim2=-1)

    diagonal = sampler.team.total(information, sampler.blocks, state.locals, sampler.cell_curves(state))
    count, terms = shared.loadings.shape[1:]
    observations = sampler.cell_coverage.observations.sum()
    # Smooth terms are judged against all that is unexplained, the factors' part too.
    variance = shared.cells.variance[..., None]
    discount = variance / (variance + fitted.factor_loadings(shared).square() @ shared.factors.variance[..., None])
    smooth = diagonal.shape[-1] - sizes.factor
    diagonal = torch.cat([diagonal[..., :smooth] * discount, diagonal[..., smooth:]], -1)
    by_feature = diagonal[..., -terms:] * shared.loadings.square()
    core, deviation, factor = by_feature.sum(1).split(sizes[1:], 1)
    if sizes.factor:  # a factor of a single feature shares nothing
        factor = factor - by_feature[..., -sizes.factor :].amax(1)
    worth = [(gain - 2 * (count - 1)) / observations for gain in (core, deviation, factor)]

    by_function = diagonal[..., : sizes.basis]
    squares = shared.components.coefficients.square() * by_function.sum(1, keepdim=True)
    by_component = squares / squares.sum(-1, keepdim=True) * torch.cat([core, deviation], 1)[..., None]
    curves = shared.mean.coefficients[:, :, 0].square() * by_function
    # Given the scores, sparse data overstate what they say about the components, so these count only if data abound.
    if observations > OBSERVATIONS_A_COEFFICIENT * (sizes.core + sizes.deviation) * (sizes.basis + BASIS_STEP):
        curves = torch.cat([curves, by_component], 1)
    return worth, (curves[..., sizes.basis * 3 // 4 :] - 2).clamp_min(0).sum((1, 2)) / observations


def promote_deviation(sampler: "HierarchicalSampler", state: State) -> State:
    """Where a deviation's scores agree across features, it has taken a pattern that belongs to the core.

    No sweep undoes that, so the shared part of the clearest such deviation replaces the weakest core component.
    """
    shared, team = state.shared, sampler.team
    core, features = state.locals[0].scores.shape[-1], shared.loadings.shape[1]
    subjects = float(sampler.cell_coverage.subjects)
    directions = sampler.random.normal(1, state.locals[0].deviations.shape[-1], features, 1)
    own = [local.deviations.permute(0, 3, 1, 2) for local in state.locals]  # (1, deviation, feature, subject)
    for _ in range(12):
        product = team.total(lambda part, old=directions: part @ (part.mT @ old), own)
        directions = product / product.norm(dim=2, keepdim=True)
    variance = product.norm(dim=(2, 3))[0] / subjects
    total = team.total(lambda part: part.square().sum((0, 2, 3)), own) / subjects
    chance = PROMOTION * (1 + (features / subjects) ** 0.5) ** 2 / features  # the top share among independent scores
    weakest, gain = (worth[0] for worth in gains(sampler, state)[0][:2])
    gain = gain * (variance / total - chance)
    source, target = int(gain.argmax()), int(weakest.argmin())
    if float(gain[source]) <= max(float(weakest[target]), KEEP[0]):
        return state
    direction, size = directions[0, source, :, 0], variance[source].sqrt()
    locals_ = []
    for local, part in zip(state.locals, own, strict=True):
        scores, deviations = local.scores.clone(), local.deviations.clone()
        scores[0, :, target] = direction @ part[0, source] / size
        deviations[0, :, :, source] -= size * direction[:, None] * scores[0, :, target]
        locals_.append(local._replace(scores=scores, deviations=deviations))
    loadings, coefficients, spectrum = (part.clone() for part in (shared.loadings, *shared.components[:2]))
    loadings[0, :, target] = size * direction * loadings[0, :, core + source]
    coefficients[0, target], spectrum[0, target] = coefficients[0, core + source], spectrum[0, core + source]
    centre, spread = (part.clone() for part in shared.loading_population)
    centre[..., target], spread[..., target] = 0, loadings[0, :, target].square().mean()
    components = shared.components._replace(coefficients=coefficients, spectrum=spectrum)
    return State(
        shared._replace(components=components, loadings=loadings, loading_population=Population(centre, spread)),
        tuple(locals_),
    )


def adapt(sampler: "HierarchicalSampler", state: State, check: int) -> State:
    """Drop the terms that gain nothing, and add more where even the weakest is worth having."""
    last = check == len(CHECKS) - 1
    if not last and state.locals[0].deviations.shape[-1]:
        state = promote_deviation(sampler, state)
    sizes, most = sizes_of(state.shared, state.locals[0]), sampler.size_limits()[1]
    worth, detail = gains(sampler, state)
    sampler.options["idle"] = int(not sampler.options["full"] and float(worth[0].max()) <= KEEP[0])
    basis = sizes.basis if last or float(detail.mean()) < GROW_BASIS else min(most.basis, sizes.basis + BASIS_STEP)
    orders, fresh = [], []
    for kind, (gain, limit) in enumerate(zip(worth, most[1:], strict=True)):
        value, order = gain.sort(1, descending=True)
        present = gain.shape[1]
        useful = int((value > KEEP[kind]).sum(1).max())
        if kind == 0 and sampler.rank:
            kept = wanted = present
        elif kind == 2:  # new factors are seeded from the residuals, so they show their worth at once
            kept, wanted = useful, useful if last or useful < 0.6 * present else min(limit, useful + (useful + 1) // 2)
        elif present and not last and float(value[:, -1].mean()) > GROW[kind]:
            limit = limit if sampler.pilot else min(limit, max(present, basis - 1))
            kept, wanted = present, min(limit, present + (present + 1) // 2)
        else:
            kept = wanted = min(present, max(useful + (check < len(CHECKS) - 2), int(kind == 0)))
        number = torch.arange(wanted, device=order.device)
        orders.append(order[:, torch.where(number < kept, number, 2 * kept - 1 - number)])
        fresh.append((number >= kept).to(gain.dtype).expand(len(order), -1))
    state = resize(state, basis, orders, fresh)
    return seed_factors(sampler, state, wanted - kept) if wanted > kept else state


def add_factors(sampler: "HierarchicalSampler", state: State, count: int) -> State:
    """Give visit factors to a state that has none."""
    shared = state.shared
    blank = start(sampler, sizes_of(shared, state.locals[0])._replace(factor=count), len(shared.loadings))
    loadings, *population = (
        torch.cat([old, new[..., -count:]], -1)
        for old, new in zip(
            (shared.loadings, *shared.loading_population),
            (blank.shared.loadings, *blank.shared.loading_population),
            strict=True,
        )
    )
    shared = shared._replace(
        loadings=loadings, loading_population=Population(*population), factors=blank.shared.factors
    )
    locals_ = (
        old._replace(factors=new.factors, factor_scale=new.factor_scale)
        for old, new in zip(state.locals, blank.locals, strict=True)
    )
    return seed_factors(sampler, State(shared, tuple(locals_)), count)


def seed_factors(sampler: "HierarchicalSampler", state: State, count: int) -> State:
    """Set the last factors to the leading principal components of the whitened residuals."""
    shared, team = state.shared, sampler.team

    def whiten(block: Block, local: Local, cells: Curves) -> Tensor:
        """(chain, feature, visit x subject)."""
        whitened = products.whiten(cells.covariance, fitted.residual(block, shared, local))
        return block.to_visits(whitened[:, :, :-1]).flatten(2)

    residuals = team.map(whiten, sampler.blocks, state.locals, sampler.cell_curves(state))
    directions = sampler.random.normal(*shared.loadings.shape[:2], count)
    for _ in range(12):
        product = team.total(lambda part, old=directions: part @ (part.mT @ old), residuals)
        directions = torch.linalg.qr(product.cpu()).Q.to(product.device)
    deviation = (product.norm(dim=1, keepdim=True) / sampler.visit_coverage.observations).sqrt().clamp_min(1e-6)
    locals_ = []
    for local, part in zip(state.locals, residuals, strict=True):
        seeds = ((directions / deviation).mT @ part).unflatten(2, local.factors.shape[2:])
        locals_.append(local._replace(factors=torch.cat([local.factors[:, :-count], seeds], 1)))
    blank = _start_process(sampler.prior.factors, len(directions), shared.factors.least_share[0], 1.0, 0.7)
    own: dict[str, Any] = {
        n: torch.cat([getattr(shared.factors, n)[:, :-count], getattr(blank, n)[:, -count:]], 1) for n in _OWN
    }
    centre, variance = (part.clone() for part in shared.loading_population)
    centre[..., -count:], variance[..., -count:] = 0, 0.05
    shared = shared._replace(factors=shared.factors._replace(**own), loading_population=Population(centre, variance))
    return State(shared, tuple(locals_))
