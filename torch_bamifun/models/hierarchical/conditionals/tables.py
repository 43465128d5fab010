"""Tables of curve by node, on which subjects have scores: their prior, and their move against the visit factors."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....kernels.operands import Path
from ....kernels.reference import tridiagonal
from ....kernels.reference.gaussian import add_diagonal, cholesky, draw_gaussian, solve_lower, solve_upper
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


class Equations(NamedTuple):
    """A tridiagonal precision of matrices, and the energy's gradient, to which noise of that covariance is added."""

    diagonal: Tensor  # (chain, node, table, curve, table, curve)
    below: Tensor
    gradient: Tensor  # (chain, node, table, curve)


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


def draw_courses(tables: Tensor, law: Law, random: Random) -> Tensor:
    """(chain, table, course, node), from (chain, table, feature, node)."""
    (unit, weights, root), nodes = law.whitened(), tables.shape[-1]
    noise = random.normal(*law.link.shape, nodes, weights.shape[-1]).double()
    noise = tridiagonal.draw(*prior_precision(law.link.double(), nodes), torch.zeros_like(noise), noise)
    return solve_upper(root, solve_lower(root, weights.mT @ (tables * unit)) + noise.mT).to(tables.dtype)


def draw_weights(tables: Tensor, courses: Tensor, law: Law, spread: Tensor, random: Random) -> Tensor:
    """`spread` is their prior variance, (chain, table, 1, course)."""
    courses, variance = courses.double(), law.variance.double()[..., None]
    pulled = tridiagonal.times(*prior_precision(law.link.double(), tables.shape[-1]), courses.mT)
    precision = add_diagonal((courses @ pulled)[:, :, None] / variance[..., None], spread.reciprocal())
    noise = random.normal(*law.weights.shape).double()
    return draw_gaussian(precision, tables.double() @ pulled / variance, noise).to(tables.dtype)


def at_nodes(values: Tensor, node: Tensor, nodes: int) -> Tensor:
    """Sums (..., visit, subject) into (..., node, subject)."""
    return values.new_zeros(*values.shape[:-2], nodes, values.shape[-1]).scatter_add_(
        -2, node.expand_as(values), values
    )


def of_paths(path: Path, more_noise: Tensor, node: Tensor, nodes: int, scores: Tensor) -> Equations:
    """For tables that are added to the paths. An auxiliary normal parts visits that are not at next nodes."""
    found, now, before = innovations(Path(*(own.double() for own in path)))
    found, scores = found - path.noise, scores.double()
    is_far = (node - tridiagonal.previous(node)) != 1
    apart = 2**0.5 * more_noise * is_far
    diagonal = now.square() * (1 + is_far) + tridiagonal.following(before.square() * (1 + is_far))
    gradient = now * (found - apart) + tridiagonal.following(before * (found + apart))
    sums = at_nodes(torch.stack([diagonal, now * before * ~is_far, gradient]), node, nodes)
    pairs = torch.einsum("kcfni,cirs->kcnrsf", sums[:2], scores[..., None] * scores[..., None, :])
    diagonal, below = pairs.diag_embed().transpose(-3, -2)
    return Equations(diagonal, below, torch.einsum("cfni,cir->cnrf", sums[2], scores))


def of_prior(tables: Tensor, law: Law, loadings: Tensor, random: Random) -> Equations:
    """For tables of the factors that are taken, through the loadings, from `tables`. The courses are integrated out."""
    (unit, shared, root), nodes, link = law.whitened(), tables.shape[-1], law.link.double()
    # A ridge regression of the loadings on the weights: its residuals and its penalty together whiten them.
    fitted = solve_upper(root, solve_lower(root, shared.mT @ (loadings := loadings[:, None] * unit)))
    left, unlinked = loadings - shared @ fitted, (1 - link.square())[..., None, None]
    weights, (diagonal, below) = torch.cat([left, fitted * unlinked.sqrt()], 2), prior_precision(link, nodes)
    own = random.normal(*link.shape, nodes, weights.shape[2]).double() @ weights
    own = own * (1 - link[..., None, None].square() * tridiagonal.previous(link.new_ones(nodes, 1))).rsqrt()
    gradient = own - link[..., None, None] * tridiagonal.following(own)
    gradient = gradient - tridiagonal.times(diagonal, below, (tables * unit).mT @ left)
    pairs = torch.einsum("kcrn,crfg->kcnfgr", torch.stack([diagonal, below])[..., 0], weights.mT @ weights)
    diagonal, below = pairs.diag_embed().permute(0, 1, 2, 5, 3, 6, 4)
    return Equations(diagonal, below, gradient.transpose(1, 2))


def draw(*parts: Equations) -> Tensor:
    """(chain, table, curve, node)."""
    diagonal, below, gradient = (torch.stack(own).sum(0).transpose(0, 1) for own in zip(*parts, strict=True))
    diagonal, below = (own.flatten(4).flatten(2, 3) for own in (diagonal, below))
    return (
        tridiagonal.solve_blocks(diagonal, below, -gradient.flatten(2)[..., None]).view(gradient.shape).movedim(0, -1)
    )
