"""What is left of each curve: a level, a rough part and white noise, with a scale for each subject."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .... import kernels
from ....errors import counted
from ....numerics.layouts import Saved
from ....numerics.random import Random, noise
from ....observation.noise import Noise
from ....rules import Verdict, rule
from ....settings import Priors
from ...blocks import Block, Design
from ..conditionals import fitted, process, spreads
from ..conditionals.covariance import cell_curves
from ..conditionals.population import PopulationPrior
from ..context import Context
from ..interpolate import Interpolator
from ..plan import Plan, Turn
from ..scene import Batch, Scene
from ..state import Draw, Shared, Sizes, process_layout
from ..term import Stage, Step, Term
from ..work import Sweep, Work

LEAST_SHARE = 0.01  # with no white noise at all, alternating draws would freeze
SCALE_BOUND = 2.5  # on the log of a subject's scale
PROFILE_BOUND = 2.0  # on the log of the variance's multiplier in time
SCALE_SPREADS = (0.1, 0.2, 0.3, 0.45, 0.65, 0.9, 1.3, 2.0)
SHORTNESS = 4.0  # see `process.short_penalty`
LEVEL_TILT = 1.5
LENGTH, MOST_GAPS = 0.15, 50  # the centre of the prior of the length: a share of the range, but at most so many gaps
FIXED_SCALE = 100  # values of a subject, which fix its scale to within a step of its grid
FEWEST_SCALES, SCALE_DEGREES = 10, 4  # see `learn_new_scales`
MOST_SPREADS = 40  # columns of covariates on which a scale can depend

# Exact ties, such as zeros, reward a continuous model without limit for fitting them with no noise, at the cost of
# every other cell. Three guards grow with the share of tied values.
FEWEST_TIES = 0.0
TIE_VARIANCE = 0.11  # each tie adds this to the prior's sum of squares
TIE_SHARE = 0.25  # the floor under the noise's share rises by this times the tied share


def _tied(context: Context) -> float:
    return float(context.ties.sum() / max(1, context.counts.sum()))


def _if_tied(context: Context, value: Any, choice: str) -> Verdict[Any] | None:
    evidence = f"{context.ties.sum():,.0f} of {context.counts.sum():,} values are exact ties"
    return Verdict(value, choice, evidence) if _tied(context) > FEWEST_TIES else None


@rule()
def ties_raise_variance(context: Context) -> Verdict[np.ndarray] | None:
    return _if_tied(context, TIE_VARIANCE * context.ties / 2, "tied features keep some variance")


@rule()
def ties_raise_noise(context: Context) -> Verdict[np.ndarray] | None:
    return _if_tied(context, TIE_SHARE * context.ties / context.counts.clip(1), "tied features keep some white noise")


@rule()
def ties_narrow_scales(context: Context) -> Verdict[float] | None:
    return _if_tied(context, _tied(context), "the variance differs less between subjects and times")


@rule(bears_on_results=False)
def discourage_short_lengths() -> Verdict[float]:
    return Verdict(SHORTNESS, "a rough part cannot fade far within the usual gap", "it would be white noise")


@rule(bears_on_results=False)
def shorten_usual_length(context: Context) -> Verdict[float] | None:
    gaps = context.design.data.spacings()
    count, logs = np.sum(context.team.gather([np.sum(gaps > 0), np.log(gaps[gaps > 0]).sum()]), 0)
    if count < MOST_GAPS / LENGTH * context.subjects or (length := MOST_GAPS * math.exp(logs / count)) >= LENGTH:
        return None
    return Verdict(length, f"a rough part is first taken to last {MOST_GAPS} gaps", "the series are long")


@rule(bears_on_results=False)
def shift_common_scale(context: Context) -> Verdict[bool] | None:
    if context.subjects == 1 or (each := context.counts.sum() / context.subjects) < FIXED_SCALE:
        return None
    return Verdict(
        True, "the variances move together against the subjects' scales", f"a subject has {each:,.0f} values"
    )


@rule()
def learn_new_scales(context: Context, draws: Draw) -> Verdict[Draw] | None:
    """The guards on ties raise the variances, which the subjects' scales can undo by leaving their prior's centre. A
    new subject's log scale is then Student, with the mean and the spread of the fitted ones."""
    if draws.scale.shape[-1] < FEWEST_SCALES:
        return None
    logs, grid = draws.scale.log(), context.prior.cells.scales.log().to(draws.scale)
    if (centre := logs.mean()).abs() < logs.std().clamp_min(SCALE_SPREADS[0]) / 2:
        return None
    distance = (grid - logs.mean(-1)) / logs.std(-1).clamp_min(SCALE_SPREADS[0])
    weights = (-(SCALE_DEGREES + 1) / 2 * (distance.square() / (SCALE_DEGREES - 2)).log1p()).softmax(1)
    shared = draws.shared._replace(cells=draws.shared.cells._replace(scale_weights=weights))
    choice = "a new subject's scale is drawn as the fitted ones are spread"
    return Verdict(draws._replace(shared=shared), choice, f"their logarithms average {centre:.1f}")


