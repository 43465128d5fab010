"""The parameters of new subjects, given draws of the shared ones. Each draw is a chain of its own."""

from torch import Tensor

from ....numerics.random import Random
from ...blocks import Block
from ..draws import blank_local
from ..state import Local, Process, Shared
from ..terms import fitted, noise, process, scores, visits
from ..terms.covariance import build_curves


def _draw_scale(part: process.Residuals, own: Process, grid: Tensor, pooled: bool) -> Tensor:
    squares = process.profile_likelihood(part._replace(values=part.values.detach()), own.profile)[1]
    return process.draw_scales(
        process.scale_statistics(squares, part.curves, pooled), grid, own.scale_weights, part.random
    )


def settle(
    block: Block, shared: Shared, core: int, covariate_precision: Tensor, scales: Tensor, student: bool, random: Random
) -> Local:
    """Run the subjects' own conditionals until they have forgotten their start."""
    local = blank_local(block, shared, core)
    count = local.factors.shape[1]
    joint = count > 0 and block.cells.visit is None and len(block.rows) <= visits.JOINT_VISITS
    sweeps = 20 if student or (count and not joint) else 8 if count else 3
    for _ in range(sweeps):
        cells = build_curves(block.cells, shared.cells, local.scale, local.weights)
        own = visits.factor_curves(block, shared, local) if count else None
        if own and joint:
            chosen = random.uniform(count).argsort()[: 2 * visits.JOINT_SIZE // len(block.rows)]
            local = visits.draw_factors_jointly(block, shared, local, cells, own, chosen, random)
        local = scores.redraw(block, shared, local, cells, covariate_precision, random)
        part = process.about_level(cells, fitted.residual(block, shared, local), random)
        local = local._replace(scale=_draw_scale(part, shared.cells, scales, True))
        if not (student or own):
            continue
        cells = build_curves(block.cells, shared.cells, local.scale, local.weights)
        white, precision = cells.split_noise(part.values, random)
        if student:
            conditional_weights = noise.weight_conditional(
                white.detach().square() * precision, block.cells.mask, shared.noise_df
            )
            local = local._replace(weights=random.gamma(*conditional_weights))
        if own:
            change = visits.draw_change(block, shared, local, white, precision * local.weights, own, random)
            part = process.about_level(own, local.factors + change, random)
            local = local._replace(
                factors=local.factors + change, factor_scale=_draw_scale(part, shared.factors, scales, False)
            )
    return local
