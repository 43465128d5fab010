"""How the basis and the numbers of terms come to fit the data. Nothing here runs after warm-up."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...blocks import Block
from ..context import Context
from ..plan import Plan
from ..state import Local, Population, Sizes, Splines, State, sizes_of
from ..terms import effects, features, fitted, visits
from ..terms.covariance import Curves
from . import states

# Gains, in chi-square for each observation, at which a term is kept and at which more are tried.
KEEP_COMPONENT, GROW_COMPONENTS = 0.012, 0.03
KEEP_DEVIATION, GROW_DEVIATIONS = 0.02, 0.05
KEEP_FACTOR, GROW_BASIS = 0.01, 0.02
USEFUL_FACTORS = 0.6  # the share of the factors that must be useful before more are tried
CLEAR_EFFECT = 14.0  # five standard deviations of that evidence, when there is none
BASIS_STEP = 16
SPARE = 0.3  # more of a matrix's components stay than are useful: where many are, the next ones help together
PROMOTION = 1.2  # how far a deviation's agreement across features must exceed chance
OBSERVATIONS_A_COEFFICIENT = 25
STRONG_CORE = 10.0  # the gain of all its components together


class Count(NamedTuple):
    """The best `kept` terms of a kind stay, and fresh ones make them up to `wanted`."""

    kept: int
    wanted: int


def _useful(gain: Tensor, threshold: float) -> int:
    """In the chain that has the most. Gains are (chain, term)."""
    return int((gain > threshold).sum(1).max())


def _is_strong(gain: Tensor) -> bool:
    return float(gain.sum(1).mean()) > STRONG_CORE


def _half_more(count: int) -> int:
    return count + (count + 1) // 2


@dataclass(frozen=True)
class Rules:
    most: Sizes
    checks_left: int  # nothing grows at the last check
    rank_is_fixed: bool
    slopes: bool  # see `Plan`. Two terms stay then, for a level and a slope

    def basis(self, present: int, detail: Tensor) -> int:
        grows = self.checks_left and float(detail.mean()) >= GROW_BASIS
        return min(self.most.basis, present + BASIS_STEP) if grows else present

    def _grow_or_prune(self, gain: Tensor, keep: float, grow: float, least: int, most: int, spare: float = 0) -> Count:
        """More if even the weakest is worth having. Otherwise the useful ones, and until near the end one spare."""
        present = gain.shape[1]
        if present and self.checks_left and float(gain.amin(1).mean()) > grow:
            return Count(present, min(most, _half_more(present)))
        count = min(present, max(int(_useful(gain, keep) * (1 + spare)) + (self.checks_left > 1), least))
        return Count(count, count)

    def components(self, gain: Tensor, basis: int, features: int) -> Count:
        present = gain.shape[1]
        if self.rank_is_fixed:
            return Count(present, present)
        most = self.most.core if features > 1 else min(self.most.core, max(present, basis - 1))  # a matrix's span
        return self._grow_or_prune(
            gain, KEEP_COMPONENT, GROW_COMPONENTS, 1 + (self.slopes and features == 1), most, SPARE * (features == 1)
        )

    def deviations(self, gain: Tensor) -> Count:
        return self._grow_or_prune(gain, KEEP_DEVIATION, GROW_DEVIATIONS, 2 * self.slopes, self.most.deviation)

    def factors(self, gain: Tensor) -> Count:
        """New factors are seeded from the residuals, so they show their worth at once and need no spare."""
        useful = _useful(gain, KEEP_FACTOR)
        grows = self.checks_left and useful >= USEFUL_FACTORS * gain.shape[1]
        return Count(useful, min(self.most.factor, _half_more(useful)) if grows else useful)


def gains(context: Context, state: State) -> tuple[list[Tensor], Tensor]:
    """What each term, and the basis's last quarter, is worth: the fall in chi-square for each observation.

    A term that only fits noise gains about one for each of its parameters, so twice that is taken off.
    """
    shared, sizes = state.shared, sizes_of(state.shared, state.locals[0])

    columns = min(shared.mean.coefficients.shape[2], max(2, effects.JOINT_EFFECTS // sizes.basis))

    def information(block: Block, local: Local, cells: Curves) -> Tensor:
        local = local._replace(covariates=local.covariates[..., :columns])
        return features.feature_likelihood(block, shared, local, cells).precision.diagonal(dim1=-2, dim2=-1)

    diagonal = context.team.total(information, context.blocks, state.locals, context.cell_curves(state))
    count, terms = shared.loadings.shape[1:]
    observations = context.cell_coverage.observations.sum()
    # Smooth terms are judged against all that is unexplained, the factors' part too.
    variance = shared.cells.variance[..., None]
    discount = variance / (variance + fitted.factor_loadings(shared).square() @ shared.factors.variance[..., None])
    smooth = diagonal.shape[-1] - sizes.factor
    diagonal = torch.cat([diagonal[..., :smooth] * discount, diagonal[..., smooth:]], -1)
    by_feature = diagonal[..., -terms:] * shared.loadings.square()
    core, deviation, factor = by_feature.sum(1).split(sizes[1:], 1)
    if sizes.factor:  # a factor of a single feature shares nothing
        factor = factor - by_feature[..., -sizes.factor :].amax(1)
    parameters = count - 1 or sizes.basis / 2  # a tensor's loadings; a matrix's spline, which is smoothed
    worth = [(gain - 2 * parameters) / observations for gain in (core, deviation, factor)]

    by_function = diagonal[..., : sizes.basis]
    squares = shared.components.coefficients.square() * by_function.sum(1, keepdim=True)
    by_component = squares / squares.sum(-1, keepdim=True).clamp_min(1e-30) * torch.cat([core, deviation], 1)[..., None]
    curves = shared.mean.coefficients[:, :, 0].square() * by_function
    # Given the scores, sparse data overstate what they say about the components, so these count only if data abound
    # or fix the scores.
    needed = OBSERVATIONS_A_COEFFICIENT * (sizes.core + sizes.deviation) * (sizes.basis + BASIS_STEP)
    if observations > needed or (count > 1 and _is_strong(worth[0])):
        curves = torch.cat([curves, by_component], 1)
    last = slice(sizes.basis * 3 // 4, None)
    detail = (curves[..., last] - 2).clamp_min(0).sum((1, 2)) / observations
    # A brief effect is a small part of the data, so it counts as soon as it is beyond doubt. Drawn latent values would
    # overstate that evidence.
    if columns > 1 and context.design.limits is None:
        squares = shared.mean.coefficients[:, :, 1:columns].square() * diagonal[
            ..., sizes.basis : columns * sizes.basis
        ].unflatten(-1, (columns - 1, -1))
        evidence = (squares[..., last] - 2).mean(0).sum(-1).amax() / (sizes.basis / 4) ** 0.5
        detail = detail + GROW_BASIS * (evidence > CLEAR_EFFECT * (1 + math.log(count) / 4))
    return worth, detail


def promote_deviation(context: Context, state: State) -> State:
    """Where a deviation's scores agree across features, it has taken a pattern that belongs to the core.

    No sweep undoes that, so the shared part of the clearest such deviation replaces the weakest core component.
    """
    shared, team = state.shared, context.team
    core, features = state.locals[0].scores.shape[-1], shared.loadings.shape[1]
    subjects = float(context.cell_coverage.subjects)
    directions = context.random.normal(1, state.locals[0].deviations.shape[-1], features, 1)
    own = [local.deviations.permute(0, 3, 1, 2) for local in state.locals]  # (1, deviation, feature, subject)
    for _ in range(12):
        product = team.total(lambda part, old=directions: part @ (part.mT @ old), own)
        directions = product / product.norm(dim=2, keepdim=True)
    variance = product.norm(dim=(2, 3))[0] / subjects
    total = team.total(lambda part: part.square().sum((0, 2, 3)), own) / subjects
    chance = PROMOTION * (1 + (features / subjects) ** 0.5) ** 2 / features  # the top share among independent scores
    weakest, gain = (worth[0] for worth in gains(context, state)[0][:2])
    gain = gain * (variance / total - chance)
    source, target = int(gain.argmax()), int(weakest.argmin())
    if float(gain[source]) <= max(float(weakest[target]), KEEP_COMPONENT):
        return state
    direction, size = directions[0, source, :, 0], variance[source].sqrt()
    locals_ = []
    for local, part in zip(state.locals, own, strict=True):
        scores, deviations = local.scores.clone(), local.deviations.clone()
        scores[0, :, target] = direction @ part[0, source] / size
        deviations[0, :, :, source] -= size * direction[:, None] * scores[0, :, target]
        locals_.append(local._replace(scores=scores, deviations=deviations))
    loadings, coefficients, spectrum = (part.clone() for part in (shared.loadings, *shared.components[:2]))
    loadings[0, :, target] = size * direction * loadings[0, :, core + source]
    coefficients[0, target], spectrum[0, target] = coefficients[0, core + source], spectrum[0, core + source]
    centre, spread = (part.clone() for part in shared.loading_population)
    centre[..., target], spread[..., target] = 0, loadings[0, :, target].square().mean()
    components = shared.components._replace(coefficients=coefficients, spectrum=spectrum)
    return State(
        shared._replace(components=components, loadings=loadings, loading_population=Population(centre, spread)),
        tuple(locals_),
    )


def principal_axes(context: Context, state: State) -> State:
    """Rotate a matrix's components and scores. Otherwise many share one pattern, and each seems useful."""
    shared, (coefficients, spectrum, population) = state.shared, state.shared.components

    def information(block: Block, local: Local, cells: Curves) -> Tensor:
        local, size = local._replace(covariates=local.covariates[..., :1]), coefficients.shape[-1]
        return features.feature_likelihood(block, shared, local, cells).precision[:, 0, :size, :size]

    metric = context.team.total(information, context.blocks, state.locals, context.cell_curves(state))
    curves = coefficients * shared.loadings.mT
    turn = torch.linalg.eigh((curves @ metric @ curves.mT).nan_to_num().cpu()).eigenvectors.flip(-1).to(curves.device)
    turned, shares = turn.mT @ curves, turn.mT.square()
    spectrum = shares @ spectrum
    spectrum[..., 0] += 0.5 * (turned.square().sum(-1) / (shares @ curves.square()).sum(-1)).clamp_min(1e-4).log()
    shared = shared._replace(
        components=Splines(turned, spectrum, population), loadings=torch.ones_like(shared.loadings)
    )
    return State(shared, tuple(local._replace(scores=local.scores @ turn) for local in state.locals))


