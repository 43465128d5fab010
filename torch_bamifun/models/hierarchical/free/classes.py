"""A short panel as a mixture of multivariate regressions, each with an unstructured covariance.

    x_i | class k ~ t(B_k' z_i, Sigma_k),    P(class k | s_i) proportional to w_k p_k(s_i)

z holds the covariates s and their products. B_k = B + D_k, where D_k is matrix normal about zero. Sigma_k is inverse
Wishart about the covariance S of the other terms, narrowed along its first principal axis. The shrinkages, and each
class's narrowing, are learned.
"""

import itertools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .... import kernels
from ....numerics import trees
from ....numerics.gaussian import Gaussian, add_diagonal, cholesky, solve_lower, solve_upper
from ....numerics.layouts import Saved
from ....numerics.random import Random
from ...blocks import Design
from ..state import layout
from .law import Completed, Conditional, FreeLaw, Reference, Table, of_class, wishart_root

CLASSES = 5
MOST_CELLS, FEWEST_SUBJECTS, SUBJECTS_A_CELL, FEWEST_SEEN = 40, 40, 3, 8  # the last, in each cell
MOST_WORK = 4e7  # multiplications in a sweep of one chain
MOST_COVARIATES, MOST_COEFFICIENTS = 6, 400
# Equally likely: a covariance's prior is worth so many subjects, plus the cells.
WEIGHTS = (5.0, 20.0, 100.0)
# Of inverse gammas of shape one: for the variance of a class's mean, of its slopes, and of a product's effect.
MEAN_SCALE, SLOPE_SCALE, PRODUCT_SCALE = 5.0, 0.05, 0.5
GATE_WORTH, GATE_VARIANCE = 0.5, (2.0, 1.0)  # a normal-inverse-gamma prior of a covariate in a class
CONCENTRATION = 1.0
WIDTHS = (0.04, 0.12, 0.35, 1.0)  # equally likely: a class's share of the variance along the first principal axis


class Mixture(NamedTuple):
    coefficients: Tensor  # B_k
    covariance: Tensor  # Sigma_k
    weights: Tensor
    gates: Tensor  # the means and the variances of s in each class
    df: Tensor


class Shrinkage(NamedTuple):
    centre: Tensor  # (chain, column, cell): B
    spread: Tensor  # (chain, column): the variance of D_k, in units of Sigma_k
    variance: Tensor  # (chain, column): of B, in units of S


def _products(roles: tuple[str, ...], cells: int) -> tuple[list[int], list[tuple[int, int]]]:
    """The constant and some covariates, groups first; and the pairs of them whose products fit in."""
    fixed = [n for role in ("indicator", "number") for n, own in enumerate(roles, 1) if own == role]
    room = MOST_COEFFICIENTS // cells
    own = [0, *fixed[: min(MOST_COVARIATES, room - 1)]]
    pairs = itertools.combinations_with_replacement(own[1:], 2)
    return own, [(a, b) for a, b in pairs if a != b or roles[a - 1] == "number"][: room - len(own)]


def _columns(table: Table) -> tuple[Tensor, int]:
    """z, as (draw, subject, column); and how many of its columns are s."""
    (own, pairs), covariates = _products(table.roles, table.seen.shape[1]), table.covariates
    products = [(covariates[..., a] * covariates[..., b] - float(a == b))[..., None] for a, b in pairs]
    return torch.cat([covariates[..., own], *products], -1), len(own)


def _statistics(table: Table) -> tuple[Tensor, Tensor]:
    """Of s without the constant, (draw, subject, covariate): it, with indicators as 0 and 1; and which those are."""
    own = _products(table.roles, table.seen.shape[1])[0][1:]
    values = table.covariates[..., own]
    is_flag = values.new_tensor([table.roles[n - 1] == "indicator" for n in own]) > 0
    return torch.where(is_flag, (values > 0).double(), values), is_flag


