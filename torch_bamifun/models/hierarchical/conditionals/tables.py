"""Tables of feature by node, on which subjects have scores: their prior, and the moves that draw them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....kernels.operands import Path
from ....kernels.reference import tridiagonal
from ....kernels.reference.gaussian import add_diagonal, cholesky, draw_gaussian, solve_lower, solve_upper
from ....kernels.reference.sums import sum_into
from ....kernels.reference.trades import innovations
from ....numerics.random import Random


class Law(NamedTuple):
    """A table is weights times a few courses, plus an autoregression for each feature.

    A course is an autoregression too, with the same link and innovations of variance one.
    """

    variance: Tensor  # (chain, table, feature)
    link: Tensor  # (chain, table)
    weights: Tensor  # (chain, table, feature, course)

    def whitened(self) -> tuple[Tensor, Tensor, Tensor]:
        """Inverse deviations; the weights times them; and the root of the courses' precision, given a table."""
        unit = self.variance.double().rsqrt()[..., None]
        weights, own = self.weights * unit, 1 - self.link.double().square()
        return unit, weights, cholesky(add_diagonal(weights.mT @ weights, own[..., None]))


class Evidence(NamedTuple):
    """The likelihood of a change in the tables, which is (chain, table, node, feature)."""

    gram: Tensor  # (chain, table, table, node, feature)
    pull: Tensor

    def after(self, change: Tensor) -> "Evidence":
        return self._replace(pull=self.pull - (self.gram * change[:, None]).sum(2))


class Equations(NamedTuple):
    """A normal distribution whose precision is tridiagonal in the nodes."""

    diagonal: Tensor  # (chain, node, table, curve, table, curve)
    below: Tensor
    pull: Tensor  # (chain, node, table, curve)


