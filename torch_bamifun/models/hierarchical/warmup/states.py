"""Where chains start, and how a state gains and loses terms."""

import math
from typing import Any

import torch
from torch import Tensor

from ....kernels.reference import products
from ...blocks import Block
from ..context import Context
from ..draws import blank_local
from ..priors import LEAST_FACTOR_SHARE
from ..state import Local, Population, Process, Shared, Sizes, Splines, State, sizes_of
from ..terms import fitted
from ..terms.covariance import Curves
from ..terms.process import ProcessPrior
from ..terms.smoothness import prior_variance

FROZEN = 5  # sweeps at the start in which the variances wait for the components to grow
_OWN = ("variance", "kernel", "least_share", "profile", "level_variance")  # a factor's fields in a Process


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


def start(context: Context, sizes: Sizes, chains: int) -> State:
    """Small random components, different in every chain, under noise that leaves them room to grow."""
    prior, random = context.prior, context.random
    count, covariates = context.design.data.feature_count, context.design.covariates.shape[1]
    components = sizes.core + sizes.deviation
    population = prior.mean.start(chains, 1, covariates, 3)
    spectrum = population.centre.repeat(1, count, 1, 1)
    spectrum[..., 1] += 1
    for number, role in enumerate(context.design.roles, 1):
        if role.startswith("level"):  # a grouping starts as a large, flat effect, from which it can shrink
            spectrum[:, :, number, :2] = population.centre[:, :, number, :2] = 0
    mean = Splines(spectrum.new_zeros(chains, count, covariates, sizes.basis), spectrum, population)
    population = prior.components.start(chains, 1, 3)
    spectrum = population.centre.repeat(1, components, 1)
    spectrum[..., 1] += 1
    coefficients = 0.5 * prior_variance(spectrum, context.prior.log_frequency[: sizes.basis]).sqrt()
    splines = Splines(coefficients * random.normal(*coefficients.shape), spectrum, population)
    if count == 1 and not context.design.basis.periodic:
        # Subjects usually differ in slope. A slope that the rough part took first would extrapolate too surely.
        splines.coefficients[:, 0], splines.spectrum[:, 0, 1] = 0, -1.0
        splines.coefficients[:, 0, 1] = 0.5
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
        loadings.new_full((chains,), context.design.noise.start),
        tuple(loadings.new_zeros(chains, count, len(columns)) for columns in context.blocks[0].columns),
    )
    locals_ = [blank_local(block, shared, sizes.core, context.design.noise.has_weights) for block in context.blocks]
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


def add_factors(context: Context, state: State, count: int) -> State:
    """Give visit factors to a state that has none."""
    shared = state.shared
    blank = start(context, sizes_of(shared, state.locals[0])._replace(factor=count), len(shared.loadings))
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
    return seed_factors(context, State(shared, tuple(locals_)), count)


def seed_factors(context: Context, state: State, count: int) -> State:
    """Set the last factors to the leading principal components of the whitened residuals."""
    shared, team = state.shared, context.team

    def whiten(block: Block, local: Local, cells: Curves) -> Tensor:
        """(chain, feature, visit x subject)."""
        whitened = products.whiten(cells.covariance, fitted.residual(block, shared, local))
        return block.to_visits(whitened[:, :, :-1]).flatten(2)

    residuals = team.map(whiten, context.blocks, state.locals, context.cell_curves(state))
    directions = context.random.normal(*shared.loadings.shape[:2], count)
    for _ in range(12):
        product = team.total(lambda part, old=directions: part @ (part.mT @ old), residuals)
        directions = torch.linalg.qr(product.cpu()).Q.to(product.device)
    deviation = (product.norm(dim=1, keepdim=True) / context.visit_coverage.observations).sqrt().clamp_min(1e-6)
    locals_ = []
    for local, part in zip(state.locals, residuals, strict=True):
        seeds = ((directions / deviation).mT @ part).unflatten(2, local.factors.shape[2:])
        locals_.append(local._replace(factors=torch.cat([local.factors[:, :-count], seeds], 1)))
    blank = _start_process(context.prior.factors, len(directions), shared.factors.least_share[0], 1.0, 0.7)
    own: dict[str, Any] = {
        n: torch.cat([getattr(shared.factors, n)[:, :-count], getattr(blank, n)[:, -count:]], 1) for n in _OWN
    }
    centre, variance = (part.clone() for part in shared.loading_population)
    centre[..., -count:], variance[..., -count:] = 0, 0.05
    shared = shared._replace(factors=shared.factors._replace(**own), loading_population=Population(centre, variance))
    return State(shared, tuple(locals_))