def _log_chances(mixture: Mixture, table: Table) -> Tensor:
    """(draw, class, subject), given the covariates, which within a class are independent: normal, or Bernoulli."""
    (values, is_flag), (centre, variance) = _statistics(table), mixture.gates[:, :, :, None].unbind(1)
    normal = -0.5 * ((values[:, None] - centre).square() / variance + variance.log())
    logs = torch.where(is_flag, (1 - (values[:, None] - centre).abs()).clamp_min(1e-9).log(), normal)
    return (mixture.weights.log()[..., None] + logs.sum(-1)).log_softmax(1)


def _log_determinant(root: Tensor) -> Tensor:
    return 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class _Given(Conditional):
    def __init__(self, mixture: Mixture, table: Table) -> None:
        self.covariance, self.df, self.counts = mixture.covariance, mixture.df, table.seen.sum(1).double()
        centres = mixture.coefficients.mT @ _columns(table)[0].mT[:, None]
        self.seen, self.residuals = table.seen.T.contiguous().double(), table.values.mT.contiguous()[:, None] - centres
        found = self._conditioned(self.residuals)
        self.means, self.squares = (centres + found[:, :, 2:]).mT, found[:, :, 1]
        self.logs = _log_chances(mixture, table) - found[:, :, 0] / 2

    def _conditioned(self, values: Tensor, with_variance: bool = False) -> Tensor:
        """From (draw, class, cell, subject): see `kernels.condition_cells`."""
        found = kernels.condition_cells(values.flatten(0, 1), self.seen, self.covariance.flatten(0, 1), with_variance)
        return found.unflatten(0, values.shape[:2])

    def variances(self) -> Tensor:
        return self._conditioned(self.residuals, True)[:, :, 2 + len(self.seen) :].clamp_min(0).mT

    def deviations(self, label: Tensor, random: Random) -> Tensor:
        """A draw from the prior, less its own prediction from the cells that were seen."""
        prior = cholesky(self.covariance) @ random.normal(len(label), 1, *self.seen.shape).double()
        return of_class((prior - self._conditioned(prior)[:, :, 2:]).mT, label)


