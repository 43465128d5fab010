"""Visit factors: what the features of one subject share at one time, some of which lasts to the next visit."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients, Terms
from ....numerics.layouts import Saved
from ....numerics.replay import constant
from ....observation.noise import Noise
from ....rules import Verdict, rule
from ...blocks import Block, Design
from ..conditionals import factor_means, fitted, process, rotations, shifts, subjects, trades, visits
from ..context import Context
from ..interpolate import Interpolator, draws_last
from ..plan import Plan, Turn
from ..scene import Scene
from ..state import Population, Process, Shared, Sizes, process_layout, sizes_of
from ..term import Stage, Step, Term
from ..work import Sweep, Work
from .mean import draw_factor_means, leading_covariates, own_means
from .modes import about_centres
from .rough import Rough, draw_white_noise

LEAST_SHARE = 0.05  # below this, a factor's profile can stand in for a core component, and mixes very slowly
MANY_FEATURES = 20


@rule()
def widen_factor_profiles(features: int) -> Verdict[float] | None:
    """Many features reveal the factors at each visit."""
    if features < MANY_FEATURES:
        return None
    return Verdict(2.0, "the bound on how a factor's variance moves in time is doubled", f"{features} features")


def build_factor_covariances(work: Work) -> None:
    work.factors = work.map(lambda n: visits.factor_curves(*work.own(n)))


def _draw_paths(work: Work, chosen: Tensor) -> None:
    work.locals = work.map(
        lambda n: visits.draw_factors_jointly(
            *work.own(n), work.cells[n], work.factors[n], chosen, work.randoms[n], work.reflection
        )
    )


def draw_factor_paths(work: Sweep) -> None:
    _draw_paths(work, work.random.uniform(work.plan.sizes.factor).argsort()[: work.plan.joint_factors])


def draw_new_factor_paths(work: Work) -> None:
    most = 2 * visits.JOINT_SIZE // max(len(block.rows) for block in work.blocks)
    _draw_paths(work, work.randoms[0].uniform(work.shared.factors.variance.shape[1], subjects=None).argsort()[:most])


def draw_factors(work: Work) -> None:
    """At each visit, given everything that lasts."""
    draw_white_noise(work)
    loadings = Coefficients(factors=fitted.factor_loadings(work.shared))

    def draw(n: int) -> None:
        local, part, (white, precision) = work.locals[n], work.residuals[n], work.white[n]
        precision = precision.mul_(local.weights) if local.weights.numel() else precision
        change = visits.draw_change(*work.own(n), white, precision, work.factors[n], part.random)
        values = kernels.residual(work.blocks[n].cells, part.values, Terms(factors=change), loadings)
        work.locals[n], work.residuals[n] = local._replace(factors=local.factors + change), part._replace(values=values)

    work.map(draw)


def trade_rough_parts(work: Work) -> None:
    loadings = fitted.factor_loadings(work.shared)

    def draw(n: int) -> None:
        block, local, part, own = work.blocks[n], work.locals[n], work.residuals[n], work.factors[n]
        rough = trades.rough_path(
            part.curves, part.values, constant(trades.moving, block.cells, block.visits), part.random
        )
        lasting = own.draw_level(local.factors, part.random)[1]
        change = kernels.trade_paths(rough, trades.rough_path(own, lasting, block.visits.mask, part.random), loadings)
        values = kernels.residual(block.cells, part.values, Terms(factors=change), Coefficients(factors=loadings))
        work.locals[n], work.residuals[n] = local._replace(factors=local.factors + change), part._replace(values=values)

    work.map(draw)


def shift_factors(work: Sweep) -> None:
    """Into their own mean curves, and then into the features' coefficients."""
    with own_means(work), about_centres(work), leading_covariates(work) as floor:
        products, change = work.total(lambda n: shifts.factor_products(*work.own(n), work.factors[n])), None
        if (means := work.factor_means) is not None:
            change, products = factor_means.draw_change(means, products, _mean_variance(work), work.random)
            work.factor_means = means + change
        work.shared, shift = shifts.shift_features(work.shared, products, work.log_frequency, floor, work.random)
        if change is not None:
            shift = shift + torch.nn.functional.pad(change, (0, shift.shape[-1] - change.shape[-1]))
        work.locals = work.map(lambda n: shifts.shift_factors(*work.own(n), shift))


def _mean_variance(work: Sweep) -> Tensor:
    return work.prior.factor_means[: work.plan.sizes.basis]


def rotate_factors(work: Sweep) -> None:
    products = work.total(lambda n: rotations.factor_products(*work.own(n), work.factors[n]))
    if (means := work.factor_means) is not None:
        products = products + (means / _mean_variance(work) @ means.mT)[:, None]
    count = work.context.visit_coverage.observations
    work.shared, mixture = rotations.rotate(work.shared, products, count, work.random)
    work.locals = work.map(lambda n: rotations.rotate_factors(work.blocks[n], work.locals[n], mixture))
    work.factor_means = None if means is None else mixture @ means


