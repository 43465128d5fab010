"""The hierarchical model written out densely, from docs/model.md: its prior, and data given its parameters."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np
import torch
from optree import tree_map

from torch_bamifun.data.inputs import from_array
from torch_bamifun.data.observations import Observations
from torch_bamifun.data.scaling import TimeScale
from torch_bamifun.models.blocks import Design
from torch_bamifun.models.hierarchical.conditionals.components import slope_floor
from torch_bamifun.models.hierarchical.conditionals.process import short_penalty
from torch_bamifun.models.hierarchical.conditionals.spreads import BOUND, SPREAD_VARIANCE
from torch_bamifun.models.hierarchical.sampler import MatrixSampler, TensorSampler
from torch_bamifun.models.hierarchical.state import Population, Sizes, Splines, State
from torch_bamifun.models.hierarchical.terms import modes
from torch_bamifun.models.hierarchical.terms.changing import ChangingCovariates
from torch_bamifun.models.hierarchical.terms.patterns import EXPLAINED, LINKS, SCALE, SHAPE, TAILS, WEIGHT, Patterns
from torch_bamifun.models.hierarchical.terms.routine import SPREAD, Routine
from torch_bamifun.models.hierarchical.warmup import states
from torch_bamifun.numerics import splines
from torch_bamifun.numerics.random import Random
from torch_bamifun.numerics.team import Team
from torch_bamifun.observation.noise import Noise, Student
from torch_bamifun.settings import Priors

CPU = torch.device("cpu")
PATTERNS = {  # features, and the share of cells seen at a visit
    "matrix": (1, 1.0),
    "whole visits": (3, 1.0),
    "some cells": (3, 0.8),
    "packed": (3, 0.4),
    "thin": (14, 0.14),
    "modes": (6, 0.6),
    "many features": (5, 0.9),  # enough to share their columns; and the covariate has no gap
}


CUTS = torch.tensor(
    [-torch.inf, -0.5, 0.4, 1.5, torch.inf], dtype=torch.float64
)  # only the second piece is seen exactly


def documented(name):
    """A class from the recipes of docs/architecture.md."""
    path = (
        Path(__file__).parents[2]
        / "examples"
        / "extending"
        / {"DailyWave": "daily_wave.py", "BoxCox": "box_cox.py"}[name]
    )
    module = sys.modules.setdefault(name, ModuleType(name))  # a dataclass looks for its module
    exec(path.read_text(encoding="utf-8"), vars(module))
    return getattr(module, name)


class Wave(documented("DailyWave")):
    """The manual's term with latent variables, made to vary within these short series."""

    def columns(self, design, subjects, times):
        return super().columns(design, subjects, 100 * times)


