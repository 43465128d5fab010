"""How the basis and the numbers of terms come to fit the data. Nothing here runs after warm-up."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....kernels.reference.variances import correlation_parts
from ....rules import Verdict, rule
from ..conditionals import subjects, trades, visits
from ..context import Context
from ..plan import Plan
from ..state import Shared, Sizes, State, sizes_of
from ..terms.collapsed import CURVE_LEAPFROGS, LEAPFROGS
from . import states
from .gains import Gains

# Gains, in chi-square for each observation, at which a term is kept and at which more are tried.
KEEP_COMPONENT, GROW_COMPONENTS = 0.012, 0.03
KEEP_DEVIATION, GROW_DEVIATIONS = 0.02, 0.05
KEEP_FACTOR, GROW_BASIS = 0.005, 0.02
USEFUL_FACTORS = 0.6  # the share of the factors that must be useful before more are tried
CLEAR_EFFECT = 4.95  # standard deviations
BASIS_STEP = 16
OBSERVATIONS_A_COEFFICIENT = 25
# For the cost of a Hamiltonian step: multiplications that any fit may spend; the subjects that a CPU treats at once;
# the visits that torch can filter for the launches of a few sweeps; and the period past which warm-up cannot tune it.
FREE_WORK, SUBJECTS_AT_ONCE, TORCH_VISITS_A_SWEEP, RAREST_STEP = 1e8, 16, 10, 8
# More frequent steps gave no more effective draws, so a matrix takes them only within that share of the budget.
MATRIX_PERIOD, MATRIX_SHARE = 3, 0.1
CURVE_WORK = 200  # multiplications for a value of a curve alone
LITTLE_NOISE = 0.3  # the white share under which rough parts and factors pin each other down


class Limits(NamedTuple):
    most: Sizes
    checks_left: int  # nothing grows at the last check
    rank_is_fixed: bool


class Count(NamedTuple):
    """The best `kept` terms of a kind stay, and fresh ones make them up to `wanted`."""

    kept: int
    wanted: int


def _useful(gain: Tensor, threshold: float) -> int:
    """In the chain that has the most."""
    return int((gain > threshold).sum(1).max())


def _half_more(count: int) -> int:
    return count + (count + 1) // 2


def _grow_or_prune(gain: Tensor, limits: Limits, keep: float, grow: float, least: int, most: int) -> Verdict[Count]:
    """More if even the weakest is worth having. Otherwise the useful ones, and until near the end one spare."""
    present, useful = gain.shape[1], _useful(gain, keep)
    if limits.checks_left and float(gain.amin(1).mean()) > grow:
        count = Count(present, min(most, _half_more(present)))
    else:
        kept = min(present, max(useful + (limits.checks_left > 1), least))
        count = Count(kept, kept)
    return Verdict(count, f"{count.wanted}", f"{useful} of {present} gained over {keep:g} in chi-square a value")


@rule("rank=")
def size_core(gain: Tensor, limits: Limits, least: int, most: int) -> Verdict[Count]:
    found = _grow_or_prune(gain, limits, KEEP_COMPONENT, GROW_COMPONENTS, least, most)
    return found._replace(choice=f"the core has rank {found.choice}")


@rule()
def size_deviations(gain: Tensor, limits: Limits, least: int) -> Verdict[Count]:
    found = _grow_or_prune(gain, limits, KEEP_DEVIATION, GROW_DEVIATIONS, least, limits.most.deviation)
    return found._replace(choice=f"each curve has {found.choice} deviations")


@rule()
def size_factors(gain: Tensor, limits: Limits) -> Verdict[Count]:
    """New factors are seeded from the residuals, so they show their worth at once and need no spare."""
    useful, present = _useful(gain, KEEP_FACTOR), gain.shape[1]
    grows = limits.checks_left and useful >= USEFUL_FACTORS * present
    count = Count(useful, min(limits.most.factor, _half_more(useful)) if grows else useful)
    evidence = f"{useful} of {present} gained over {KEEP_FACTOR:g} in chi-square a value"
    return Verdict(count, f"there are {count.wanted} visit factors", evidence)


def _as_they_are(gain: Tensor) -> Count:
    return Count(gain.shape[1], gain.shape[1])


def core(gain: Tensor, limits: Limits, least: int, most: int) -> Count:
    is_fixed = limits.rank_is_fixed or limits.most.core == 1
    return (None if is_fixed else size_core(gain, limits, least, most)) or _as_they_are(gain)


def deviations(gain: Tensor, limits: Limits, least: int) -> Count:
    return (size_deviations(gain, limits, least) if gain.shape[1] else None) or _as_they_are(gain)


def factors(gains: Gains, limits: Limits) -> Count:
    return (size_factors(gains.factor, limits) if gains.factor.shape[1] else None) or _as_they_are(gains.factor)


@rule("basis=Basis(size=...)")
def grow_basis(size: int, gain: float) -> Verdict[int] | None:
    if gain < GROW_BASIS:
        return None
    return Verdict(size, f"the basis grew to {size} functions", f"its roughest gained {gain:.2g} in chi-square a value")


@rule("basis=Basis(size=...)")
def grow_basis_for_effect(size: int, evidence: float, features: int) -> Verdict[int] | None:
    """A brief effect is a small part of the data, so it counts as soon as it is beyond doubt."""
    if evidence <= CLEAR_EFFECT * (1 + math.log(features) / 4):
        return None
    return Verdict(
        size, f"the basis grew to {size} functions", f"an effect is rough, by {evidence:.0f} standard errors"
    )


def basis(context: Context, plan: Plan, gains: Gains, limits: Limits, scores_are_fixed: bool) -> int:
    present = plan.sizes.basis
    if not limits.checks_left or (larger := min(limits.most.basis, present + BASIS_STEP)) == present:
        return present
    # Given the scores, sparse data overstate what they say about the components, so these count only if data abound
    # or fix the scores.
    needed = OBSERVATIONS_A_COEFFICIENT * (plan.sizes.core + plan.sizes.deviation) * (present + BASIS_STEP)
    gain = gains.mean_detail + (gains.component_detail if scores_are_fixed or context.counts.sum() > needed else 0)
    # Drawn latent values would overstate the evidence of an effect.
    evidence = 0.0 if any(context.team.gather(context.design.limits is not None)) else gains.effect_detail
    return grow_basis(larger, gain) or grow_basis_for_effect(larger, evidence, len(context.counts)) or present


def joint_factors(context: Context) -> int:
    """How many factors one joint draw can hold: none if series are long, or if the slots are not the visits."""
    if not all(context.team.gather(all(map(visits.can_draw_paths, context.blocks)))):
        return 0
    return visits.JOINT_SIZE // max(context.team.gather(max(len(block.rows) for block in context.blocks)))


@rule(bears_on_results=False)
def draw_paths_jointly(context: Context, shared: Shared) -> Verdict[int] | None:
    own, cells = (correlation_parts(part.correlation, part.least_share)[0] for part in (shared.factors, shared.cells))
    if not 0 < 2 * own.shape[1] < cells.shape[1] or (share := float(min(cells.median(), own.median()))) >= LITTLE_NOISE:
        return None
    count = joint_factors(context)
    return (
        Verdict(count, f"{count} factors are drawn at all visits at once", f"{share:.0%} is white") if count else None
    )


def can_filter(context: Context, sizes: Sizes) -> bool:
    return all(context.team.gather(all(subjects.can_filter(block, sizes) for block in context.blocks)))


@rule(bears_on_results=False)
def take_hamiltonian_steps(context: Context, plan: Plan) -> Verdict[Plan] | None:
    """In one sweep of so many that, in a large fit, they take about as long as all other steps."""
    features, sizes = len(context.counts), plan.sizes
    count, components = subjects.states(features, sizes), sizes.core + sizes.deviation
    idle = max(1.0, SUBJECTS_AT_ONCE / context.subjects)
    budget = FREE_WORK + idle * context.counts.sum() * (1000 + sizes.basis**2 / 2 + 4 * components**2)
    longest = max(context.team.gather(max(0 if subjects.is_compiled(own) else len(own.rows) for own in context.blocks)))
    costs = {False: LEAPFROGS * ((3 * features + 2) * count**2 + 2 * components * sizes.basis)} if plan.joint else {}
    for by_curve, cost in (costs | {True: CURVE_LEAPFROGS * features * CURVE_WORK}).items():
        mass = 0 if by_curve else (components * sizes.basis) ** 3 / 2  # to factorise
        share = (idle * float(context.visit_coverage.observations) * cost + mass) / budget
        least = min(MATRIX_PERIOD, share / MATRIX_SHARE) if features == 1 else 1
        if (period := math.ceil(max(share, longest / TORCH_VISITS_A_SWEEP, least))) <= RAREST_STEP:
            when = "each sweep" if period == 1 else f"one sweep in {period}"
            terms = "levels and rough parts" if by_curve else "all of the subjects' terms"
            choice = f"in {when}, the variances move with {terms} integrated out"
            return Verdict(
                replace(plan, hamiltonian=period, by_curve=by_curve), choice, f"a subject has {count} states"
            )
    return None


def can_trade(context: Context) -> bool:
    return all(context.team.gather(all(map(trades.can_trade, context.blocks))))


@rule(bears_on_results=False)
def trade_along_series(context: Context, shared: Shared) -> Verdict[bool] | None:
    """For series that are too long for a joint draw."""
    share = float(correlation_parts(shared.cells.correlation, shared.cells.least_share)[0].median())
    if joint_factors(context) or not can_trade(context) or (share >= LITTLE_NOISE and len(context.counts) > 1):
        return None
    return Verdict(True, "the factors move against the rough parts along whole series", f"{share:.0%} is white")


def resize(context: Context, state: State, plan: Plan, gains: Gains, basis: int, *counts: Count) -> tuple[State, Plan]:
    """`counts` are those of the core, the deviations and the factors."""
    orders, fresh = [], []
    for gain, (kept, wanted) in zip(gains[:3], counts, strict=True):
        number = torch.arange(wanted, device=gain.device)  # a fresh term starts from one of the weakest kept ones
        ranked = gain.sort(1, descending=True).indices
        orders.append(ranked[:, torch.where(number < kept, number, 2 * kept - 1 - number)])
        fresh.append((number >= kept).to(gain.dtype).expand(len(gain), -1))
    state = states.resize(context, state, basis, orders, fresh)
    if new := counts[2].wanted - counts[2].kept:
        state = states.seed_factors(context, state, new)
    joint = can_filter(context, sizes := sizes_of(state.shared, state.locals[0].scores))
    return state, replace(
        plan,
        sizes=sizes,
        joint=joint,
        joint_factors=0 if joint else draw_paths_jointly(context, state.shared) or 0,
        trades=bool(counts[2].wanted and not joint and trade_along_series(context, state.shared)),
    )