def _draw_gates(table: Table, members: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """The classes' weights, and the law of the covariates in each."""
    (values, is_flag), sizes = _statistics(table), members.sum(-1, keepdim=True)
    sums, squares, worth = members @ values, members @ values.square(), sizes + GATE_WORTH
    variance = random.inverse_gamma(
        GATE_VARIANCE[0] + sizes / 2, GATE_VARIANCE[1] + (squares - sums.square() / worth) / 2
    )
    centre = sums / worth + (variance / worth).sqrt() * random.normal(*sums.shape)
    ones, zeros = (random.standard_gamma(own.clamp_min(0) + 0.5, *sums.shape) for own in (sums, sizes - sums))
    weights = random.standard_gamma(sizes[..., 0] + CONCENTRATION, *sizes.shape[:2])
    return weights / weights.sum(1, keepdim=True), torch.stack(
        [torch.where(is_flag, ones / (ones + zeros), centre), variance], 1
    )


def _class_covariances(reference: Reference) -> Tensor:
    """(width, cell, cell). Classes that are as wide as all subjects together would stay near a normal distribution."""
    covariance = reference.covariance
    assert covariance is not None
    values, vectors = torch.linalg.eigh(covariance)
    return covariance - (1 - values.new_tensor(WIDTHS)[:, None, None]) * values[-1] * vectors[:, -1:] * vectors[:, -1]


def _draw_precisions(centres: Tensor, scatter: Tensor, sizes: Tensor, random: Random) -> Tensor:
    """Each class's prior width and weight, with its precision summed out; then that."""
    cells = centres.shape[1]
    weights = centres.new_tensor(WEIGHTS).repeat(len(centres)) + cells
    prior, total = (
        weights[:, None, None] * centres.repeat_interleave(len(WEIGHTS), 0),
        weights[:, None] + sizes[:, None],
    )
    roots = cholesky(prior[:, None] + scatter[:, None])  # (chain, prior, class, cell, cell)
    before = weights / 2 * _log_determinant(cholesky(prior)) - torch.mvlgamma(weights / 2, cells)
    after = torch.mvlgamma(total / 2, cells) - total / 2 * _log_determinant(roots)
    chain, own = (torch.arange(count, device=sizes.device) for count in sizes.shape)
    chosen = chain[:, None], random.choose((before[:, None] + after).mT), own
    identity = torch.eye(cells).to(centres).expand_as(scatter)
    root = wishart_root(total[chosen], solve_upper(roots[chosen], identity), random)
    return root @ root.mT


@dataclass(frozen=True)
class Classes(FreeLaw[Mixture]):
    nodes: tuple[float, ...]  # the times of the visits

    name: ClassVar = "classes"
    has_means, trial_sweeps = True, 90
    choice = "values follow a mixture of classes with free covariances, and products of covariates"
    shared: ClassVar = layout(
        Mixture,
        Saved("classes.coefficients", "class column cell"),
        Saved("classes.covariance", "class cell cell"),
        Saved("classes.weights", "class"),
        Saved("classes.gates", "2 class gated"),
        Saved("classes.df", ""),
    )

    @classmethod
    def consider(cls, design: Design) -> Self | None:
        data, (times, node) = design.data, np.unique(design.given.time, return_inverse=True)
        cells, subjects = len(times) * data.feature_count, len(data.subjects)
        if not 1 < cells <= MOST_CELLS or subjects < max(FEWEST_SUBJECTS, SUBJECTS_A_CELL * cells):
            return None
        seen = np.zeros((subjects, len(times), data.feature_count), bool)
        seen[data.subject, node] = ~np.isnan(data.table())
        work = CLASSES * cells**2 * (subjects + cells * len(np.unique(seen, axis=0)))
        return cls(tuple(times.tolist())) if seen.sum(0).min() >= FEWEST_SEEN and work <= MOST_WORK else None

    @property
    def sentence(self) -> str:
        return (
            f"Values at the visits were then drawn from a mixture of up to {CLASSES} multivariate t regressions on the "
            "covariates and their products, whose covariances were shrunk towards that model's."
        )

    def axes(self, features: int) -> dict[str, int]:
        return {"cell": len(self.nodes) * features, "class": CLASSES}

    def times(self, design: Design) -> np.ndarray:
        return np.array(self.nodes)

    def cost(self, features: int) -> float:
        return CLASSES * (len(self.nodes) * features + 5) ** 3

    def own_columns(self, roles: tuple[str, ...], cells: int) -> list[int]:
        return _products(roles, cells)[0]

    def condition(self, parameters: Mixture, table: Table) -> Conditional:
        return _Given(parameters, table)

    def memory(self, parameters: Mixture, subjects: int) -> Tensor:
        """The values so far, NaN where there is none."""
        return parameters.df.new_full((len(parameters.df), subjects, parameters.covariance.shape[2]), torch.nan)

    def filter(
        self, parameters: Mixture, memory: Tensor, table: Table, node: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        is_now = (node[:, None] == torch.arange(len(self.nodes), device=node.device))[..., None]
        memory = memory.unflatten(2, (len(self.nodes), -1))
        memory = table.values[:, :, None].where(is_now & table.seen[:, None], memory).flatten(2)
        whole = Table(memory.nan_to_num().double(), ~memory[0].isnan(), table.covariates.double(), table.roles)
        found = _Given(trees.moved(parameters, torch.float64), whole).moments()
        mean, variance = ((own.unflatten(2, (len(self.nodes), -1)) * is_now).sum(2).to(memory) for own in found)
        return memory, mean, variance, node < len(self.nodes)

    def _prior_mean(self, table: Table, reference: Reference) -> Tensor:
        own, pairs = _products(table.roles, table.seen.shape[1])
        return torch.nn.functional.pad(reference.effects[own], (0, 0, 0, len(pairs)))

    def first_state(self, table: Table, reference: Reference, chains: int, random: Random) -> tuple[Mixture, Shrinkage]:
        """From random classes of equal size."""
        columns, centre = _columns(table)[0], self._prior_mean(table, reference)
        assert reference.covariance is not None
        common, ones = reference.covariance.repeat(chains, 1, 1), columns.new_ones(chains, columns.shape[2])
        gates = _draw_gates(table, columns.new_full((chains, CLASSES, columns.shape[1]), 1 / CLASSES), random)
        each = centre + torch.nn.functional.pad(
            random.normal(chains, CLASSES, 1, centre.shape[1]) @ cholesky(common[:, None]).mT,
            (0, 0, 0, len(centre) - 1),
        )
        mixture = Mixture(each, _class_covariances(reference)[0].repeat(chains, CLASSES, 1, 1), *gates, ones[:, 0] * 50)
        return mixture, Shrinkage(centre.repeat(chains, 1, 1), 0.1 * ones, ones)

    def update(
        self, state: tuple[Mixture, Shrinkage], table: Table, drawn: Completed, reference: Reference, random: Random
    ) -> tuple[Mixture, Shrinkage]:
        (old, shrinkage), (columns, count), prior_mean = state, _columns(table), self._prior_mean(table, reference)
        assert reference.covariance is not None
        (chains, size, cells), is_product = shrinkage.centre.shape, torch.arange(len(prior_mean)).to(old.df) >= count
        members = (drawn.label[:, None] == torch.arange(CLASSES, device=old.df.device)[:, None]).double()
        both = torch.cat([columns.expand(chains, -1, -1), drawn.values - columns @ shrinkage.centre], -1)[:, None]
        products = (both.mT.contiguous() * (members / drawn.scale[:, None])[:, :, None]) @ both

        # With each class's D summed out: the covariances, and then a change in B.
        root = cholesky(add_diagonal(products[..., :count, :count], 1 / shrinkage.spread[:, None, :count]))
        along = solve_lower(root, products[..., :count, :])
        left = products - along.mT @ along
        precision = _draw_precisions(_class_covariances(reference), left[..., size:, size:], members.sum(-1), random)
        inverse, weights = torch.cholesky_inverse(cholesky(reference.covariance)), 1 / shrinkage.variance
        gram = torch.einsum("ckab,ckxy->caxby", left[..., :size, :size], precision)
        gram = gram + torch.einsum("cab,xy->caxby", weights.diag_embed(), inverse)
        pull = (left[..., :size, size:] @ precision).sum(1) - weights[..., None] * (
            shrinkage.centre - prior_mean
        ) @ inverse
        change = Gaussian(gram.flatten(3).flatten(1, 2), pull.flatten(1)).draw(random).view(chains, size, cells)
        centre, covariance = shrinkage.centre + change, torch.cholesky_inverse(cholesky(precision))

        noise = random.normal(chains, CLASSES, count, cells) @ cholesky(covariance).mT
        apart = solve_upper(root, along[..., size:] - along[..., :size] @ change[:, None] + noise)
        squares = (apart @ precision * apart).sum((1, 3)) / 2
        scales = torch.where(torch.arange(count).to(squares) == 0, MEAN_SCALE, SLOPE_SCALE)
        spread = random.inverse_gamma(1 + CLASSES * cells / 2, scales + squares)
        variance = random.inverse_gamma(
            1 + cells / 2, PRODUCT_SCALE / max(1, size - count) + (centre @ inverse * centre).sum(-1) / 2
        )
        mixture = Mixture(
            centre[:, None] + torch.nn.functional.pad(apart, (0, 0, 0, size - count)),
            covariance,
            *_draw_gates(table, members, random),
            old.df,
        )
        return mixture, Shrinkage(centre, spread, torch.where(is_product, variance, 1))
