"""How far covariates' effects are shrunk, and how many of them one draw takes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients, Terms
from ....numerics.gaussian import Gaussian
from ....numerics.random import Random
from ...blocks import Block, Design
from ..state import Local, Population, Shared, Splines
from .covariance import Curves
from .population import PopulationPrior, update_population
from .smoothness import prior_variance, update_spectrum

# Added to the prior variance of an effect's coefficients, so that the data alone decide them.
LEVEL_AND_TREND, SHAPE = 9.0, 0.1
SUBJECTS_A_COLUMN = 4  # with fewer, even levels and trends need shrinking
VALUES_A_SHAPE = 320  # a feature's values for each column whose whole shape is free
ALWAYS_FREE = 3  # columns, or failing that indicators, whose shapes are free however few the values
JOINT_EFFECTS = 160  # coefficients of the mean and the effects in one draw


class EffectPrior(NamedTuple):
    floor: Tensor  # (covariate, function)
    pools: tuple[Tensor, ...]  # sets of columns whose smoothness has one population, which shrinks them together


def effect_prior(design: Design, subjects: int, values: float, has_intervals: bool) -> EffectPrior:
    """`values` is the number of observations of a typical feature."""
    roles = np.array(design.roles or ["number"] * (design.covariates.shape[1] - 1), object)
    fixed, indicators = np.isin(roles, ("number", "indicator")), roles == "indicator"
    floor = np.zeros((1 + len(roles), design.basis.size))
    pools = [1 + np.flatnonzero(roles == name) for name in dict.fromkeys(roles[~fixed])]
    has_few = fixed.sum() <= max(ALWAYS_FREE, subjects / SUBJECTS_A_COLUMN)
    free = indicators & (indicators.sum() <= ALWAYS_FREE)
    free = fixed if has_few and fixed.sum() <= max(ALWAYS_FREE, values / VALUES_A_SHAPE) else free
    floor[1:, :-2][free] = SHAPE  # the basis has two more functions than there are times, which no value informs
    # The covariates are centred, so the mean has a share of each effect's shape. Under a heap it would hardly mix.
    floor[0, :-2] = SHAPE * (free.any() and not has_intervals)
    floor[1:, : 1 if design.basis.periodic else 2][fixed if has_few else free] = LEVEL_AND_TREND
    pools += [] if has_few else [1 + np.flatnonzero(fixed & ~free)]
    return EffectPrior(design.tensor(floor), tuple(map(design.tensor, pools)))


def column_sets(shared: Shared) -> list[Tensor] | None:
    """Sets of covariates that are drawn in turn, each with the constant; None if one draw takes them all."""
    count, size = shared.mean.coefficients.shape[2:]
    most = max(2, JOINT_EFFECTS // size - 1)
    if count <= most + 1:
        return None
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
