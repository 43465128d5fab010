"""Steps that take all of a subject's terms together.

The core, the levels, the rough parts, the factors and the noise can explain the same variation. Given a subject's
terms, their variances can only creep along those ridges. So a Hamiltonian step moves the variances, the functions and
the loadings with those terms integrated out, and the terms are then drawn at once. Where features are many, they fix
what they share, and each feature takes such a step of its own, with only its levels and rough parts integrated out.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Series, System
from ....numerics import hamiltonian
from ....numerics.gaussian import add_diagonal
from ....numerics.replay import constant
from ..conditionals import components, process, subjects
from ..conditionals.smoothness import prior_variance
from ..context import Context
from ..plan import Plan, Turn
from ..state import Process, Tuning, sizes_of
from ..term import Stage, Step, Term
from ..work import Sweep, Work
from .mean import own_means

LEAPFROGS, CURVE_LEAPFROGS = 12, 5
FIRST_STEP, JITTER, ACCEPTANCE = 0.15, (0.5, 1.2), 0.75  # each step is a multiple of the tuned one, in that range
MEMORY = 15  # sweeps, over which warm-up averages the information
DIAGONAL = 0.05  # the least weight of the diagonal in the mass: the ridges curve, and components turn


class _Prior(NamedTuple):
    """Each is (chain, parameter). The log density of a parameter x is

    tilt log sigmoid(x) - shape x - scale exp(-x) - (precision (x - centre)^2 + shortness max(least - x, 0)^2) / 2.
    """

    centre: Tensor
    precision: Tensor
    shape: Tensor
    scale: Tensor
    tilt: Tensor
    least: Tensor
    shortness: Tensor

    def density(self, x: Tensor) -> tuple[Tensor, Tensor]:
        offset, short = x - self.centre, (self.least - x).relu()
        pull, push, inverse = self.precision * offset, self.shortness * short, self.scale * (-x).clamp_max(60).exp()
        value = self.tilt * torch.nn.functional.logsigmoid(x) - 0.5 * (pull * offset + push * short)
        gradient = self.tilt * (-x).sigmoid() + push + inverse - pull - self.shape
        return (value - self.shape * x - inverse).sum(1), gradient


def _process_prior(own: Process, prior: process.ProcessPrior, seen: process.Coverage, tilt: float) -> Tensor:
    """(field of `_Prior`, chain, curve, 4 + function)."""

    def fixed() -> Tensor:
        found = own.profile.new_zeros(5, *own.variance.shape, 4 + own.profile.shape[-1])
        shape, scale, tilts, least, shortness = found.movedim(-1, 1)
        shape[0], scale[0], shape[3], scale[3], tilts[3] = *prior.variance, *prior.level, tilt
        least[2], shortness[2] = process.least_length(seen), prior.shortness
        return found

    correlation, profile = (torch.stack([c, v.reciprocal()]) for c, v in (own.population, own.profile_population))
    normal = torch.cat([torch.nn.functional.pad(correlation, (1, 1)), profile], -1)
    found = torch.cat([normal.expand(-1, *own.variance.shape, -1), constant(fixed)])
    for place, scale in zip((0, 3), prior.further, strict=False):
        found[_Prior._fields.index("scale"), ..., place].add_(scale)
    return found


def _cell_prior(work: Sweep) -> Tensor:
    tilt = work.prior.level_tilt * work.plan.slopes
    return _process_prior(work.shared.cells, work.prior.cells, work.context.cell_coverage, tilt)


def _prior(work: Sweep) -> _Prior:
    shared, prior = work.shared, work.prior
    factors = _process_prior(shared.factors, prior.factors, work.context.visit_coverage, 0.0)
    floor = components.slope_floor(prior.component_floor, work.plan.sizes) if work.plan.slopes else None
    precision = prior_variance(shared.components.spectrum, work.log_frequency, floor).reciprocal().flatten(1)
    centre, variance = (own.expand_as(shared.loadings).flatten(1) for own in shared.loading_population)
    normal = torch.cat([constant(torch.zeros_like, precision), centre], 1), torch.cat([precision, 1 / variance], 1)
    others = torch.nn.functional.pad(torch.stack(normal), (0, 0, 0, 0, 0, len(_Prior._fields) - 2))
    return _Prior(*torch.cat([_cell_prior(work).flatten(2), factors.flatten(2), others], 2))


def _flat(system: System) -> Tensor:
    return torch.cat([own.flatten(1) for own in system[:3]], 1)


def _shaped(flat: Tensor, like: System) -> System:
    parts = flat.split([own[0].numel() for own in like[:3]], 1)
    return System._make([*(own.unflatten(1, old.shape[1:]) for own, old in zip(parts, like, strict=False)), *like[3:]])


def _move(work: Sweep, series: list[Series], old: System, core: int, prior: _Prior, leapfrogs: int) -> System:
    """The first axis of all is chain x unit, where a unit is a feature or all of them."""
    start, chains = _flat(old), len(work.shared.loadings)

    def with_prior(position: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = prior.density(position)
        return value + found[:, 0], gradient + found[:, 1:]

    def density(position: Tensor) -> tuple[Tensor, Tensor]:
        system = _shaped(position, old)
        return with_prior(position, work.total(lambda n: kernels.subject_gradients(series[n], system, core).sum(-1)))

    def information(n: int) -> tuple[Tensor, Tensor]:
        """The outer product of the subjects' gradients; and the sums that `density` takes."""
        found = kernels.subject_gradients(series[n], old, core)
        return (found[:, 1:] @ found[:, 1:].mT).unflatten(0, (chains, -1)), found.sum(-1)

    if (tuning := work.tuning) is not None and not work.turn.tunes:
        first = density(start)
    else:
        new, sums = work.total(information)
        first = with_prior(start, sums)
        tuning = tuning or Tuning(new, new.new_full(new.shape[:2], math.log(FIRST_STEP)), new.new_zeros(chains, 1))
        weight = (tuning.sweeps + 1).clamp_max(MEMORY).reciprocal()[..., None, None]
        tuning = tuning._replace(information=tuning.information.lerp(new, weight), sweeps=tuning.sweeps + 1)
    own, share = tuning.information.flatten(0, 1), max(DIAGONAL, 1 / (1 + 10 * work.context.subjects / start.shape[1]))
    diagonal = share * own.diagonal(dim1=1, dim2=2) + prior.precision + prior.shape + 0.25 * prior.tilt
    mass, momentum = add_diagonal((1 - share) * own, diagonal), work.random.normal(*start.shape)
    if work.plan.no_core:  # its function is zero, where it has no gradient, so with no momentum it stays there
        _shaped(momentum, old).functions.zero_()
    step = tuning.log_step.exp().flatten() * work.random.log_uniform(*JITTER, len(start))
    proposal, odds = hamiltonian.trajectory(density, start, first, mass, momentum, step[:, None], leapfrogs)
    if work.turn.tunes:
        surplus = odds.clamp_max(0).exp().view(chains, -1) - ACCEPTANCE
        tuning = tuning._replace(log_step=tuning.log_step + surplus * tuning.sweeps.pow(-0.6))
    work.tuning = tuning
    return _shaped(torch.where(work.random.accept(odds)[:, None], proposal, start), old)


