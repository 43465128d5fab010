"""Columns whitened by a curve's covariance, and the sums of their products.

Whitened columns are (column, chain, feature, slot, subject). A matrix of products that ends with the values holds a
regression: X' K^-1 X, with X' K^-1 y in its last row and column.
"""

from typing import Any

import torch
from torch import Tensor

from ..operands import Columns, Covariance, Panel, Terms
from . import markov
from .curves import as_columns, curve_scores
from .gaussian import add_diagonal, cholesky, draw_gaussian, solve_lower
from .loops import slot_loop
from .pieces import in_pieces, numbers


def whiten(covariance: Covariance, columns: Tensor) -> Tensor:
    """W columns, with W'W the inverse of K. It has one more slot, which holds the prior of the level."""
    level = (columns * covariance.pull).sum(-2, keepdim=True) * covariance.level_spread[:, :, None]
    errors = markov.innovations((columns - level) * covariance.inverse_deviation, covariance.decay, covariance.kept)
    return torch.cat([errors * covariance.root, level * covariance.level_variance.rsqrt()[..., None, None]], -2)


def _whitened(covariance: Covariance, columns: Columns) -> Tensor:
    values, visit, table, weights, start = columns
    shape, table = covariance.pull.shape, table.movedim(2, 0)
    if visit is not None:
        table = table.expand(-1, -1, shape[1], -1, -1).gather(3, visit.expand(*table.shape[:2], shape[1], -1, -1))
    joined = torch.cat([table.expand(-1, *shape), values.expand(1, *shape)])
    if weights is not None:
        joined[start : start + weights.shape[2]] *= weights.movedim(2, 0)[:, :, :, None]
    return whiten(covariance, joined)


@slot_loop
def products_by_feature(covariance: Covariance, columns: Columns) -> Tensor:
    """(chain, feature, column, column), summed over subjects."""
    whitened = _whitened(covariance, columns)
    return torch.einsum("pcjsi,qcjsi->cjpq", whitened, whitened)


def _crossed(whitened: Tensor, removed: int) -> Tensor:
    """C, (chain, feature, subject, removed, column): integrating out the first columns takes C'C from the products."""
    own = torch.einsum("pcjsi,qcjsi->cjipq", whitened[:removed], whitened)
    return solve_lower(cholesky(add_diagonal(own[..., :removed], 1.0)), own[..., removed:])


@slot_loop
def products_by_curve(covariance: Covariance, columns: Columns, removed: int = 0) -> Tensor:
    """(chain, feature, subject, column, column), with N(0, 1) weights on that many first columns integrated out."""
    whitened = _whitened(covariance, columns)
    found = torch.einsum("pcjsi,qcjsi->cjipq", whitened[removed:], whitened[removed:])
    return found - (cross := _crossed(whitened, removed)).mT @ cross if removed else found


@slot_loop
def products_by_subject(covariance: Covariance, columns: Columns, removed: int) -> Tensor:
    """Those of `products_by_curve`, summed over features."""
    whitened = _whitened(covariance, columns)
    found = torch.einsum("pcjsi,qcjsi->cipq", whitened[removed:], whitened[removed:])
    return found - torch.einsum("cjidp,cjidq->cipq", *[_crossed(whitened, removed)] * 2) if removed else found


def _feature_size(panel: Panel, covariance: Covariance, values: Tensor, terms: Terms, size: int) -> float:
    mean = 0 if terms.covariates is None else terms.covariates.shape[1] * size
    return numbers(
        covariance, 1 + mean + sum(own.shape[1] for own in (terms.functions, terms.factors) if own is not None)
    )


@in_pieces(_feature_size, whole=(4,), axis=None)
def feature_products(panel: Panel, covariance: Covariance, values: Tensor, terms: Terms, size: int) -> Tensor:
    """(chain, feature, column, column), summed over subjects, of the terms and the values."""
    return products_by_feature(covariance, as_columns(panel, values, terms, size))


def _subject_size(panel: Panel, covariance: Covariance, *others: Any) -> float:
    _, _, loadings, core, extra = others
    return numbers(
        covariance, 1 + loadings.shape[2] + (0 if extra is None else extra.shape[2]), loadings.shape[2] > core
    )