def small_sampler(
    pattern,
    chains,
    *,
    student=False,
    latent=False,
    further=False,
    sites=0,
    short=False,
    lattice=False,
    patterns=False,
    routine=None,
    device=CPU,
    dtype=torch.float64,
):
    """Four subjects, one of them never seen, with a gap in a covariate and, unless on a lattice, a repeated time."""
    features, share = PATTERNS[pattern]
    rng = np.random.default_rng(3)
    time = np.array([0, 0.1, 0.2, 0.3, 0.6, 0.8, 1] if lattice or patterns else [0, 0.1, 0.25, 0.25, 0.6, 0.8, 1])
    seen = (rng.random((4, 1, 7)) < 0.8) & (rng.random((4, features, 7)) < share)
    seen[2] = False
    if pattern == "packed":
        seen = (np.arange(7) + np.arange(4)[:, None, None]) % 3 == np.arange(3)[:, None]
        seen[0, 1, 0] = True
    if pattern == "thin":
        seen = (np.arange(7) + np.arange(4)[:, None, None]) % 7 == np.arange(14)[:, None] % 7
        seen[0, 8] = False
    data = from_array(np.where(seen, rng.normal(size=seen.shape), np.nan), time)
    table = np.array([[1, 0.5], [1, 0.1 if pattern == "many features" else np.nan], [1, -1.0], [1, 1.2]])
    table, roles = np.c_[table, np.eye(4)[:, :sites]], ("number", *["level of site"] * sites)
    limits = np.stack([data.value - 1, data.value + 1]) if latent else None
    if further:
        dose = Observations.of_table(
            rng.normal(size=(8, 1)), np.arange(8) // 2, np.arange(8) % 2 / 2, None, time, data.subjects, None
        )
        data = replace(data, changing=dose)
    terms = (ChangingCovariates(), Wave()) if further else (Patterns(11),) if patterns else ()
    if pattern == "modes":
        terms = (modes.ModeFactors((2, 3), 2, (1, 0.7, 1.3, 1, 0.8, 1.1), (0, 0.4, -0.5, 0, 0.2, 0), (0, 1, 2) * 2),)
    extras = (Student if student else Noise)(), limits, (Routine(*routine),) if routine else terms, roles
    scale = TimeScale(0, 1, None, cycles=(0.37,) if routine else ())
    design = Design(data, table, splines.smooth_basis(time, 5), device, dtype, *extras, time_scale=scale)
    precision = design.tensor(np.diag([1.0, 1.5, *[1.0] * sites]))
    sampler = (MatrixSampler if features == 1 else TensorSampler)(
        design,
        precision,
        np.zeros(features),
        chains=1,
        key=(5,),
        team=Team(),
        priors=Priors(variance=(6.0, 3.0), level=(6.0, 2.0)),
    )
    sampler.chains = chains  # set late, so that the subjects stay in one block
    # Light tails, so that means of test functions have standard errors, and terms large enough to matter.
    prior = sampler.context.prior

    def tame(own, **changes):
        return own._replace(mean_variance=own.mean_variance / 8, shape=6.0, scale=own.scale * 2)._replace(**changes)

    def process(own):
        profile = tame(own.profile, scale=own.profile.mean_variance * 3, mean_variance=own.profile.mean_variance)
        return own._replace(
            correlation=tame(own.correlation), profile=profile, level=(6.0, 2.0), shortness=own.shortness * short
        )

    lift = design.tensor(np.array([1.3, 0, 0]))
    prior = prior._replace(
        mean=tame(prior.mean, mean=prior.mean.mean + lift / 2),
        components=tame(prior.components, mean=prior.components.mean + lift),
        loadings=tame(prior.loadings, mean=prior.loadings.mean + 0.3, scale=prior.loadings.scale * 400),
        component_floor=30 * prior.component_floor,
        level_tilt=4.0,
        cells=process(prior.cells),
        factors=process(prior.factors),
    )
    prior = prior._replace(effects=prior.effects._replace(floor=prior.effects.floor.clamp_max(0.2)))
    if routine:
        prior.added[Routine.name] = design.tensor(np.log([0.7, 0.3, 2])), prior.added[Routine.name][1] / 3
    if pattern == "modes":
        own = prior.added["modes"]
        prior.added["modes"] = own._replace(population=tame(own.population, mean=own.population.mean + 0.7))
    if further:
        prior.added[ChangingCovariates.name] = 1.0
    sampler.context = replace(sampler.context, prior=prior)
    return sampler


def sizes_for(pattern):
    return Sizes(5, 2, 0, 0) if pattern == "matrix" else Sizes(5, 2, 1, 2)


def coefficient_variance(spectrum, frequency):
    amplitude, cutoff, steepness = spectrum.exp()[..., None].unbind(-2)
    return amplitude**2 / (1 + (frequency.clamp_min(1e-3) / cutoff) ** steepness) + 1e-9


def slot_basis(panel):
    """(feature, slot, subject, function)."""
    basis = panel.basis.movedim(0, -1)[None]
    return basis if panel.visit is None else basis.take_along_dim(panel.visit[..., None], 1)


def covariance_parts(panel, process, scale, weights):
    """Of the level, the rough part and the noise, each (chain, feature, subject, slot, slot)."""
    time = panel.gap.nan_to_num(posinf=0).cumsum(1).mT
    bound = process.profile_bound[:, None, None, None]
    basis = slot_basis(panel)[..., 1 : process.profile.shape[-1] + 1]
    profile = bound * torch.tanh((basis * process.profile[:, :, None, None]).sum(-1) / bound)
    deviation = (process.variance[..., None, None] * profile.exp() * scale[:, :, None]).sqrt().mT
    share = process.least_share + (0.999 - process.least_share) * process.correlation[..., 0].sigmoid()
    share, length = share[..., None, None, None], process.correlation[..., 1, None, None, None].exp()
    outer = deviation[..., None] * deviation[..., None, :]
    rough = outer * (1 - share) * torch.exp(-(time[..., None] - time[..., None, :]).abs() / length)
    noise = outer * share * torch.diag_embed((torch.ones_like(deviation.mT) / weights).mT)
    return process.level_variance[..., None, None, None].expand_as(rough), rough, noise


def inverse_covariance(panel, process, scale, weights):
    """Of each curve's observed slots, with zeros for the others."""
    mask = panel.mask.mT
    pairs = mask[..., None] * mask[..., None, :]
    return (
        torch.linalg.inv(sum(covariance_parts(panel, process, scale, weights)) * pairs + torch.diag_embed(1 - mask))
        * pairs
    )


