"""Where chains start, and how a state gains and loses terms."""

from collections.abc import Sequence
from typing import Any

import torch
from optree import tree_map
from torch import Tensor

from ....kernels.reference import products
from ....numerics import tensors
from ....numerics.layouts import Saved
from ....numerics.random import Random
from ...base import Start
from ...blocks import Block
from ..conditionals import fitted
from ..conditionals.covariance import Curves
from ..context import Context, assemble
from ..draws import blank_local, local_layout, shared_layout
from ..newcomers import ONE_DRAW, Newcomers
from ..state import Local, Population, Shared, Sizes, State, sizes_of
from ..term import Term
from ..terms import factors

FROZEN = 5  # sweeps at the start in which the variances wait for the components to grow
SETTLING = 6  # sweeps of the subjects alone, under parameters that were taken over
POWER_STEPS = 12  # towards leading eigenvectors
SEEDED_VARIANCE = 0.05  # of a seeded factor's loadings


def start(context: Context, sizes: Sizes, chains: int) -> State:
    terms, noise = context.terms, context.design.noise
    shared = assemble(Shared, terms, lambda term: term.start(context, sizes, chains))
    return State(shared, tuple(blank_local(terms, block, shared, sizes, noise) for block in context.blocks))


def has_core(first: Start) -> bool:
    return bool(first.shared["components.coefficients"].any())


def sizes_from(first: Start, usual: Sizes, most: Sizes, rank_is_fixed: bool) -> Sizes:
    """The other run's, as far as this model allows."""
    (components, basis), factors = first.shared["components.coefficients"].shape[1:], first.shared["factors.variance"]
    core = usual.core if rank_is_fixed else first.rank
    return Sizes(*map(min, (max(basis, usual.basis), core, components - first.rank, factors.shape[1]), most))


def adopted(terms: Sequence[Term], shared: Shared, first: Start) -> Shared:
    """With each of the other run's parameters that has the same shape."""

    def choose(field: Saved, own: Tensor) -> Tensor:
        other = first.shared.get(field.name)
        if other is not None and (axis := field.axis("covariate")) and 0 < other.shape[axis] < own.shape[axis]:
            later = own.narrow(axis, other.shape[axis], own.shape[axis] - other.shape[axis])  # those that a refit adds
            if other.shape[1:axis] + other.shape[axis + 1 :] == own.shape[1:axis] + own.shape[axis + 1 :]:
                other = torch.cat([other[:1].to(own), later[:1]], axis)
        if field.is_prior or other is None or other.shape[1:] != own.shape[1:]:
            return own
        return torch.stack([other[chain % len(other)] for chain in range(len(own))]).to(own)

    return tree_map(choose, shared_layout(terms), shared)


def settled(context: Context, state: State, sizes: Sizes) -> State:
    """With the subjects' parameters drawn given the shared ones, which a sweep would otherwise fit to blank ones."""
    constants = context.covariate_precision, context.prior.cells.scales, context.design.noise
    newcomers = Newcomers(context.terms, sizes, *constants, context.design.latent_share)

    def draw(block: Block, random: Random) -> Local:
        effort = newcomers.effort(ONE_DRAW, block)._replace(chains=len(state.shared.loadings), burn=SETTLING)
        return newcomers.draw(block, state.shared, effort, random)

    return State(state.shared, tuple(context.team.map(draw, context.blocks, context.randoms)))


def _along(values: Tensor, axis: int, like: Tensor) -> Tensor:
    """(chain, entry), shaped to run along that axis."""
    shape = [1] * like.ndim
    shape[0], shape[axis] = values.shape
    return values.view(shape)


