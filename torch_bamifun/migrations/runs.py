"""A checkpoint goes on with the model that it began with, so it needs the defaults of the release that began it."""

from dataclasses import dataclass, field

from .. import kernels
from ..models.hierarchical.conditionals import fitted
from ..models.hierarchical.context import Context
from ..models.hierarchical.state import State
from ..observation.base import Chooser
from ..observation.layer import Screen
from . import second_kinds


@dataclass(frozen=True)
class Release:
    """The defaults are today's."""

    warmup: tuple[int, int] = 64, 125  # of a matrix and of a tensor
    auto: str | None = "auto"  # what that transform stands for
    rules_off: frozenset[str] = frozenset()
    weighs_device: bool = True  # whether small data stay on the CPU
    choose: Chooser | None = field(default=None, compare=False)
    screen: Screen | None = field(default=None, compare=False)


SINCE_SECOND = frozenset(["interpolate_free_shapes", "merge_visit_windows", "linear_for_covariates"]) | frozenset(
    ["fixed_values", "drop_shallow_samples", "favour_dominant_shares", "scales_follow_covariates"]
)
SINCE_SECOND |= {"find_cycles", "leave_out_core", "second_time_scale", "shorten_usual_length", "trade_along_series"}
SINCE_SECOND |= {"give_routines", "judge_by_forecasts", "smooth_sparse_effects"}
EARLIER = {
    1: Release((80, 150), None, SINCE_SECOND | {"random_effects", "leave_out_outliers"}, weighs_device=False),
    2: Release(rules_off=SINCE_SECOND, choose=second_kinds.choose, screen=second_kinds.far_cells),
}


def release(format_begun: int) -> Release:
    return EARLIER.get(format_begun, Release())


def misfit(context: Context, state: State) -> float:
    """Format 2 did not record which of two functions its trial chose. Its state suits the values under only one."""
    total = 0.0
    for block, local, cells in zip(context.blocks, state.locals, context.cell_curves(state), strict=True):
        if block.limits is not None:
            total += float(((local.latent.clamp(*block.limits) - local.latent) * block.cells.mask).abs().sum())
        residual = cells.draw_level(fitted.residual(block, state.shared, local), None)[1]
        total += float(kernels.profile_likelihood(*cells, residual)[1].sum()) / len(residual)
    return total
