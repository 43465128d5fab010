"""A subject as one normal vector: what `kernels.draw_subjects` and `kernels.subject_gradients` are given."""

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients, Series, System, Terms, state_count
from ....numerics.random import Random, noise
from ...blocks import Block
from ..state import Local, Process, Shared, Sizes
from . import fitted

MOST_STATES = 40  # the cost of a value grows with their square
TORCH_VISITS = 200  # in torch, each visit takes some tens of launches


def states(features: int, sizes: Sizes) -> int:
    return sizes.core + features * (sizes.deviation + 2) + 3 * sizes.factor


def is_compiled(block: Block) -> bool:
    return kernels.dispatch.backend(block.values.device, block.values.dtype) != "torch"


def can_filter(block: Block, sizes: Sizes) -> bool:
    is_short = len(block.rows) <= TORCH_VISITS or is_compiled(block)
    return is_short and states(block.values.shape[1], sizes) <= MOST_STATES


def _weight(block: Block, local: Local) -> Tensor:
    return block.to_visits(block.cells.mask * local.weights if local.weights.numel() else block.cells.mask[None])


def series(block: Block, shared: Shared, local: Local, factor_means: Tensor | None = None) -> Series:
    """With `factor_means`, the features' means must be those less a mu."""
    known = Terms(local.covariates.mT), Coefficients(shared.mean.coefficients)
    values = block.to_visits(kernels.residual(block.cells, fitted.values(block, shared, local), *known))
    offset = None
    if local.factors.shape[1] and (block.terms or factor_means is not None):
        offset = torch.zeros_like(local.factors)
        offset = offset if factor_means is None else kernels.at_visits(factor_means, block.visits.basis)
        for term in block.terms:
            offset = term.add_to_factors(offset, block, local)
    scale = torch.cat([local.scale.expand(-1, values.shape[1], -1), local.factor_scale], 1)
    return Series(values, _weight(block, local), offset, block.visits.gap, block.visits.basis, scale)


def _logs(process: Process) -> Tensor:
    variance, level = process.variance.log()[..., None], process.level_variance.log()[..., None]
    return torch.cat([variance, process.correlation, level, process.profile], -1)


def system(shared: Shared) -> System:
    both = shared.cells, shared.factors
    least = torch.cat([own.least_share for own in both], 1)
    bound = torch.cat([own.profile_bound[:, None].expand_as(own.variance) for own in both], 1)
    return System(torch.cat(list(map(_logs, both)), 1), shared.components.coefficients, shared.loadings, least, bound)


def with_logs(old: Process, logs: Tensor) -> Process:
    variance, level = logs[..., 0].exp(), logs[..., 3].exp()
    correlation, profile = logs[..., 1:3].contiguous(), logs[..., 4:].contiguous()
    return old._replace(variance=variance, correlation=correlation, level_variance=level, profile=profile)


def with_system(shared: Shared, new: System) -> Shared:
    logs = new.processes.tensor_split([new.loadings.shape[1]], 1)
    cells, factors = map(with_logs, (shared.cells, shared.factors), logs)
    components = shared.components._replace(coefficients=new.functions.contiguous())
    return shared._replace(cells=cells, factors=factors, components=components, loadings=new.loadings.contiguous())


def curve_series(block: Block, shared: Shared, local: Local) -> Series:
    """Each feature alone, about all of its other terms. The first axis is chain x feature."""
    values = block.to_visits(fitted.residual(block, shared, local))
    parts = (own.expand(*values.shape[:2], *own.shape[2:]) for own in (values, _weight(block, local), local.scale))
    values, weight, scale = (own.flatten(0, 1)[:, None] for own in parts)
    return Series(values, weight, None, block.visits.gap, block.visits.basis, scale)


def curve_system(cells: Process) -> System:
    logs, bound = _logs(cells).flatten(0, 1)[:, None], cells.profile_bound[:, None].expand_as(cells.variance)
    none = logs.new_empty(len(logs), 0, 1)
    return System(logs, none, none.mT, cells.least_share.reshape(-1, 1), bound.reshape(-1, 1))


def draw(block: Block, shared: Shared, local: Local, random: Random | None) -> Local:
    """The scores, the deviations and the factors at once. With no stream, their conditional means."""
    (chains, features, subjects, count), core, own = local.deviations.shape, local.scores.shape[-1], system(shared)
    size, curves = state_count(features, own, core), own.processes.shape[1]
    chance = noise(random, chains, size, subjects), noise(random, chains, 2 * curves, len(block.rows), subjects)
    found = kernels.draw_subjects(series(block, shared, local), own, core, *chance)
    deviations = found[:, core : core + features * (count + 2)].unflatten(1, (features, -1))[:, :, :count]
    factors = found[:, size:].unflatten(1, local.factors.shape[1:3]) * block.visits.mask
    return local._replace(
        scores=found[:, :core].mT.contiguous(), deviations=deviations.mT.contiguous(), factors=factors
    )
