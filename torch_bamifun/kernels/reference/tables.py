"""Expectations under a normal, read from a table."""

import torch
from torch import Tensor

from ..operands import TABLE_DEVIATION, TABLE_MEAN


def look_up(table: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Bilinear interpolation in (feature, deviation, mean), at means and variances that are (feature, point).

    The table's means are evenly spaced within TABLE_MEAN of zero, and beyond them it goes on at its last slope. The
    roots of its deviations are evenly spaced, from zero to that of TABLE_DEVIATION.
    """
    inside = mean.clamp(-TABLE_MEAN, TABLE_MEAN)
    height = (variance.clamp_min(1e-12).sqrt().sqrt() * (2 / TABLE_DEVIATION**0.5)).sub(1)
    places = torch.stack([inside / TABLE_MEAN, height], -1)[:, None]
    found = torch.nn.functional.grid_sample(table[:, None], places, padding_mode="border", align_corners=True)[:, 0, 0]
    slopes = (table[:, 0, [1, -1]] - table[:, 0, [0, -2]]) * ((table.shape[2] - 1) / (2 * TABLE_MEAN))
    return found + (mean - inside) * torch.where(mean < 0, slopes[:, :1], slopes[:, 1:])


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear functions. `x` is (feature, point) and the others (feature, knot). The end pieces go on."""
    left = torch.searchsorted(knots, x.detach().contiguous()).sub_(1).clamp_(0, knots.shape[1] - 2)
    runs = knots.diff()
    slopes = torch.where(runs > 0, values.diff() / runs, 0)
    return values.gather(1, left) + slopes.gather(1, left) * (x - knots.gather(1, left))
