"""The passes of `reference.curves`, as one launch each. A program takes one chain and feature, and some subjects.

An operand that chains or features can share comes with its two strides, named as it is and then c and j.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..operands import LEAST_EXPONENT, Coefficients, Covariance, Law, Panel, Terms
from ..reference.curves import as_columns
from ..reference.loops import REFERENCES
from .current import made_current

LANES, MOST_COLUMNS = 128, 96
LEAST = tl.constexpr(LEAST_EXPONENT)
_NAMES = "values", "visit", "gap", "mask", "weight", "scale", "table", "weights"
SIZES = ["features", "slots", "subjects", "visits", "size", "start", "stop", *(n + a for n in _NAMES for a in "cj")]
program = triton.jit(do_not_specialize=SIZES)


@triton.jit
def _task(features, slots, subjects, LANES: tl.constexpr):
    """The chain, the feature, their number together, the subjects, which of those exist, and their first cells."""
    number, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(subjects, LANES)
    curve, i = number // tiles, number % tiles * LANES + tl.arange(0, LANES)
    return curve // features, curve % features, curve, i, i < subjects, curve * slots * subjects + i


@triton.jit
def _place(visit, s, subjects, on, PACKED: tl.constexpr):
    """Of a slot's visit, in a table by visit and subject."""
    return (tl.load(visit + s * subjects, on, 0) if PACKED else s) * subjects


@triton.jit
def _deviation(profile, size, basis, step, bound, unit, on):
    """The inverse of S, and the squashed profile. `basis` points to the constant function at the slot's visit."""
    total, n = 0 * unit, 0
    while n < size:
        total += tl.load(profile + n) * tl.load(basis + (n + 1) * step, on, 0.0)
        n += 1
    squashed = 1 / (1 + tl.exp(-2 * total / bound))
    return tl.exp((0.5 - squashed) * bound) / tl.sqrt(unit), squashed


@triton.jit
def _filter(gap, weight, variance, share, length):
    """The link, one minus the gain, one over the innovation's variance, and the state's variance after the slot."""
    link = tl.exp2(tl.maximum(-1.4426950408889634 * gap / length, LEAST))
    predicted = tl.maximum((1 - share) * (1 - link * link), 0.0) + link * link * variance
    kept = 1 / (1 + weight / share * predicted)
    return link, kept, weight / share * kept, predicted * kept