def prior_precision(link: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Of a first-order autoregression of variance one, as `tridiagonal` takes it: (*link.shape, node, 1)."""
    inner, link = tridiagonal.previous(link.new_ones(nodes, 1)), link[..., None, None]
    weight = 1 / (1 - link.square() * inner)
    return weight + tridiagonal.following(weight * link.square()), -weight * link * inner


def squares(values: Tensor, links: Tensor) -> Tensor:
    """The quadratic form of that precision, from (..., node), for each link."""
    late, early = values[..., 1:], values[..., :-1]
    first, own, cross, before = (
        part.sum(-1, keepdim=True) for part in (values[..., :1].square(), late.square(), late * early, early.square())
    )
    return first + (own - 2 * links * cross + links.square() * before) / (1 - links.square())


def at_nodes(values: Tensor, node: Tensor, nodes: int) -> Tensor:
    """Sums (..., visit, subject) into (..., node, subject)."""
    return sum_into(values, node, nodes, -2)


def _separate(link: Tensor, precision: Tensor, pull: Tensor) -> Equations:
    """For independent tables: (chain, table, curve, curve) and (chain, table, node, curve) at a single node."""
    diagonal, below = prior_precision(link.double(), pull.shape[2])
    pairs = torch.einsum("kcrn,crfg->kcnfgr", torch.stack([diagonal, below])[..., 0], precision)
    pull = tridiagonal.times(diagonal, below, pull).transpose(1, 2)
    diagonal, below = pairs.diag_embed().permute(0, 1, 2, 5, 3, 6, 4)
    return Equations(diagonal, below, pull)


def _draw(first: Equations, second: Equations, random: Random) -> Tensor:
    """From their product: (chain, table, curve, node)."""
    diagonal, below, pull = (own.transpose(0, 1) for own in map(torch.add, first, second))
    diagonal, below, column = (
        diagonal.flatten(4).flatten(2, 3),
        below.flatten(4).flatten(2, 3),
        pull.flatten(2)[..., None],
    )
    found = tridiagonal.solve_blocks(diagonal, below, column, random.normal(*column.shape).double())
    return found.view(pull.shape).movedim(0, -1).to(random.dtype)


def change_features(data: Evidence, apart: Tensor, law: Law, random: Random) -> Tensor:
    """The courses stay. Each table moves in turn, and the earlier ones make up for what their scores share with its.

    That is found for each feature: where an unusual subject lacks one, tables that only it tells apart must trade.
    """
    diagonal, below = (own / law.variance[:, :, None] for own in prior_precision(law.link, apart.shape[-1]))
    root = cholesky(add_diagonal(data.gram.mean(3).movedim(-1, 1), diagonal.mean(2).mT).double())
    directions = solve_lower(root, root.diagonal(dim1=2, dim2=3).diag_embed()).to(apart)
    pull, noise = data.pull - tridiagonal.times(diagonal, below, apart.mT), random.normal(*data.pull.shape)
    change = torch.zeros_like(pull)
    directions = directions.permute(2, 0, 3, 1)[:, :, :, None].contiguous()  # each is (chain, table, 1, feature)
    for n, direction in enumerate(directions):
        gram, square = (direction[:, : n + 1, None] * data.gram[:, : n + 1]).sum(1), direction.square()
        own = (direction * gram + square * diagonal).sum(1), (square * below).sum(1), (direction * pull).sum(1)
        moved = tridiagonal.draw(*own, noise[:, n])[:, None]
        pull = pull - gram * moved - direction * tridiagonal.times(diagonal, below, moved)
        change = change + direction * moved
    return change


def change_courses(data: Evidence, courses: Tensor, law: Law, random: Random) -> Tensor:
    """The tables follow. Where their features add little to the courses, a draw given the tables would hardly move."""
    weights, unlinked = law.weights, (1 - law.link.double().square())[..., None, None]
    pairs = weights[:, :, None, :, :, None] * weights[:, None, :, :, None, :]
    gram = (data.gram @ pairs.flatten(4)).unflatten(4, pairs.shape[4:]).permute(0, 3, 1, 4, 2, 5).double()
    prior = _separate(law.link, unlinked * torch.eye(courses.shape[2]).to(gram), -unlinked * courses.mT)
    return _draw(prior, Equations(gram, torch.zeros_like(gram), (data.pull @ weights).transpose(1, 2)), random)


def change_weights(data: Evidence, courses: Tensor, law: Law, spread: Tensor, random: Random) -> Tensor:
    """Likewise. `spread` is their prior variance, (chain, table, 1, course)."""
    pairs = courses[:, :, None, :, None] * courses[:, None, :, None]
    gram = (pairs.flatten(3, 4) @ data.gram).unflatten(3, pairs.shape[3:5]).permute(0, 5, 1, 3, 2, 4).double()
    precision = add_diagonal(gram.flatten(4).flatten(2, 3), spread.reciprocal().flatten(1)[:, None])
    pull = ((courses @ data.pull).mT - law.weights / spread).transpose(1, 2)
    found = draw_gaussian(precision, pull.flatten(2).double(), random.normal(*precision.shape[:3]).double())
    return found.view(pull.shape).transpose(1, 2).to(courses.dtype)


def draw_courses(tables: Tensor, law: Law, random: Random) -> Tensor:
    """(chain, table, course, node), given the tables, which are (chain, table, feature, node)."""
    (unit, weights, root), nodes = law.whitened(), tables.shape[-1]
    noise = random.normal(*law.link.shape, nodes, weights.shape[-1]).double()
    noise = tridiagonal.draw(*prior_precision(law.link.double(), nodes), torch.zeros_like(noise), noise)
    return solve_upper(root, solve_lower(root, weights.mT @ (tables * unit)) + noise.mT).to(tables.dtype)


def draw_weights(tables: Tensor, courses: Tensor, law: Law, spread: Tensor, random: Random) -> Tensor:
    courses, variance = courses.double(), law.variance.double()[..., None]
    pulled = tridiagonal.times(*prior_precision(law.link.double(), tables.shape[-1]), courses.mT)
    precision = add_diagonal((courses @ pulled)[:, :, None] / variance[..., None], spread.reciprocal())
    noise = random.normal(*law.weights.shape).double()
    return draw_gaussian(precision, tables.double() @ pulled / variance, noise).to(tables.dtype)


def _products(tables: Tensor, law: Law) -> Tensor:
    """(chain, law, table, table): of the tables, under each one's prior precision with the courses integrated out."""
    (unit, weights, root), link = law.whitened(), law.link.double()[..., None, None, None]
    values = tables[:, None] * unit[:, :, None]
    values = torch.cat([values[..., :1], (values[..., 1:] - link * values[..., :-1]) / (1 - link.square()).sqrt()], -1)
    whole, shared = values.flatten(3), (solve_lower(root, weights.mT)[:, :, None] @ values).flatten(3)
    return whole @ whole.mT - shared @ shared.mT


def shear(tables: Tensor, law: Law, scores: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """Each table in turn gives up multiples of the others, whose scores make up for it, so only the priors judge.

    `scores` holds the products of the scores, the first of which is one. Gives the maps of the tables and the scores.
    """
    products, scores, count = _products(tables, law), scores.double(), tables.shape[1]
    eye, noise = torch.eye(count).to(scores), random.normal(*products.shape[:3]).double()
    of_tables = of_scores = eye
    for n in range(count):
        free = (1 - eye[0] - eye[n]).clamp_min(0)
        held, own = of_tables @ products[:, n] @ of_tables.mT, of_scores.mT @ scores @ of_scores
        precision = add_diagonal(held * free * free[:, None], own[:, n, n, None])
        step = (draw_gaussian(precision, held[:, n] - own[:, n], noise[:, n]) * free)[:, None] * eye[n, :, None]
        of_tables, of_scores = (eye - step) @ of_tables, of_scores @ (eye + step)
    return of_tables.to(tables.dtype), of_scores.to(tables.dtype)


def of_paths(path: Path, node: Tensor, nodes: int, scores: Tensor) -> Equations:
    """For tables that are added to the paths. Their noise is an auxiliary, which parts visits at distant nodes."""
    found, now, before = innovations(Path(*(own.double() for own in path)))
    is_far, scores = (node - tridiagonal.previous(node)) != 1, scores.double()
    apart = path.noise * is_far
    diagonal = now.square() * (1 + is_far) + tridiagonal.following(before.square() * (1 + is_far))
    pull = -now * (found - apart) - tridiagonal.following(before * (found + apart))
    sums = at_nodes(torch.stack([diagonal, now * before * ~is_far, pull]), node, nodes)
    pairs = torch.einsum("kcfni,cirs->kcnrsf", sums[:2], scores[..., None] * scores[..., None, :])
    diagonal, below = pairs.diag_embed().transpose(-3, -2)
    return Equations(diagonal, below, torch.einsum("cfni,cir->cnrf", sums[2], scores))


def trade(paths: Equations, tables: Tensor, law: Law, loadings: Tensor, random: Random) -> Tensor:
    """Tables of the factors, which are taken from `tables` through the loadings. The courses are integrated out."""
    unit, weights, root = law.whitened()
    loadings = loadings[:, None] * unit
    left = loadings - weights @ solve_upper(root, solve_lower(root, weights.mT @ loadings))
    return _draw(paths, _separate(law.link, loadings.mT @ left, (tables * unit).mT @ left), random)
