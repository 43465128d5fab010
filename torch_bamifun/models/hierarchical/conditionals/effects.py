"""Covariates' effects, where there are too many for one draw; and the populations of their smoothness."""

from typing import NamedTuple

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients, Terms
from ....numerics.gaussian import Gaussian
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Population, Shared, Splines
from .covariance import Curves
from .population import PopulationPrior, update_population
from .smoothness import prior_variance, update_spectrum

JOINT_EFFECTS = 160  # coefficients of the mean and the effects in one draw


class EffectPrior(NamedTuple):
    floor: Tensor  # (covariate, function)
    pools: tuple[Tensor, ...]  # sets of columns whose smoothness has one population, which shrinks them together
    has_free_shapes: bool
    held: Tensor | None = None  # (covariate, 1): one where the floor is all of the prior


def column_sets(shared: Shared) -> list[Tensor]:
    """Sets of covariates that are drawn in turn, each with the constant; none if one draw takes them all."""
    count, size = shared.mean.coefficients.shape[2:]
    most = max(2, JOINT_EFFECTS // size - 1)
    if count <= most + 1:
        return []
    every = torch.arange(count, device=shared.loadings.device)
    return [torch.cat([every[:1], own]) for own in every[1:].tensor_split(-(-(count - 1) // most))]


def narrow(mean: Splines, columns: Tensor) -> Splines:
    population = Population(*(part.index_select(2, columns) for part in mean.population))
    return Splines(mean.coefficients.index_select(2, columns), mean.spectrum.index_select(2, columns), population)


def widen(mean: Splines, part: Splines, columns: Tensor) -> Splines:
    coefficients = mean.coefficients.index_copy(2, columns, part.coefficients)
    return Splines(coefficients, mean.spectrum.index_copy(2, columns, part.spectrum), mean.population)


def less_effects(block: Block, values: Tensor, covariates: Tensor, coefficients: Tensor) -> Tensor:
    """`covariates` is (chain, subject, covariate)."""
    return kernels.residual(block.cells, values, Terms(covariates.mT), Coefficients(coefficients))


def change_likelihood(
    block: Block, cells: Curves, residual: Tensor, local: Local, columns: Tensor, size: int
) -> Gaussian:
    terms = Terms(local.covariates.mT.index_select(1, columns))
    return Gaussian.from_products(kernels.feature_products(block.cells, cells.covariance, residual, terms, size))


def update_effects(
    mean: Splines, likelihood: Gaussian, log_frequency: Tensor, floor: Tensor, random: Random
) -> Splines:
    """From the likelihood of a change in their coefficients."""
    variance = prior_variance(mean.spectrum, log_frequency, floor).flatten(2)
    change = likelihood.overrelax(None, 0.0, random, (-mean.coefficients.flatten(2), variance))
    drawn = mean._replace(coefficients=mean.coefficients + change.view_as(mean.coefficients))
    return update_spectrum(drawn, likelihood, change, log_frequency, floor, random)


def update_mean_population(mean: Splines, prior: PopulationPrior, pools: tuple[Tensor, ...], random: Random) -> Splines:
    population = update_population(mean.spectrum, mean.population, prior, random)
    for columns in pools:
        members = mean.spectrum.index_select(2, columns).flatten(1, 2)[:, :, None]  # (chain, feature x column, 1, 3)
        drawn = update_population(members, narrow(mean, columns[:1]).population, prior, random)
        pairs = zip(population, drawn, strict=True)
        population = Population(
            *(old.index_copy(2, columns, new.expand(-1, -1, len(columns), -1)) for old, new in pairs)
        )
    return mean._replace(population=population)
