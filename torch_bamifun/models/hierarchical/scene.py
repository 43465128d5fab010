"""What the terms fill in for a prediction. Its arrays have the draws last."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.operands import Covariance
from ...numerics.random import Random
from ..blocks import Added, Block, Design
from .conditionals.covariance import Curves
from .interpolate import Interpolator, draws_last
from .state import Local, Shared

FEW_COMPONENTS = 4  # up to this many, a sum of products beats a matrix product and its transposition


class Grid(NamedTuple):
    """The times at which a block's results are wanted."""

    times: Tensor
    basis: Tensor
    visit: Tensor  # (time, subject): the visit's slot, or -1 where there was none
    columns: tuple[Tensor, ...]  # each added term's (column, time, subject)
    drift: Tensor | None  # (time, function) if some times lie past the fitted range: see `SplineBasis.drift`


def build_grid(design: Design, subjects: np.ndarray, columns: np.ndarray | None = None) -> Grid:
    rows = design.data.rows(subjects)
    slot, position = np.nonzero(rows >= 0)
    visit = np.full((len(design.data.grid) + 1, len(subjects)), -1)  # the last row takes visits off the grid
    visit[design.data.column[rows[slot, position]], position] = slot
    columns = np.arange(len(design.data.grid)) if columns is None else columns
    times = design.data.grid[columns]
    given = design.given.grid[columns, None].repeat(len(subjects), 1)
    added = tuple(design.tensor(term.columns(design, subjects, given)) for term in design.terms)
    is_forecast = (abs(design.basis.beyond(times)) > 1e-6).any()
    drift = design.tensor(design.basis.drift(times)) if is_forecast else None
    return Grid(design.tensor(times), design.tensor(design.basis(times)), design.tensor(visit[columns]), added, drift)


class Batch(NamedTuple):
    """Some draws for a block, whose unkept parameters are being drawn again."""

    block: Block
    shared: Shared
    local: Local
    covariance: Covariance
    covariate_precision: Tensor
    wants_scores: bool | None  # see `Reconstruction`
    level_noise: Tensor | None = None  # (draw, feature, subject) standard normals


def future_normals(shared: Shared, purpose: int, *shape: int) -> Tensor:
    """(draw, *shape). Each draw seeds its own, so that all blocks of subjects share them."""
    seeds = shared.cells.variance[:, 0].double().cpu().numpy().view(np.uint64)
    found = np.array([np.random.default_rng([seed, purpose]).normal(size=shape) for seed in seeds.tolist()])
    return torch.from_numpy(found).to(shared.loadings)


class Future(NamedTuple):
    """What a shared term does past the fitted range, about its expectation: (feature, time, subject, draw)."""

    variance: Tensor
    draw: Callable[[], Tensor]


@dataclass
class Scene:
    """The level, the mean and the components of each curve make one spline, whose first function is constant."""

    block: Block
    grid: Grid
    shared: Shared
    local: Local
    curves: Curves
    level_noise: Tensor | None
    random: Random | None
    spline: Tensor | None = None  # (feature, function, subject, draw)
    cells: Interpolator | None = None
    factors: Interpolator | None = None
    factor_level: Tensor | None = None  # (factor, 1, subject, draw)
    offsets: list[Tensor] = field(default_factory=list)  # each (feature, time, subject, draw)
    futures: list[Future] = field(default_factory=list)

    def columns_of(self, term: Added) -> Tensor:
        return self.grid.columns[self.block.terms.index(term)]

    def add_spline(self, spline: Tensor) -> None:
        """It may be overwritten."""
        self.spline = spline.contiguous() if self.spline is None else self.spline.add_(spline)

    def add_products(self, left: Tensor, right: Tensor) -> None:
        """The sum of products along the first axis, without an array for each."""
        for pair in zip(left, right, strict=True):
            self.spline = torch.mul(*pair) if self.spline is None else self.spline.addcmul_(*pair)

    def add_components(self, weights: Tensor, functions: Tensor) -> None:
        """`weights` are (draw, feature, subject, component), and `functions` (draw, component, function)."""
        if functions.shape[1] <= FEW_COMPONENTS:
            self.add_products(draws_last(weights.movedim(-1, 1))[:, :, None], draws_last(functions)[:, :, None])
        else:
            self.add_spline((weights.flatten(1, 2) @ functions).unflatten(1, weights.shape[1:3]).mT.movedim(0, -1))