def _about_levels(work: Work) -> list[process.Residuals]:
    return work.map(lambda n: process.about_level(work.factors[n], work.locals[n].factors, work.randoms[n]))


def draw_factor_variances(work: Sweep) -> None:
    prior = work.prior.factors
    given = work.shared.factors, _about_levels(work), work.context.visit_coverage, prior
    drawn, scales = process.update_process(*given, work.team, work.random, work.turn.climb)
    if work.turn.climb:  # new profiles are all flat, from which their spread would collapse and be slow to recover
        centre, variance = drawn.profile_population
        drawn = drawn._replace(profile_population=Population(centre, variance.clamp_min(prior.profile.mean_variance)))
    work.set_shared(factors=drawn)
    work.set_own("factor_scale", scales)


def draw_factor_scales(work: Work) -> None:
    parts = _about_levels(work)
    scales = work.map(lambda n: process.redraw_scales(parts[n], work.shared.factors, work.scales, pooled=False))
    work.set_own("factor_scale", scales)


def start_process(context: Context, chains: int, count: int, share: float) -> Process:
    return context.prior.factors.start(chains, context.frequency.new_full((count,), LEAST_SHARE), 1.0, share)


@dataclass(frozen=True)
class Factors(Term):
    """Each is a curve like a feature's rough part, whose prior it adapts."""

    rough: Rough

    shared: ClassVar = {"factors": process_layout("factors", "factor")}
    own: ClassVar = {
        "factors": Saved("factors", "factor visit subject", fresh=0.0),
        "factor_scale": Saved("factor_scale", "factor subject"),
    }

    def prior(self, context: Context) -> dict[str, Any]:
        # A factor's size is its loadings' business, so its own variance stays near one.
        own = self.rough.process_prior(context)._replace(
            variance=(5.0, context.tensor(5.0)), level=(1.0, 0.1), pooled=False
        )
        widening = widen_factor_profiles(context.design.data.feature_count) or 1.0
        own = own._replace(profile_bound=own.profile_bound * widening)
        return {"factors": own, "factor_means": factor_means.prior(context.frequency)}

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        return {"factors": start_process(context, chains, sizes.factor, 0.5)}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        shape = len(shared.loadings), sizes.factor
        return {
            "factors": shared.loadings.new_zeros(*shape, *block.rows.shape),
            "factor_scale": shared.loadings.new_ones(*shape, len(block.subjects)),
        }

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        if not plan.sizes.factor:
            return []
        steps: list[Step] = [
            (Stage.COVARIANCES, build_factor_covariances),
            (Stage.VISITS, draw_factors),
            (Stage.VISITS, shift_factors),
            (Stage.FACTOR_VARIANCES, draw_factor_variances),
        ]
        if context.subjects > 1:
            steps.append((Stage.AUXILIARY, draw_factor_means))
        if plan.joint_factors:
            steps.append((Stage.PATHS, draw_factor_paths))
        if plan.trades:
            steps.append((Stage.TRADES, trade_rough_parts))
        if plan.sizes.factor > 1 and turn.number % 2 == 0:
            steps.append((Stage.VISITS, rotate_factors))
        return steps

    def subject_steps(self, work: Work) -> list[Step]:
        if not work.shared.factors.variance.shape[1]:
            return []
        steps: list[Step] = [
            (Stage.COVARIANCES, build_factor_covariances),
            (Stage.VISITS, draw_factors),
            (Stage.FACTOR_VARIANCES, draw_factor_scales),
        ]
        if subjects.can_filter(work.blocks[0], sizes_of(work.shared, work.locals[0].scores)):  # see `collapsed`
            return [steps[0], steps[2]]
        if all(map(visits.can_draw_paths, work.blocks)):
            steps.append((Stage.PATHS, draw_new_factor_paths))
        elif all(len(block.rows) > visits.JOINT_VISITS and trades.can_trade(block) for block in work.blocks):
            steps.append((Stage.TRADES, trade_rough_parts))
        return steps

    def walkers(self, shared: Shared, design: Design) -> dict[str, Tensor]:
        own = shared.factors
        return {"factors' profile": own.profile[..., 0], "factors' share and length": own.correlation[..., 1]}

    def predict(self, scene: Scene) -> None:
        if scene.local.factors.shape[1]:
            curves = visits.factor_curves(scene.block, scene.shared, scene.local)
            level, residual = curves.draw_level(scene.local.factors, scene.random)
            scene.factors = Interpolator(curves, residual, scene.block.visit_times, *scene.grid[:2])
            scene.factor_level = draws_last(level[:, :, None])
