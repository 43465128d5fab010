"""Quantiles of mixtures. A cell's sums run along its draws, and the Newton steps along a vector of cells."""

from collections.abc import Sequence

from torch import Tensor

from ..operands import NEWTON_STEPS, QUANTILE_TOLERANCE
from .elementary import ROOT_TWO_PI, exp, normal_mass, normal_score
from .launch import grid, kernel
from .memory import Scratch
from .simd import (
    LANES,
    Vector,
    absolute,
    any_lane,
    at_least,
    at_most,
    filled,
    lane,
    routine,
    sqrt,
    total,
    where,
    with_lane,
    within,
)

__all__ = ["mixture_quantiles"]


@routine
def _standardise(
    means: Tensor, variances: Tensor, start: int, cells: int, offsets: Scratch, slopes: Scratch
) -> tuple[Vector, Vector, Vector]:
    """Each cell's mean, deviation and mean precision. The scratch takes its components' means and slopes."""
    draws, centres, spreads = means.shape[1], filled(means, 0), filled(means, 1)
    precisions = spreads
    for n in range(cells):
        sums = squares = steep = filled(means, 0)
        for d in range(0, draws, LANES):
            sums += means[start + n, d:draws]
        centre = total(sums) / draws
        for d in range(0, draws, LANES):
            own = where(within(draws - d), means[start + n, d:draws] - centre, 0.0)
            squares += own * own + variances[start + n, d:draws]
        square = total(squares) / draws + 1e-30
        for d in range(0, draws, LANES):
            offsets[n, d // LANES] = means[start + n, d:draws] - centre
            slopes[n, d // LANES] = 1.0 / sqrt(at_least(variances[start + n, d:draws], 1e-8 * square + 1e-37))
            steep += where(within(draws - d), slopes[n, d // LANES] * slopes[n, d // LANES], 0.0)
        precisions = with_lane(precisions, n, total(steep) / draws)
        centres, spreads = with_lane(centres, n, centre), with_lane(spreads, n, square)
    return centres, sqrt(spreads), precisions


@kernel
def _quantiles(
    _: int, __: int, ___: int, first: int, last: int,
    means: Tensor, variances: Tensor, tails: Tensor, out: Tensor, offsets: Scratch, slopes: Scratch,
) -> None:  # fmt: skip
    draws = means.shape[1]
    for start in range(first, last, LANES):
        cells = LANES if start + LANES < last else last - start
        centre, spread, precision = _standardise(means, variances, start, cells, offsets, slopes)
        reach = at_most(QUANTILE_TOLERANCE * spread, 0.5 / sqrt(precision))
        for p in range(tails.shape[0]):
            probability, sign = filled(out, tails[p, 0]), tails[p, 1]
            target, odds = normal_score(probability), sqrt(probability / (1.0 - probability))
            low, high, point = 0.0 - spread / odds, spread * odds, target * spread
            active, mass, density = where(within(cells), filled(out, 1), 0.0), probability, filled(out, 1)
            for number in range(60):
                for n in range(cells):
                    if lane(active, n):
                        below = height = filled(out, 0)
                        for d in range(0, draws, LANES):
                            slope = slopes[n, d // LANES]
                            own = normal_mass((lane(point, n) - sign * offsets[n, d // LANES]) * slope)
                            below += where(within(draws - d), own[0], 0.0)
                            height += where(within(draws - d), own[1] * slope, 0.0)
                        mass, density = with_lane(mass, n, total(below) / draws), with_lane(density, n, total(height))
                score = normal_score(mass)
                step = (target - score) * exp(-0.5 * score * score) * (draws / ROOT_TWO_PI) / density
                low, high = where(mass < probability, point, low), where(mass < probability, high, point)
                step = step if number < NEWTON_STEPS else 2.0 * (high - low)  # which is outside
                inside = (point + step >= low) & (point + step <= high)
                point = where(active > 0.0, where(inside, point + step, 0.5 * (low + high)), point)
                close = (absolute(target - score) < QUANTILE_TOLERANCE) & (absolute(step) < reach)
                active = where(high - low > 1e-4 * spread, where(inside & close, 0.0, active), 0.0)
                if not any_lane(active > 0.0):
                    break
            out[p, start:last] = centre + sign * point


def mixture_quantiles(means: Tensor, variances: Tensor, probabilities: Sequence[float]) -> Tensor:
    (cells, draws), out = means.shape, means.new_empty(len(probabilities), len(means))
    tails = means.new_tensor([(min(own, 1 - own), 1 if own <= 0.5 else -1) for own in probabilities])
    scratch = Scratch(LANES, -(-draws // LANES))
    _quantiles(out.dtype, grid(1, 1, cells, 100 * draws), means, variances, tails, out, scratch, scratch)
    return out