def resize(context: Context, state: State, basis: int, orders: list[Tensor], fresh: list[Tensor]) -> State:
    """Keep the terms that `orders` lists for the core, the deviations and the factors. Each field follows its axes."""
    old = sizes_of(state.shared, state.locals[0].scores)
    joined = [orders[0], orders[1] + old.core, orders[2] + old.core + old.deviation]
    moves = dict(zip(("core", "deviation", "factor"), zip(orders, fresh, strict=True), strict=True))
    moves["component"] = torch.cat(joined[:2], 1), torch.cat(fresh[:2], 1)
    moves["loading"] = torch.cat(joined, 1), torch.cat(fresh, 1)

    def follow(field: Saved, tensor: Tensor) -> Tensor:
        for axis, name in enumerate(field.axes.split(), 1):
            if name == "function":
                tensor = torch.nn.functional.pad(tensor, (0, basis - old.basis))
            elif name in moves:
                order, is_fresh = (_along(part, axis, tensor) for part in moves[name])
                tensor = tensor.take_along_dim(order, axis) * (1 - (1 - field.fresh) * is_fresh)
        return tensor

    shared = tree_map(follow, shared_layout(context.terms), state.shared)
    own = local_layout(context.terms)
    return State(shared, tuple(tree_map(follow, own, local) for local in state.locals))


def add_factors(context: Context, state: State, count: int) -> State:
    """Give visit factors to a state that has none."""
    shared = state.shared
    blank = start(context, sizes_of(shared, state.locals[0].scores)._replace(factor=count), len(shared.loadings))
    loadings, *population = (
        torch.cat([old, new[..., -count:]], -1)
        for old, new in zip(
            (shared.loadings, *shared.loading_population),
            (blank.shared.loadings, *blank.shared.loading_population),
            strict=True,
        )
    )

    def with_blank(layout: Any, old: Any, new: Any) -> Any:
        return tree_map(lambda field, *two: two["factor" in field.axes.split()], layout, old, new)

    shared = with_blank(shared_layout(context.terms), shared, blank.shared)
    shared = shared._replace(
        loadings=loadings, loading_population=Population(*population), factors=blank.shared.factors
    )
    locals_ = (with_blank(local_layout(context.terms), *two) for two in zip(state.locals, blank.locals, strict=True))
    return seed_factors(context, State(shared, tuple(locals_)), count)


def seed_factors(context: Context, state: State, count: int) -> State:
    """Set the last factors to the leading principal components of the whitened residuals."""
    shared, team = state.shared, context.team

    def whiten(block: Block, local: Local, cells: Curves) -> Tensor:
        return products.whiten(cells.covariance, fitted.residual(block, shared, local))[:, :, :-1] * block.cells.mask

    def scores(block: Block, part: Tensor, directions: Tensor) -> Tensor:
        """(chain, direction, visit, subject)."""
        if block.members is None:
            return (directions.mT @ tensors.unfold(block.to_visits(part), 0)).unflatten(2, block.rows.shape)
        return (block.to_members(part)[..., None] * directions[:, block.members.feature]).sum(1).movedim(-1, 1)

    def power_step(n: int, directions: Tensor) -> Tensor:
        block, part = context.blocks[n], residuals[n]
        found = scores(block, part, directions)
        if block.members is None:
            return tensors.unfold(block.to_visits(part), 0) @ found.flatten(2).mT
        return (block.to_slots(found[:, :, None]) * part[:, None]).sum((3, 4)).mT

    residuals = team.map(whiten, context.blocks, state.locals, context.cell_curves(state))
    directions = context.random.normal(*shared.loadings.shape[:2], count)
    for _ in range(POWER_STEPS):
        product = team.total(lambda n, old=directions: power_step(n, old), range(len(residuals)))
        directions = torch.linalg.qr(product.cpu()).Q.to(product.device)
    deviation = (product.norm(dim=1, keepdim=True) / context.visit_coverage.observations).sqrt().clamp_min(1e-6)
    locals_ = []
    for block, local, part in zip(context.blocks, state.locals, residuals, strict=True):
        seeds = scores(block, part, directions / deviation)
        locals_.append(local._replace(factors=torch.cat([local.factors[:, :-count], seeds], 1)))

    def restart(field: Saved, old: Tensor, new: Tensor) -> Tensor:
        return torch.cat([old[:, :-count], new], 1) if field.axes.startswith("factor") else old

    blank = factors.start_process(context, len(directions), count, 0.7)
    process = tree_map(restart, factors.Factors.shared["factors"], shared.factors, blank)
    centre, variance = (part.clone() for part in shared.loading_population)
    centre[..., -count:], variance[..., -count:] = 0, SEEDED_VARIANCE
    shared = shared._replace(factors=process, loading_population=Population(centre, variance))
    return State(shared, tuple(locals_))