@in_pieces(_subject_size, whole=(4, 5), axis=1)
def subject_products(
    panel: Panel,
    covariance: Covariance,
    values: Tensor,
    functions: Tensor,
    loadings: Tensor,
    core: int,
    extra: Tensor | None,
) -> Tensor:
    """(chain, subject, column, column), summed over features, of the core's w_jr u_r(t), `extra` and the values.

    `loadings` is (chain, feature, component), and `extra` (chain, feature, column, visit, subject). The components
    after the core have N(0, 1) weights of their own in each curve, which are integrated out.
    """
    count = loadings.shape[-1] - core
    table, weights = functions[:, None, : core + count].roll(count, 2), loadings.roll(count, 2)[..., None]
    if extra is not None:
        table = torch.cat([table.expand(-1, extra.shape[1], -1, -1, -1), extra], 2)
    return products_by_subject(covariance, Columns(values, panel.visit, table, weights), count)


@in_pieces(lambda *given: numbers(given[1], 1 + given[3].shape[1], True), whole=(5,), axis=None)
def loading_products(
    panel: Panel, covariance: Covariance, values: Tensor, functions: Tensor, scores: Tensor, loadings: Tensor
) -> Tensor:
    """(chain, feature, column, column), summed over subjects, of the core's v_ir u_r(t) and the values.

    `scores` is (chain, core, subject). The deviations, which have these `loadings`, are integrated out.
    """
    core = scores.shape[1]
    table = torch.cat([functions[:, core:], functions[:, :core] * scores[:, :, None]], 1)[:, None]
    columns = Columns(values, panel.visit, table, loadings[..., None])
    return products_by_curve(covariance, columns, loadings.shape[2]).sum(2)


@in_pieces(lambda *given: numbers(given[1], 1 + given[4].shape[2], True), whole=(4,), axis=-1)
def draw_deviations(
    panel: Panel, covariance: Covariance, values: Tensor, functions: Tensor, loadings: Tensor, noise: Tensor | None
) -> Tensor:
    """Each curve's N(0, 1) weights on the columns w_jd u_d(t). They and the noise are (chain, feature, d, subject)."""
    columns = Columns(values, panel.visit, functions[:, None, : loadings.shape[2]], loadings[..., None])
    products = products_by_curve(covariance, columns)
    precision = add_diagonal(products[..., :-1, :-1], 1.0)
    return draw_gaussian(precision, products[..., -1, :-1], None if noise is None else noise.mT).mT


def _lower(size: int, device: torch.device) -> Tensor:
    """(2, pair): the rows and columns of a lower triangle, row by row."""
    return torch.tril_indices(size, size, device=device)


def _component_size(_: Panel, covariance: Covariance, *others: Any) -> float:
    chosen, size = others[-2:]
    return numbers(covariance, size + 1, True) + 2 * len(chosen) ** 2 * covariance.level_variance.numel()


