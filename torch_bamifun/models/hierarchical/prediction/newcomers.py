"""The parameters of new subjects, given draws of the shared ones. Each draw is a chain of its own."""

import torch
from torch import Tensor

from ....numerics.random import Random
from ...blocks import Block
from ..draws import blank_local
from ..state import Local, Process, Shared
from ..terms import noise, process, scores, visits
from ..terms.covariance import build_covariance


def _draw_scale(part: process.Residuals, own: Process, grid: Tensor, pooled: bool) -> Tensor:
    squares = part.filter.squares(process.standardise(part, own).detach()) * part.scale
    likelihood = process.scale_likelihood(squares, part.panel.mask.sum(1), grid, pooled)
    return process.draw_scales(likelihood, own.scale_weights, grid, part.random)


def settle(
    block: Block, shared: Shared, core: int, covariate_precision: Tensor, scales: Tensor, student: bool, random: Random
) -> Local:
    """Run the subjects' own conditionals until they have forgotten their start."""
    local = blank_local(block, shared, core)
    count = local.factors.shape[1]
    joint = count > 0 and block.visit_of_slot is None and len(block.rows) <= visits.JOINT_VISITS
    sweeps = 20 if student or (count and not joint) else 8 if count else 3
    for _ in range(sweeps):
        covariance = build_covariance(block.cells, shared.cells, local.scale, local.weights)
        own = visits.factor_covariance(block, shared, local) if count else None
        if own and joint:
            chosen = random.uniform(count).argsort()[: 2 * visits.JOINT_SIZE // len(block.rows)]
            local = visits.draw_factors_jointly(block, shared, local, covariance, own, chosen, random)
        conditional = scores.score_conditional(block, shared, local, covariance, covariate_precision)
        local = scores.draw_scores(block, local, conditional, random)
        part = process.cell_residuals(block, shared, local, covariance, random)
        local = local._replace(scale=_draw_scale(part, shared.cells, scales, True))
        if not (student or own):
            continue
        covariance = build_covariance(block.cells, shared.cells, local.scale, local.weights)
        white, precision = noise.draw_noise(block, shared.cells, covariance, part.values, random)
        if student:
            conditional_weights = noise.weight_conditional(
                white.detach().square() * precision, block.cells.mask, shared.noise_df
            )
            local = local._replace(weights=random.gamma(*conditional_weights))
        if own:
            factors = visits.draw_factors(block, shared, local, white, precision * local.weights, own, random)
            part = process.about_level(
                block.visits, factors, own, local.factor_scale, torch.ones_like(scales[0]), random
            )
            local = local._replace(factors=factors, factor_scale=_draw_scale(part, shared.factors, scales, False))
    return local