@rule("priors=Priors(level=...)", bears_on_results=False)
def tilt_level_prior(settings: Priors) -> Verdict[float] | None:
    """Components that keep slopes can stand in for the level, and chains would drift slowly between the two."""
    if settings.level != Priors().level:
        return None
    return Verdict(LEVEL_TILT, "the prior of the level's variance L gains a power of L / (1 + L)", "it is the default")


@rule()
def scales_follow_covariates(design: Design) -> Verdict[np.ndarray] | None:
    """Groups that differ in variability would otherwise be imputed too much alike. Gives the columns."""
    for roles in (("number", "indicator"), ("indicator",)):
        if 0 < len(columns := 1 + np.flatnonzero(np.isin(design.roles, roles))) <= MOST_SPREADS:
            which = "covariates" if len(roles) > 1 else "groups"
            return Verdict(columns, f"a subject's variance depends on its {which}", counted(len(columns), "column"))
    return None


def build_covariances(work: Work) -> None:
    work.cells = work.map(lambda n: cell_curves(*work.own(n)))


def draw_levels(work: Work) -> None:
    work.residuals = work.map(
        lambda n: process.about_level(work.cells[n], fitted.residual(*work.own(n)), work.randoms[n])
    )


def draw_white_noise(work: Work) -> None:
    """Once in a sweep, for whichever step needs it first."""
    work.white = work.white or work.map(lambda n: work.cells[n].split_noise(work.residuals[n].values, work.randoms[n]))


def draw_variances(work: Sweep) -> None:
    tilt = work.prior.level_tilt if work.plan.slopes else 0.0
    given = work.shared.cells, work.residuals, work.context.cell_coverage, work.prior.cells

    def multiply(statistics: list[spreads.Statistics]) -> list[Tensor]:
        known = work.blocks, statistics, work.shared.cells.scale_weights, work.prior.spreads
        work.set_shared(
            spreads=spreads.update_spreads(work.shared.spreads, *known, work.team, work.random, work.turn.climb)
        )
        return [spreads.multipliers(block, work.shared.spreads) for block in work.blocks]

    options = work.turn.climb, tilt, multiply if work.shared.spreads.shape[1] else None
    drawn, scales = process.update_process(*given, work.team, work.random, *options)
    work.set_shared(cells=drawn)
    work.set_own("scale", scales)


def shift_correlations(work: Sweep) -> None:
    cells, parts = work.shared.cells, []
    for part, local in zip(work.residuals, work.locals, strict=True):
        law = part.curves.law._replace(variance=cells.variance, scale=local.scale)
        parts.append(part._replace(curves=part.curves._replace(law=law)))
    given = work.context.cell_coverage, work.prior.cells, work.team, work.random
    work.set_shared(cells=process.shift_correlations(cells, parts, *given))


def draw_scales(work: Work) -> None:
    def draw(n: int) -> Tensor:
        factor = spreads.multipliers(work.blocks[n], work.shared.spreads) if work.shared.spreads.shape[1] else 1.0
        return process.redraw_scales(work.residuals[n], work.shared.cells, work.scales, factor=factor)

    work.set_own("scale", work.map(draw))