@program
def _build(
    inverses, links, kepts, roots, pulls, spreads, gap, gapc, gapj, weight, weightc, weightj, shares, lengths, levels,
    visit, visitc, visitj, scale, scalec, scalej, basis, variances, profiles, bounds, visits, size,
    features, slots, subjects, PACKED: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    c, j, curve, i, on, at = _task(features, slots, subjects, LANES)
    unit = tl.load(variances + curve) * tl.load(scale + c * scalec + j * scalej + i, on, 1.0)
    share, length, bound = tl.load(shares + curve), tl.load(lengths + curve), tl.load(bounds + c)
    variance, mean, information, later, s = 0 * unit, 0 * unit, 0 * unit, 0 * unit, 0
    while s < slots:
        place, cell = _place(visit + j * visitj + i, s, subjects, on, PACKED), s * subjects
        inverse, _ = _deviation(profiles + curve * size, size, basis + place + i, visits * subjects, bound, unit, on)
        own = tl.load(weight + c * weightc + j * weightj + cell + i, on, 0.0)
        link, kept, own, variance = _filter(tl.load(gap + j * gapj + cell + i, on, 0.0), own, variance, share, length)
        error = inverse - link * mean
        mean, information = inverse - kept * error, information + own * error * error
        tl.store(inverses + at + cell, inverse, on)
        tl.store(links + at + cell, link, on)
        tl.store(kepts + at + cell, kept, on)
        tl.store(roots + at + cell, tl.sqrt(own), on)
        tl.store(pulls + at + cell, own * error, on)
        s += 1
    tl.store(spreads + curve * subjects + i, 1 / (information + 1 / tl.load(levels + curve)), on)
    tl.debug_barrier()
    while s > 0:
        s -= 1
        here = at + s * subjects
        weighted, kept = tl.load(pulls + here, on, 0.0), tl.load(kepts + here, on, 1.0)
        tl.store(pulls + here, (weighted - (1 - kept) * later) * tl.load(inverses + here, on, 0.0), on)
        later = tl.load(links + here, on, 0.0) * (weighted + kept * later)


@program
def _correlation(
    rises, squares, roots, values, valuesc, valuesj, gap, gapc, gapj, weight, weightc, weightj, shares, lengths,
    visit, visitc, visitj, scale, scalec, scalej, basis, variances, profiles, bounds, visits, size,
    features, slots, subjects, PACKED: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    c, j, curve, i, on, at = _task(features, slots, subjects, LANES)
    unit = tl.load(variances + curve) * tl.load(scale + c * scalec + j * scalej + i, on, 1.0)
    share, length, bound = tl.load(shares + curve), tl.load(lengths + curve), tl.load(bounds + c)
    variance, mean, rise, total, s = 0 * unit, 0 * unit, 0 * unit, 0 * unit, 0
    while s < slots:
        place, cell = _place(visit + j * visitj + i, s, subjects, on, PACKED), s * subjects
        inverse, _ = _deviation(profiles + curve * size, size, basis + place + i, visits * subjects, bound, unit, on)
        own = tl.load(weight + c * weightc + j * weightj + cell + i, on, 0.0)
        link, kept, own, variance = _filter(tl.load(gap + j * gapj + cell + i, on, 0.0), own, variance, share, length)
        standard = tl.load(values + c * valuesc + j * valuesj + cell + i, on, 0.0) * inverse
        error, root = standard - link * mean, tl.load(roots + at + cell, on, 0.0)
        mean, total = standard - kept * error, total + own * error * error
        rise += tl.log(tl.where(own > 0, root * root, 1.0) / tl.where(own > 0, own, 1.0))
        s += 1
    tl.store(rises + curve * subjects + i, rise, on)
    tl.store(squares + curve * subjects + i, total, on)


@program
def _profile(
    sums, squares, slopes, squasheds, links, kepts, roots, values, valuesc, valuesj, mask, maskc, maskj,
    visit, visitc, visitj, scale, scalec, scalej, basis, variances, profiles, bounds, visits, size,
    features, slots, subjects, PACKED: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    c, j, curve, i, on, at = _task(features, slots, subjects, LANES)
    unit = tl.load(variances + curve) * tl.load(scale + c * scalec + j * scalej + i, on, 1.0)
    bound, values, visit = tl.load(bounds + c), values + c * valuesc + j * valuesj + i, visit + j * visitj + i
    mean, later, total, logs, s, step = 0 * unit, 0 * unit, 0 * unit, 0 * unit, 0, visits * subjects
    while s < slots:
        place, here = _place(visit, s, subjects, on, PACKED), at + s * subjects
        inverse, squashed = _deviation(profiles + curve * size, size, basis + place + i, step, bound, unit, on)
        standard, root = tl.load(values + s * subjects, on, 0.0) * inverse, tl.load(roots + here, on, 0.0)
        error = standard - tl.load(links + here, on, 0.0) * mean
        mean, total = standard - tl.load(kepts + here, on, 1.0) * error, total + root * root * error * error
        tl.store(slopes + here, root * root * error, on)
        tl.store(squasheds + here, squashed, on)
        s += 1
    tl.debug_barrier()
    while s > 0:
        s -= 1
        cell = s * subjects
        weighted, kept = tl.load(slopes + at + cell, on, 0.0), tl.load(kepts + at + cell, on, 1.0)
        own, seen = tl.load(squasheds + at + cell, on, 0.5), tl.load(mask + j * maskj + cell + i, on, 0.0)
        scaled = tl.load(values + cell, on, 0.0) * tl.exp((0.5 - own) * bound) / tl.sqrt(unit)
        tl.store(slopes + at + cell, 2 * ((weighted - (1 - kept) * later) * scaled - seen) * own * (1 - own), on)
        later, logs = tl.load(links + at + cell, on, 0.0) * (weighted + kept * later), logs + own * seen
    tl.store(squares + curve * subjects + i, total, on)
    sums, n = sums + tl.program_id(0).to(tl.int64) * (size + 1), 0
    tl.store(sums, tl.sum(-0.5 * total - bound * logs))
    tl.debug_barrier()
    while n < size:
        n += 1
        slope, slot = 0 * unit, 0
        while slot < slots:
            function = tl.load(basis + n * step + _place(visit, slot, subjects, on, PACKED) + i, on, 0.0)
            slope += function * tl.load(slopes + at + slot * subjects, on, 0.0)
            slot += 1
        tl.store(sums + n, tl.sum(slope))


@program
def _split(
    whites, precisions, inverses, links, kepts, roots, values, valuesc, valuesj, noise, shares,
    features, slots, subjects, DRAWS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Between the two passes, the results hold the filter's means and variances."""
    c, j, curve, i, on, at = _task(features, slots, subjects, LANES)
    share, values = tl.load(shares + curve), values + c * valuesc + j * valuesj + i
    mean, s = tl.zeros([LANES], whites.dtype.element_ty), 0
    variance, rough, free, carried = mean, mean, mean + 1, mean
    while s < slots:
        here = at + s * subjects
        link, kept = tl.load(links + here, on, 0.0), tl.load(kepts + here, on, 1.0)
        standard = tl.load(values + s * subjects, on, 0.0) * tl.load(inverses + here, on, 1.0)
        mean = standard - kept * (standard - link * mean)
        variance = (tl.maximum((1 - share) * (1 - link * link), 0.0) + link * link * variance) * kept
        tl.store(whites + here, mean, on)
        tl.store(precisions + here, variance, on)
        s += 1
    tl.debug_barrier()
    while s > 0:
        s -= 1
        here = at + s * subjects
        inverse, link = tl.load(inverses + here, on, 1.0), tl.load(links + here, on, 0.0)
        rough = tl.load(whites + here, on, 0.0) * free + carried * rough
        if DRAWS:
            rough += tl.load(noise + here, on, 0.0) * tl.sqrt(variance * free)
        tl.store(whites + here, tl.load(values + s * subjects, on, 0.0) - rough / inverse, on)
        tl.store(precisions + here, tl.where(tl.load(roots + here, on, 0.0) > 0, inverse * inverse / share, 0.0), on)
        variance = tl.load(precisions + here - subjects, on & (s > 0), 0.0)
        fresh = tl.maximum((1 - share) * (1 - link * link), 0.0)
        free, carried = fresh / (fresh + link * link * variance), variance * link / (fresh + link * link * variance)


@program
def _residual(
    out, values, valuesc, valuesj, visit, visitc, visitj, table, tablec, tablej, weights, weightsc, weightsj,
    coefficients, visits, size, start, stop, features, slots, subjects, PACKED: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    c, j, curve, i, on, at = _task(features, slots, subjects, LANES)
    s, weights = 0, weights + c * weightsc + j * weightsj + i
    while s < slots:
        own = table + c * tablec + _place(visit + j * visitj + i, s, subjects, on, PACKED) + i
        found, n = tl.load(values + c * valuesc + j * valuesj + s * subjects + i, on, 0.0), 0
        while n < size:
            weight = tl.load(weights + (n - start) * subjects, on & (n >= start) & (n < stop), 1.0)
            found -= tl.load(coefficients + curve * size + n) * weight * tl.load(own, on, 0.0)
            own, n = own + visits * subjects, n + 1
        tl.store(out + at + s * subjects, found, on)
        s += 1


def _shared(operand: Tensor | None, shape: tuple[int, ...], like: Tensor) -> tuple[Any, ...]:
    """With its strides along the chains and the features."""
    if operand is None:
        return like, 0, 0
    operand = operand[(None,) * (len(shape) - operand.ndim)]
    operand = operand.expand(*operand.shape[:2], *shape[2:]).contiguous().expand(shape)
    return operand, *operand.stride()[:2]


def _launch(kernel: Any, shape: tuple[int, ...], *arguments: Any, **constants: bool) -> None:
    if shape[0] * shape[1] * shape[3]:
        with made_current(arguments[0].device):
            kernel[(shape[0] * shape[1] * -(-shape[3] // LANES),)](*arguments, *shape[1:], **constants, LANES=LANES)


def _whole(shape: tuple[int, ...], *operands: Tensor) -> list[Tensor]:
    return [own.expand(shape).contiguous() for own in operands]


def _along_profile(kernel: Any, panel: Panel, law: Law, *arguments: Any) -> None:
    shape, like = _cells(panel, law), law.variance
    shared = *_shared(panel.visit, shape, like), *_shared(law.scale, (*shape[:2], shape[3]), like)
    own = (part.contiguous() for part in (panel.basis, law.variance, law.profile, law.bound.expand(shape[0])))
    sizes = panel.basis.shape[1], law.profile.shape[-1]
    _launch(kernel, shape, *arguments, *shared, *own, *sizes, PACKED=panel.visit is not None)


def _cells(panel: Panel, law: Law) -> tuple[int, ...]:
    return (*law.variance.shape, *panel.gap.shape[1:])


def _correlation_of(panel: Panel, law: Law) -> list[Any]:
    shape = _cells(panel, law)
    shared = (part for own in (panel.gap, law.weight) for part in _shared(own, shape, own))
    return [*shared, *_whole(shape[:2], law.share, law.length)]


def build_covariance(panel: Panel, law: Law) -> Covariance:
    shape = _cells(panel, law)
    found = *(law.variance.new_empty(shape) for _ in range(5)), law.variance.new_empty(*shape[:2], shape[3])
    _along_profile(_build, panel, law, *found, *_correlation_of(panel, law), *_whole(shape[:2], law.level_variance))
    return Covariance._make([*found, law.level_variance])


def correlation_likelihood(panel: Panel, law: Law, covariance: Covariance, values: Tensor) -> tuple[Tensor, Tensor]:
    shape, (rise, squares) = _cells(panel, law), values.new_empty(2, *covariance.level_spread.shape)
    given = *_whole(shape, covariance.root), *_shared(values, shape, values), *_correlation_of(panel, law)
    _along_profile(_correlation, panel, law, rise, squares, *given)
    return rise, squares


def profile_likelihood(panel: Panel, law: Law, covariance: Covariance, values: Tensor) -> tuple[Tensor, Tensor]:
    shape, squares = _cells(panel, law), values.new_empty(covariance.level_spread.shape)
    sums = values.new_empty(*shape[:2], -(-shape[3] // LANES), 1 + law.profile.shape[-1])
    given = *_whole(shape, *covariance[1:4]), *_shared(values, shape, values), *_shared(panel.mask, shape, values)
    _along_profile(_profile, panel, law, sums, squares, *values.new_empty(2, *shape), *given)
    return sums.sum(2), squares


def split_noise(law: Law, covariance: Covariance, values: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    shape = covariance.pull.shape
    white, precision = values.new_empty(shape), values.new_empty(shape)
    given = *_whole(shape, *covariance[:4]), *_shared(values, shape, values)
    others = *_whole(shape, white if noise is None else noise), *_whole(shape[:2], law.share)
    _launch(_split, shape, white, precision, *given, *others, DRAWS=noise is not None)
    return white, precision


def residual(panel: Panel, values: Tensor, terms: Terms, coefficients: Coefficients) -> Tensor:
    named = dict(zip(("covariates", "functions", "factors"), coefficients, strict=True))
    used = {name: own for name, own in named.items() if own is not None and getattr(terms, name) is not None}
    if not 0 < (size := sum(own.shape[2:].numel() for own in used.values())) <= MOST_COLUMNS:
        return REFERENCES["residual"](panel, values, terms, coefficients)
    functions = used["covariates"].shape[3] if "covariates" in used else 0
    unused: Any = dict.fromkeys(named.keys() - used.keys())
    _, visit, table, weights, start = as_columns(panel, values, terms._replace(**unused), functions)
    chains, count = max(map(len, (values, table, *used.values()))), 0 if weights is None else weights.shape[2]
    joined = torch.cat([own.flatten(2).expand(chains, -1, -1) for own in used.values()], 2)
    out = values.new_empty(shape := (*joined.shape[:2], *values.shape[2:]))
    given = *_shared(values, shape, out), *_shared(visit, shape, out), *_shared(table, (chains, *table.shape[1:]), out)
    given += _shared(weights if count else None, (*shape[:2], count, shape[3]), out)
    _launch(_residual, shape, out, *given, joined, table.shape[3], size, start, start + count, PACKED=visit is not None)
    return out