def joint_factors(context: Context) -> int:
    """How many factors one joint draw can hold: none if series are long, or if the slots are not the visits."""
    own = max(len(block.rows) if block.cells.visit is None else 10**9 for block in context.blocks)
    longest = max(context.team.gather(own))
    return visits.JOINT_SIZE // longest if longest <= visits.JOINT_VISITS else 0


def adapt(context: Context, state: State, plan: Plan, rules: Rules) -> tuple[State, Plan]:
    """Drop the terms that gain nothing, and add more where even the weakest is worth having."""
    if rules.checks_left and plan.sizes.deviation:
        state = promote_deviation(context, state)
    if context.design.data.feature_count == 1 and not rules.rank_is_fixed:
        state = principal_axes(context, state)
    (core, deviation, factor), detail = gains(context, state)
    basis = rules.basis(plan.sizes.basis, detail)
    factors = rules.factors(factor)
    counts = rules.components(core, basis, context.design.data.feature_count), rules.deviations(deviation), factors
    orders, fresh = [], []
    for gain, (kept, wanted) in zip((core, deviation, factor), counts, strict=True):
        number = torch.arange(wanted, device=gain.device)  # a fresh term starts from one of the weakest kept ones
        orders.append(
            gain.sort(1, descending=True).indices[:, torch.where(number < kept, number, 2 * kept - 1 - number)]
        )
        fresh.append((number >= kept).to(gain.dtype).expand(len(gain), -1))
    state = states.resize(state, basis, orders, fresh)
    if factors.wanted > factors.kept:
        state = states.seed_factors(context, state, factors.wanted - factors.kept)
    return state, replace(
        plan,
        sizes=sizes_of(state.shared, state.locals[0]),
        strong_core=_is_strong(core),
        joint_factors=joint_factors(context) if visits.alternation_is_slow(state.shared) else 0,
    )