def draw_process(panel, process, scale, weights, random):
    factor = torch.linalg.cholesky(sum(covariance_parts(panel, process, scale, weights)))
    return (factor @ random.normal(*factor.shape[:-1], 1))[..., 0].mT * panel.mask


def routine_covariance(link, memory, nodes, period):
    """Of an autoregression over the nodes, whose innovations are one over cycles."""
    apart = torch.arange(nodes)[:, None] - torch.arange(nodes)
    link, memory = link[..., None, None], memory[..., None, None]
    root = torch.linalg.cholesky(link ** apart.abs())
    return root @ ((apart % (period or nodes) == 0) * memory ** (apart.abs() // (period or nodes))) @ root.mT


def low_rank_terms(block, shared, local):
    """(chain, feature, slot, subject)."""
    features, count = shared.loadings.shape[1], shared.components.coefficients.shape[1]
    basis = slot_basis(block.cells)[..., : shared.mean.coefficients.shape[-1]].expand(features, -1, -1, -1)
    scores = torch.cat([local.scores[:, None].expand(-1, features, -1, -1), local.deviations], -1)
    total = torch.einsum("jsil,cjpl,cip->cjsi", basis, shared.mean.coefficients, local.covariates)
    functions = torch.einsum("jsil,crl->cjsir", basis, shared.components.coefficients)
    total = total + torch.einsum("cjsir,cjir,cjr->cjsi", functions, scores, shared.loadings[..., :count])
    if tables := shared.added.get(Patterns.name):
        node = (block.columns[0][0] * (tables.values.shape[-1] - 1)).round().long()
        own = torch.einsum("cpjvi,cip->cjvi", tables.values[..., node], local.added[Patterns.name].scores)
        total = total + block.to_slots(tables.mean[..., node] + own)
    elif routines := local.added.get(Routine.name):
        own = routines.features
        between = (1 - (block.columns[0][0][..., None] - torch.arange(own.shape[-1])).abs()).clamp_min(0)
        if routines.factors.numel():
            own = own + shared.loadings[:, None, :, count:] @ routines.factors
        total = total + block.to_slots(torch.einsum("cijn,vin->cjvi", own, between))
    elif ChangingCovariates.name in shared.added:
        slopes, waves = shared.added[ChangingCovariates.name].slopes, local.added[Wave.name].weights
        total = total + block.to_slots(torch.einsum("cjp,pvi->cjvi", slopes, block.columns[0]))
        total = total + block.to_slots(torch.einsum("cip,pvi->cvi", waves, block.columns[1])[:, None])
    return total + block.to_slots(torch.einsum("cjf,cfvi->cjvi", shared.loadings[..., count:], local.factors))


def draw_data(sampler, state, random):
    """Give each chain its own data, drawn given its state."""
    (block,), (local,) = sampler.context.blocks, state.locals
    rest = draw_process(
        block.cells, state.shared.cells, local.scale, local.weights if local.weights.numel() else 1.0, random
    )
    block = block._replace(values=low_rank_terms(block, state.shared, local) * block.cells.mask + rest)
    if block.limits is not None:
        piece = torch.bucketize(block.values, CUTS)
        limits = torch.stack([CUTS[piece - 1], CUTS[piece]]).where(piece != 2, block.values)
        block, local = block._replace(limits=limits.where(block.cells.mask > 0, 0)), local._replace(latent=block.values)
    sampler.context = replace(sampler.context, blocks=[block])
    return State(state.shared, (local,))


def stream(*key):
    return Random(key, CPU, torch.float64)


def draw_prior(sampler, sizes, random, slopes=False):
    """An independent draw from the prior in each chain."""
    blank = states.start(sampler.context, sizes, sampler.chains)
    (block,), (local,), shared, prior = sampler.context.blocks, blank.locals, blank.shared, sampler.context.prior

    def normal(like, mean=0.0, variance=1.0):
        return mean + variance**0.5 * random.normal(*like.shape)

    def inverse_gamma(like, shape, scale):
        return random.inverse_gamma(shape, torch.zeros_like(like) + scale)

    def members(like, start, own):
        if like.shape[1] > 1:
            centre = normal(start.centre, own.mean, own.mean_variance)
            start = Population(centre, inverse_gamma(centre, own.shape, own.scale))
        return normal(like, *start), start

    def curves(start, own, floor=0, pools=(), held=None):
        spectrum, population = members(start.spectrum, start.population, own)
        if held is not None:
            population = Population(
                *(new.lerp(old, held) for new, old in zip(population, start.population, strict=True))
            )
            spectrum = normal(spectrum, *population)
        for columns in pools:
            like = spectrum[:, :, columns].flatten(1, 2)[:, :, None]
            pooled, own_population = members(like, Population(*(part[:, :, :1] for part in population)), own)
            spectrum[:, :, columns] = pooled.view_as(spectrum[:, :, columns])
            population.centre[:, :, columns], population.variance[:, :, columns] = own_population
        variance = coefficient_variance(spectrum, sampler.context.frequency[: sizes.basis]) + floor
        return Splines(normal(variance, 0.0, variance), spectrum, population)

    def correlations_of(start, own, seen):
        """By rejection, where short lengths have a penalty."""
        found, wanted = (
            members(start.correlation, start.population, own.correlation),
            torch.ones(sampler.chains, dtype=bool),
        )
        while own.shortness and wanted.any():
            wanted &= ~random.accept(-0.5 * own.shortness * short_penalty(found[0], seen).sum(1))
            fresh = members(start.correlation, start.population, own.correlation)
            found = tree_map(partial(torch.where, wanted[:, None, None]), fresh, found)
        return found

    def process(start, own, like, seen):
        correlation, population = correlations_of(start, own, seen)
        centre = start.profile_population.centre
        centre = normal(centre, own.profile.mean, own.profile.mean_variance) if correlation.shape[1] > 1 else centre
        spread = inverse_gamma(centre[..., :1], own.profile.shape, 1.0) * own.profile.scale
        weights = own.scale_weights[(random.uniform(sampler.chains) * len(own.scale_weights)).long()]
        scale = own.scales[random.choose(weights.log()[:, None, None].expand(*like.shape, -1))]
        return scale, start._replace(
            variance=inverse_gamma(start.variance, *own.variance),
            correlation=correlation,
            population=population,
            profile=normal(start.profile, centre, spread),
            profile_population=Population(centre, spread),
            level_variance=inverse_gamma(start.variance, *own.level),
            scale_weights=weights,
        )

    scale, cells = process(shared.cells, prior.cells, local.scale, sampler.context.cell_coverage)
    columns = prior.spreads.columns
    effects = random.normal(sampler.chains, len(columns)) @ columns * (SPREAD_VARIANCE / len(columns)) ** 0.5
    scale = scale * (effects @ block.covariates.T).clamp(-BOUND, BOUND).exp()[:, None]
    if slopes:  # resample a large set of draws by the tilt
        many = inverse_gamma(cells.variance[..., None].expand(-1, -1, 500), *prior.cells.level)
        chosen = random.choose(prior.level_tilt * (many / (1 + many)).log())
        cells = cells._replace(level_variance=many.gather(2, chosen[..., None])[..., 0])
    factor_scale, factors = process(shared.factors, prior.factors, local.factor_scale, sampler.context.visit_coverage)
    df = random.log_uniform(*Student.DEGREES, sampler.chains)
    loadings = members(shared.loadings, shared.loading_population, prior.loadings)
    floor = slope_floor(prior.component_floor, sizes) if slopes else 0
    shared = shared._replace(
        mean=curves(shared.mean, prior.mean, prior.effects.floor, prior.effects.pools, prior.effects.held),
        components=curves(shared.components, prior.components, floor),
        loadings=loadings[0],
        loading_population=loadings[1],
        cells=cells,
        spreads=effects,
        factors=factors,
        noise=df,
    )

    means = random.normal(sampler.chains, sizes.factor, sizes.basis) * prior.factor_means[: sizes.basis].sqrt()
    shared.mean.coefficients[:, :, 0] += shared.loadings[..., sizes.core + sizes.deviation :] @ means

    def with_gaps_filled():
        if block.unknown is None:
            return local.covariates
        return local.covariates + block.unknown * normal(
            local.covariates, 0.0, 1 / sampler.context.covariate_precision.diagonal()
        )

    def set_added(tree, name, *parts):
        tree.added[name] = type(tree.added[name])(*parts)

    if old := shared.added.get(Patterns.name):
        size = random.gamma(SCALE[0], torch.full_like(old.scale, SCALE[1]))
        variance = inverse_gamma(old.variance, SHAPE, size[..., None])
        link = torch.tensor(LINKS, dtype=size.dtype)[(random.uniform(*size.shape) * len(LINKS)).long()]
        nodes = torch.arange(old.values.shape[-1])
        root = torch.linalg.cholesky(link[..., None, None] ** (nodes[:, None] - nodes).abs())
        tables = random.normal(*variance.shape, len(nodes)) @ root.mT * variance.sqrt()[..., None]
        weights = normal(old.weights, 0.0, inverse_gamma(old.weights[:, :, :1], *WEIGHT))
        courses = normal(old.courses) @ root.mT / (1 - link.square()).sqrt()[..., None, None]
        tables, columns = tables + weights @ courses, old.effects.shape[2]
        effects = normal(old.effects, 0.0, EXPLAINED / (columns - 1)) * (torch.arange(columns) > 0)
        set_added(shared, Patterns.name, tables[:, 0], tables[:, 1:], variance, size, link, courses, weights, effects)
        blank = local.added[Patterns.name]
        spread = inverse_gamma(blank.precision, *TAILS)
        set_added(local, Patterns.name, normal(blank.scores, with_gaps_filled() @ effects.mT, spread), 1 / spread)
    elif old := shared.added.get(Routine.name):
        (term,), spread, blank = block.terms, inverse_gamma(old.spread, *SPREAD), local.added[Routine.name]
        level, laws, routines = normal(blank.level, 0.0, spread[:, None, None]), [], []
        for kind in range(2):
            laws.append(normal(old[kind], *prior.added[Routine.name]))
            variance, length, cycles = laws[kind].exp()[:, None].unbind(-1)
            links = (-1 / (length * term.per_cycle)).exp(), (-1 / cycles).exp()
            root = torch.linalg.cholesky(routine_covariance(*links, term.size, term.period))
            drawn = (root @ random.normal(*blank[kind].shape[:3], term.size, 1))[..., 0]
            routines.append(drawn * (variance * level.exp()).sqrt()[..., None])
        set_added(shared, Routine.name, *laws, spread)
        set_added(local, Routine.name, *routines, level)
    elif old := shared.added.get("modes"):
        (term,), own, rank = block.terms, prior.added["modes"], old.levels.shape[2]
        each = [
            members(part, Population(old.centre[:, :1], old.variance[:, :1]), own.population)
            for part in old.levels.split(term.shape, 1)
        ]
        rows = (each[0][0][:, :, None] * each[1][0][:, None]).view(sampler.chains, -1, rank) * own.unit[:, None]
        strength = inverse_gamma(old.strength, *modes.STRENGTH)
        mean = rows @ normal(old.mean[:, :rank], 0.0, strength[..., :1] * prior.factor_means[: sizes.basis])
        exceptions = 1.0 * (random.uniform(*old.chance.shape) < modes.EXCEPTIONS[0]).to(mean)
        mean[..., 0] += own.zero + exceptions * normal(exceptions, 0.0, modes.EXCEPTIONS[1])
        centre = rows @ normal(shared.loadings[:, :rank], 0.0, strength[..., 1:])
        variance = shared.loading_population.variance[:, :1]
        new = normal(centre, centre, variance)
        shared.mean.coefficients[:, :, 0] += mean + (new - shared.loadings)[..., sizes.core + sizes.deviation :] @ means
        variances = [
            inverse_gamma(cells.variance, modes.VARIANCE_SHAPE, least + own.unit.square() * own.scales[choice])
            for least in (prior.cells.variance[1], prior.cells.level[1])
            for choice in [(random.uniform(sampler.chains, 1) * len(own.scales)).long()]
        ]
        cells = cells._replace(variance=variances[0], level_variance=variances[1])
        shared = shared._replace(loadings=new, loading_population=Population(centre, variance), cells=cells)
        populations = (torch.cat(part, 1) for part in zip(*(population for _, population in each), strict=True))
        levels = torch.cat([levels for levels, _ in each], 1)
        set_added(shared, "modes", levels, *populations, strength, mean, random.uniform(*old.chance.shape), exceptions)
    elif block.terms:
        variance = inverse_gamma(shared.added[Wave.name].variance, *prior.added[Wave.name])
        set_added(shared, ChangingCovariates.name, normal(shared.added[ChangingCovariates.name].slopes))
        set_added(shared, Wave.name, variance)
        set_added(local, Wave.name, normal(local.added[Wave.name].weights, 0.0, variance[:, None, None]))
    weights, covariates = local.weights, with_gaps_filled()
    if local.weights.numel():
        half = (df / 2)[:, None, None, None].expand(-1, *block.values.shape[1:])
        weights = random.gamma(half, half)
    drawn = draw_process(block.visits, factors, factor_scale, 1.0, random)
    local = local._replace(scores=normal(local.scores), deviations=normal(local.deviations), factors=drawn)
    local = local._replace(covariates=covariates, scale=scale, factor_scale=factor_scale, weights=weights)
    return State(shared, (local,))