@in_pieces(_component_size, whole=(4, 5, 6), axis=None)
def component_products(
    panel: Panel, covariance: Covariance, values: Tensor, terms: Terms, loadings: Tensor, chosen: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Sums over curves of c_r c_s B' K^-1 B and of c_r B' K^-1 values, for the chosen components.

    B is the first `size` functions of the basis, and c_r a curve's score or deviation times its loading. The first
    sum is (chain, pair of components, pair of functions), each a lower triangle; the second (chain, r, function).
    """
    weights = (curve_scores(terms, loadings.shape[1]) * loadings[..., None]).index_select(2, chosen)
    products = products_by_curve(covariance, Columns(values, panel.visit, panel.basis[None, None, :size]))
    (r, s), (k, m) = _lower(len(chosen), weights.device), _lower(size, weights.device)
    weights, products = weights.transpose(1, 2).flatten(2), products.flatten(1, 2)  # the curves are one axis
    # A chain at a time, since only an unbatched product shares a long sum among all of a GPU's processors.
    pairs = torch.stack([(own[r] * own[s]) @ each.flatten(1) for own, each in zip(weights, products, strict=True)])
    linear = torch.stack([own @ each[:, -1, :-1] for own, each in zip(weights, products, strict=True)])
    return pairs[..., k * (size + 1) + m], linear


def unpack_products(packed: Tensor, count: int, size: int) -> Tensor:
    """The first result of `component_products` as a full matrix: (chain, r x function, r x function)."""

    def place(length: int) -> Tensor:
        steps = torch.arange(length, device=packed.device)
        row, column = torch.maximum(steps, steps[:, None]), torch.minimum(steps, steps[:, None])
        return row * (row + 1) // 2 + column

    return packed[:, place(count)[:, None, :, None], place(size)[:, None]].flatten(3).flatten(1, 2)


def draw_visits(
    loadings: Tensor,
    white: Tensor,
    precision: Tensor,
    own_white: Tensor,
    own_precision: Tensor,
    noise: Tensor | None,
    feature: Tensor | None,
) -> Tensor:
    """A change in the factors at each visit, given the white noise of the cells and of the factors.

    `loadings` is (chain, feature, factor). The cells' white noise and its precision are (chain, feature, visit); the
    factors' own, the noise and the result are (chain, factor, visit). The visits of all subjects are one axis here.
    With `feature`, (member, visit), the cells are only those of the features that it names at each visit.
    """
    if feature is None:
        products = (loadings[..., None] * loadings[:, :, None]).flatten(2)
        gram, linear = (
            (precision.mT @ products).unflatten(2, (loadings.shape[-1], -1)),
            (precision * white).mT @ loadings,
        )
    else:
        weighted = (own := loadings[:, feature.T]) * precision.mT[..., None]
        gram, linear = weighted.mT @ own, (weighted * white.mT[..., None]).sum(2)
    linear = linear - (own_white * own_precision).mT
    return draw_gaussian(add_diagonal(gram, own_precision.mT), linear, None if noise is None else noise.mT).mT


def _path_size(cells: Covariance, values: Tensor, *others: Any) -> float:
    _, own, _, chosen, _ = others
    slots = values.shape[2]
    return (
        numbers(cells, slots + 1, True) + numbers(own, slots + 1, True) + 4 * len(values) * (len(chosen) * slots) ** 2
    )


@in_pieces(_path_size, whole=(2, 5), axis=-1)
def draw_paths(
    cells: Covariance,
    values: Tensor,
    loadings: Tensor,
    own: Covariance,
    factors: Tensor,
    chosen: Tensor,
    noise: Tensor | None,
) -> Tensor:
    """A change in the chosen factors at all of a subject's visits, with every level and rough part integrated out.

    `values` are the cells' residuals, whose slots must be the visits, and `own` is the factors' covariance. The noise
    and the result are (chain, chosen factor, visit, subject). The cost is cubic in the visits.
    """
    count, slots = len(chosen), values.shape[2]
    identity = torch.eye(slots, dtype=values.dtype, device=values.device)[None, None, :, :, None]
    data = products_by_curve(cells, Columns(values, None, identity))
    prior = products_by_curve(own, Columns(factors, None, identity)).index_select(1, chosen)
    loadings = loadings.index_select(2, chosen)
    present = (own.root[:, :1] > 0).to(values.dtype)  # (chain, 1, visit, subject)
    precision = torch.einsum("cjfg,cjist->cifsgt", loadings[..., None] * loadings[:, :, None], data)[..., :-1, :, :-1]
    diagonal = prior[..., :-1, :-1] + torch.diag_embed(1 - present.mT)  # (chain, factor, subject, visit, visit)
    precision = precision.contiguous()
    precision.diagonal(dim1=2, dim2=4).add_(diagonal.movedim(1, -1))
    linear = torch.einsum("cjf,cjis->cifs", loadings, data[..., -1, :-1]) - prior[..., -1, :-1].transpose(1, 2)
    flat = None if noise is None else noise.flatten(1, 2).mT
    change = draw_gaussian(precision.flatten(4).flatten(2, 3), linear.flatten(2), flat)
    return change.mT.unflatten(1, (count, slots)) * present
