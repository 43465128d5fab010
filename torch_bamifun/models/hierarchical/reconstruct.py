"""Draws of the hierarchical model, carried to the cells of a grid."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels.operands import Reach, Rough, Smooth
from ...kernels.reference.interpolation import pick
from ...numerics import trees
from ...numerics.random import CommonRandom, Random
from ...observation.noise import Noise
from ..blocks import Block
from ..cells import EVERY, GOLDEN
from .conditionals import fitted
from .conditionals.covariance import cell_curves
from .interpolate import draws_last
from .scene import Batch, Grid, Scene, future_normals
from .state import Local, Shared
from .term import Term

BATCH_CELLS = 600_000  # draws x observations x columns at a time


def _redraw(terms: Sequence[Term], whole: Batch, random: Random | None) -> tuple[Local, Tensor | None]:
    """The subjects' parameters, and standard normals for their curves' levels. The draws go in batches."""
    count, components = whole.shared.components.coefficients.shape[:2]
    size = max(1, BATCH_CELLS // (whole.block.values.numel() * max(3, components if whole.wants_scores else 0)))
    if isinstance(random, CommonRandom):  # whose numbers must not depend on the number of subjects
        size = count

    def redraw(batch: Batch) -> tuple[Local, Tensor | None]:
        for term in terms:
            batch = term.redraw(batch, random)
        return batch.local, batch.level_noise

    def part(start: int) -> Batch:
        shared, local, covariance = trees.take(whole[1:4], slice(start, start + size))
        return whole._replace(shared=shared, local=local, covariance=covariance)

    if size >= count:
        return redraw(whole)
    return trees.concatenate([redraw(part(start)) for start in range(0, count, size)])


class Reconstruction:
    """A block of subjects under a batch of draws. Results are standardised, as (feature, time, subject, draw).

    With a stream, the scores and levels are drawn afresh from their conditional. Without one they take its mean, which
    gives the posterior mean with less Monte Carlo error. With `redraw=False` the kept scores serve, if they are all
    that is needed; with None, `local` was never kept, and so is whole. It is a `Cells`.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        block: Block,
        grid: Grid,
        shared: Shared,
        local: Local,
        covariate_precision: Tensor,
        noise: Noise,
        random: Random | None,
        redraw: bool | None = True,
    ) -> None:
        curves = cell_curves(block, shared, local)
        batch = Batch(block, shared, local, curves.covariance, covariate_precision, redraw)
        local, level_noise = _redraw(terms, batch, random)
        scene = Scene(block, grid, shared, local, curves, level_noise, random)
        for term in terms:
            term.predict(scene)
        assert scene.cells and scene.spline is not None
        self.shared, self.grid, self.local, self.noise, self.futures = shared, grid, local, noise, scene.futures
        self.cells, self.factors = scene.cells, scene.factors
        self.offset = sum(scene.offsets[1:], scene.offsets[0]) if scene.offsets else None
        self.smooth = Smooth(grid.basis[:, : scene.spline.shape[1]], scene.spline)
        self._factor_moments: dict[bool, Tensor] = {}
        if scene.factor_level is not None:
            self.factor_level = Smooth(grid.basis[:, :1], scene.factor_level)
            self.smooth = self.smooth._replace(loadings=draws_last(fitted.factor_loadings(shared)))

    def _at_visits(self, factors: Tensor) -> Tensor:
        """At a visit the factors themselves are part of the draw."""
        known = pick(draws_last(self.local.factors), self.grid.visit.clamp_min(0)[None])
        return torch.where(self.grid.visit[..., None] >= 0, known, factors)

    def factor_moments(self, white: bool) -> Tensor | None:
        """The factors' means and variances on the whole grid, with or without their white parts."""
        if self.factors and white not in self._factor_moments:
            multiple = torch.ones_like(self.shared.noise) if white else None
            found = kernels.cell_moments(*self.factors.tile(), self.factor_level, multiple)
            if white:
                found = torch.stack([self._at_visits(found[0]), found[1] * (self.grid.visit[..., None] < 0)])
            self._factor_moments[white] = found
        return self._factor_moments.get(white)

    def _tile(self, of: str, features: slice, times: slice) -> tuple[Reach, Rough, Smooth]:
        basis, spline, loadings, _ = self.smooth
        smooth, factors = Smooth(basis[times], spline[features]), self.factor_moments(of != "curve")
        if loadings is not None and factors is not None:
            smooth = smooth._replace(loadings=loadings[features], factors=factors[:, :, times])
        return *self.cells.tile(features, times), smooth

    @cached_property
    def _multiples(self) -> Tensor:
        """Of the noise's variance in each draw. Evenly spread quantiles make the draws' normals mix to its tails."""
        parameter = self.shared.noise
        if not self.noise.has_weights:
            return torch.ones_like(parameter)
        ranks = np.argsort(np.argsort(np.arange(len(parameter)) * GOLDEN % 1))
        found = self.noise.multipliers(parameter.double().cpu().numpy(), (ranks + 0.5) / len(parameter))
        return torch.from_numpy(found).to(parameter)

    def moments(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self._moments(of, self._multiples if of == "value" else None, features, times)

    def _moments(self, of: str, noise: Tensor | None, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """`noise`, (draw,), is the multiple of the variance of the cells' own noise that is included."""
        found = kernels.cell_moments(*self._tile(of, features, times), noise)
        if self.offset is not None:
            found[0] += self._offset(features, times)
        if self.grid.drift is not None:
            found[1] += self._spread(self.grid.drift[times].square(), self.smooth.spline[features].square())
        for future in self.futures:
            found[1] += future.variance[features, times]
        return found

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        found = kernels.cell_means(*self._tile(of, features, times))
        return found if self.offset is None else found + self._offset(features, times).mean(-1)

    @staticmethod
    def _spread(drift: Tensor, spline: Tensor) -> Tensor:
        return torch.einsum("tl,jlid->jtid", drift[:, : spline.shape[1]], spline)

    def _offset(self, features: slice, times: slice) -> Tensor:
        assert self.offset is not None
        return self.offset[features if len(self.offset) > 1 else EVERY, times]

    def pooled_moments(self, of: str) -> Tensor:
        """The mean and the variance over all draws, with the noise at weight one: (2, feature, time, subject)."""
        means, variances = self._moments(of, torch.ones_like(self.shared.noise) if of == "value" else None)
        mean = means.mean(-1)
        return torch.stack([mean, (variances + (means - mean[..., None]).square()).mean(-1)])

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        own, loadings = self.cells.noise_variance(features, times), self.smooth.loadings
        if self.factors and loadings is not None:
            own = own + torch.einsum(
                "jfd,ftid->jtid", loadings[features].square(), self.factors.noise_variance(EVERY, times)
            )
        return own

    def covariates(self) -> Tensor:
        return self.local.covariates

    def noise_variance(self) -> Tensor:
        return self.cells.noise_variance()

    def draw(self, of: str, random: Random) -> Tensor:
        found = self._draw_fit(of, random)
        if of != "value":
            return found
        variance = self.noise.fresh_variance(self.shared.noise, self.noise_variance().movedim(-1, 0), random)
        return found + (variance.sqrt() * random.normal(*variance.shape)).movedim(0, -1)

    def draws_at(self, subject: Tensor, time: Tensor, count: int, random: Random) -> Iterator[Tensor]:
        """That many of (draw, feature, visit): values that are joint over the features only, which is much cheaper.

        Not for forecasts, whose terms past the fitted range it leaves out.
        """

        def chosen(values: Tensor) -> Tensor:
            return values[..., time, subject, :].movedim(-1, -3).contiguous()

        moments = kernels.cell_moments(*self.cells.tile(), self.smooth._replace(loadings=None), None)
        if self.offset is not None:
            moments[0] += self.offset
        (mean, variance), white, deviation = chosen(moments), chosen(self.noise_variance())[..., None], None
        factors = None if (every := self.factor_moments(True)) is None else chosen(every)
        for _ in range(count):
            if deviation is None or self.noise.has_weights:
                deviation = (variance + self.noise.fresh_variance(self.shared.noise, white, random)[..., 0]).sqrt()
            found = torch.addcmul(mean, deviation, random.normal(*mean.shape))
            if factors is not None:
                drawn = factors[0] + factors[1].sqrt() * random.normal(*factors.shape[1:])
                found.baddbmm_(fitted.factor_loadings(self.shared), drawn)
            yield found

    def _draw_fit(self, of: str, random: Random) -> Tensor:
        draw = self.cells.draw(self.smooth._replace(loadings=None), random)
        draw = draw if self.offset is None else draw + self.offset
        if self.grid.drift is not None:
            normals = future_normals(self.shared, 0, self.smooth.spline.shape[1]).T[:, None]
            draw = draw + self._spread(self.grid.drift, self.smooth.spline * normals)
        draw = sum((future.draw() for future in self.futures), draw)
        if not self.factors:
            return draw
        factors = self.factors.draw(self.factor_level, random)
        if of != "curve":
            factors = self._at_visits(
                factors + self.factors.noise_variance().sqrt() * random.normal(*factors.shape, subjects=-2)
            )
        return draw + fitted.mix(fitted.factor_loadings(self.shared), factors.movedim(-1, 0)).movedim(0, -1)