def draw_covariance(work: Sweep) -> None:
    with own_means(work):
        series = work.map(lambda n: subjects.series(*work.own(n), work.factor_means))
        new = _move(work, series, subjects.system(work.shared), work.plan.sizes.core, _prior(work), LEAPFROGS)
        work.shared = subjects.with_system(work.shared, new)


def draw_curve_covariances(work: Sweep) -> None:
    series, cells = work.map(lambda n: subjects.curve_series(*work.own(n))), work.shared.cells
    prior = _Prior(*_cell_prior(work).flatten(1, 2))
    logs = _move(work, series, subjects.curve_system(cells), 0, prior, CURVE_LEAPFROGS).processes
    work.set_shared(cells=subjects.with_logs(cells, logs.view(*cells.variance.shape, -1)))


def draw_subjects(work: Work) -> None:
    work.locals = work.map(lambda n: subjects.draw(*work.own(n), work.randoms[n]))


class Collapsed(Term):
    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        is_due = plan.hamiltonian and turn.number % plan.hamiltonian == 0
        steps: list[Any] = [draw_curve_covariances if plan.by_curve else draw_covariance] if is_due else []
        if draw_covariance in steps or (plan.joint and plan.sizes.factor):
            steps.append(draw_subjects)
        return [(Stage.COLLAPSED, step) for step in steps]

    def subject_steps(self, work: Work) -> list[Step]:
        sizes = sizes_of(work.shared, work.locals[0].scores)
        return [(Stage.COLLAPSED, draw_subjects)] if sizes.factor and subjects.can_filter(work.blocks[0], sizes) else []
