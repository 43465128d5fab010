"""The parameters of new subjects, given draws of the shared ones. Each draw is a chain of its own."""

from torch import Tensor

from ....numerics.random import Random
from ....observation.noise import Noise
from ...blocks import Block
from ..draws import blank_local
from ..state import Local, Process, Shared
from ..terms import fitted, process, scores, visits
from ..terms.covariance import cell_curves


def _draw_scale(part: process.Residuals, own: Process, grid: Tensor, pooled: bool) -> Tensor:
    squares = process.profile_likelihood(part._replace(values=part.values.detach()), own.profile)[1]
    return process.draw_scales(
        process.scale_statistics(squares, part.curves, pooled), grid, own.scale_weights, part.random
    )


def settle(
    block: Block, shared: Shared, core: int, covariate_precision: Tensor, scales: Tensor, noise: Noise, random: Random
) -> Local:
    """Run the subjects' own conditionals until they have forgotten their start."""
    local, count = blank_local(block, shared, core, noise.has_weights), shared.factors.variance.shape[1]
    joint = count > 0 and block.cells.visit is None and len(block.rows) <= visits.JOINT_VISITS
    is_slow = noise.has_weights or block.limits is not None or (count and not joint)
    for _ in range(20 if is_slow else 8 if count else 3):
        cells = cell_curves(block, shared, local)
        own = visits.factor_curves(block, shared, local) if count else None
        if own and joint:
            chosen = random.uniform(count).argsort()[: 2 * visits.JOINT_SIZE // len(block.rows)]
            local = visits.draw_factors_jointly(block, shared, local, cells, own, chosen, random)
        local = scores.redraw(block, shared, local, cells.covariance, covariate_precision, random)
        part = process.about_level(cells, fitted.residual(block, shared, local), random)
        if block.limits is not None:
            local, part = process.draw_latent(block, local, part)
        local = local._replace(scale=_draw_scale(part, shared.cells, scales, True))
        if not (noise.has_weights or own):
            continue
        white, precision = cell_curves(block, shared, local).split_noise(part.values, random)
        if noise.has_weights:
            squares = white.detach().square() * precision
            local = local._replace(weights=noise.draw_weights(shared.noise, squares, block.cells.mask, random))
            precision = precision * local.weights
        if own:
            factors = local.factors + visits.draw_change(block, shared, local, white, precision, own, random)
            part = process.about_level(own, factors, random)
            local = local._replace(factors=factors, factor_scale=_draw_scale(part, shared.factors, scales, False))
    return local