@dataclass(frozen=True)
class Rough(Term):
    first_variance: float
    narrowing: tuple[float, float]  # the bounds on scales and on profiles shrink by exp(-this times the tied share)

    shared: ClassVar = {"cells": process_layout("cells", "feature"), "spreads": Saved("spreads", "spread")}
    own: ClassVar = {"scale": Saved("scale", "1 subject")}  # multiplies the variance of all of a subject's curves

    def process_prior(self, context: Context) -> process.ProcessPrior:
        tensor, settings = context.tensor, context.settings
        correlation = PopulationPrior(
            tensor(0.0, math.log(shorten_usual_length(context) or LENGTH)), tensor(4.0, 1.5), 2.0, tensor(0.5, 0.25)
        )
        decline = 1 / (1 + (context.frequency[1 : process.profile_size(len(context.frequency)) + 1] / 2) ** 2)
        profile = PopulationPrior(0 * decline, 0.25 * decline, 0.5, 0.002 * decline)
        narrower = np.exp(-np.array(self.narrowing) * (ties_narrow_scales(context) or 0.0))
        logs = SCALE_BOUND * float(narrower[0]) * tensor(*range(-10, 11)) / 10
        weights = (-0.5 * (logs / tensor(*SCALE_SPREADS)[:, None]).square()).clamp_min(-20).softmax(1)
        squares = 0 * context.ties if (squares := ties_raise_variance(context)) is None else squares
        return process.ProcessPrior(
            variance=(settings.variance[0], tensor(*settings.variance[1] + squares)),
            level=settings.level,
            correlation=correlation,
            profile=profile,
            profile_bound=tensor(PROFILE_BOUND * narrower[1])[0],
            scales=logs.exp(),
            scale_weights=weights,
            pooled=True,
            shortness=discourage_short_lengths() or 0.0,
            shifts=bool(shift_common_scale(context)),
        )

    def prior(self, context: Context) -> dict[str, Any]:
        cells, tilt = self.process_prior(context), tilt_level_prior(context.settings) or 0.0
        share = 0 * context.ties if (share := ties_raise_noise(context)) is None else share
        columns, every = scales_follow_covariates(context.design), np.eye(context.design.covariates.shape[1])
        spread = spreads.SpreadPrior(
            context.design.tensor(every[:0, :0] if columns is None else every[columns]), cells.scales
        )
        return {
            "cells": cells,
            "least_share": context.tensor(*LEAST_SHARE + share),
            "level_tilt": tilt,
            "spreads": spread,
        }

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        cells = context.prior.cells.start(chains, context.prior.least_share, self.first_variance, 0.7)
        return {"cells": cells, "spreads": cells.variance.new_zeros(chains, context.prior.spreads.columns.shape[1])}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        return {"scale": shared.loadings.new_ones(len(shared.loadings), 1, len(block.subjects))}

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        steps: list[Step] = [(Stage.COVARIANCES, build_covariances), (Stage.LEVELS, draw_levels)]
        steps.append((Stage.VARIANCES, draw_variances))
        return [*steps, (Stage.VARIANCES, shift_correlations)] if len(context.counts) > 1 and not turn.climb else steps

    def subject_steps(self, work: Work) -> list[Step]:
        return [(Stage.COVARIANCES, build_covariances), (Stage.LEVELS, draw_levels), (Stage.VARIANCES, draw_scales)]

    def walkers(self, shared: Shared, design: Design) -> dict[str, Tensor]:
        found = {"profile": shared.cells.profile[..., 0], "share and length": shared.cells.correlation[..., 1]}
        return found | ({"scale by covariates": shared.spreads.sum(1, keepdim=True)} if shared.spreads.numel() else {})

    def redraw(self, batch: Batch, random: Random | None) -> Batch:
        return batch._replace(level_noise=noise(random, *batch.shared.cells.variance.shape, len(batch.block.subjects)))

    def predict(self, scene: Scene) -> None:
        residual = fitted.residual(scene.block, scene.shared, scene.local)
        level, residual = kernels.draw_level(scene.curves.covariance, residual, scene.level_noise)
        scene.cells = Interpolator(scene.curves, residual, scene.block.cell_times, *scene.grid[:2])
        assert scene.spline is not None
        scene.spline[:, 0] += level.movedim(0, -1)
