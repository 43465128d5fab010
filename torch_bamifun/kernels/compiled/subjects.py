"""A Kalman filter over all of a subject's terms, one value at a time. A task takes chain c and some subjects.

A value loads on few states: the scores, its own feature's states and the factors'. `row` holds H for those alone.
"""

import math
from typing import Any

from torch import Tensor

from ..operands import LARGEST_SHARE, Series, System, state_count
from .elementary import LOG2_E, decay, exp
from .launch import Grid, grid, kernel
from .lone_curves import curve_gradients
from .memory import Scratch
from .simd import LANES, Vector, any_lane, at_least, filled, helper, log, routine, sqrt, where

__all__ = ["draw_subjects", "subject_gradients"]

LEVEL, ROUGH, WHITE, SQUASHED, LINK, TABLES = range(6)  # a curve's rows of `tables`, which start with the components
Layout = tuple[int, int, int, int, int]  # features, factors, components, core, and the states of one feature


@helper
def _layout(series: Series, system: System, core: int) -> Layout:
    features, count = series.values.shape[1], system.functions.shape[1]
    return features, system.processes.shape[1] - features, count, core, count - core + 2


@helper
def _state(n: int, j: int, layout: Layout) -> int:
    """Of the n-th entry of feature j's row."""
    features, _, _, core, own = layout
    return n if n < core else n + j * own if n < core + own else n + (features - 1) * own


@helper
def _rough_state(k: int, layout: Layout) -> int:
    """Of curve k. A factor's white part is the next."""
    features, _, _, core, own = layout
    return core + (k + 1) * own - 1 if k < features else core + features * own + 3 * (k - features) + 1


@helper
def _share(system: System, c: int, k: int) -> Any:
    least = system.least_share[c, k]
    return least + (LARGEST_SHARE - least) / (1 + math.exp(-system.processes[c, k, 1]))


@routine
def _tabulate(series: Series, system: System, c: int, i: slice, tables: Scratch) -> int:
    """Returns the number of visits up to the last at which any lane has a value."""
    count, visits = system.functions.shape[1], 1
    for j in range(series.values.shape[1]):
        for v in range(series.values.shape[2] - 1, visits - 1, -1):
            if any_lane(series.weight[c, j, v, i] > 0.0):
                visits = v + 1
                break
    for r in range(count):
        for v in range(visits):
            tables[r, v] = 0
        for n in range(system.functions.shape[2]):
            for v in range(visits):
                tables[r, v] += system.functions[c, r, n] * series.basis[n, v, i]
    for k in range(system.processes.shape[1]):
        at, bound, share = count + TABLES * k, system.bound[c, k], _share(system, c, k)
        size = sqrt(series.scale[c, k, i]) * math.exp(0.5 * system.processes[c, k, 0])
        level, rate = math.exp(0.5 * system.processes[c, k, 3]), -LOG2_E * math.exp(-system.processes[c, k, 2])
        for v in range(visits):
            tables[at + SQUASHED, v] = 0
        for n in range(4, system.processes.shape[2]):
            for v in range(visits):
                tables[at + SQUASHED, v] += system.processes[c, k, n] * series.basis[n - 3, v, i]
        for v in range(visits):
            squashed = 1.0 / (1.0 + exp(tables[at + SQUASHED, v] * (-2 / bound)))
            deviation = size * exp((squashed - 0.5) * bound)
            tables[at + LEVEL, v], tables[at + SQUASHED, v] = level, squashed
            tables[at + ROUGH, v], tables[at + WHITE, v] = (
                deviation * math.sqrt(1 - share),
                deviation * math.sqrt(share),
            )
            tables[at + LINK, v] = decay(series.gap[0, v, i], rate)
    return visits


@routine
def _set_row(system: System, layout: Layout, c: int, j: int, v: int, tables: Scratch, row: Scratch) -> None:
    features, factors, count, _, _ = layout
    for r in range(count):
        row[r] = system.loadings[c, j, r] * tables[r, v]
    row[count], row[count + 1] = tables[count + TABLES * j + LEVEL, v], tables[count + TABLES * j + ROUGH, v]
    for f in range(factors):
        for p in range(3):
            row[count + 2 + 3 * f + p] = (
                system.loadings[c, j, count + f] * tables[count + TABLES * (features + f) + p, v]
            )


@helper
def _noise(series: Series, c: int, j: int, v: int, i: slice, white: Vector) -> Vector:
    return white * white / at_least(series.weight[c, j, v, i], 1e-12)


@helper
def _value(series: Series, system: System, c: int, j: int, v: int, i: slice) -> Vector:
    found, count = series.values[c, j, v, i], system.functions.shape[1]
    for f in range(series.offset.shape[1]):
        found -= system.loadings[c, j, count + f] * series.offset[c, f, v, i]
    return found


@routine
def _restart(vector: Scratch, matrix: Scratch, diagonal: int) -> None:
    for p in range(vector.shape[0]):
        vector[p] = 0
        for q in range(vector.shape[0]):
            matrix[p, q] = diagonal if p == q else 0


@routine
def _fade(vector: Scratch, matrix: Scratch, p: int, link: Vector, prior: int) -> None:
    """One state's step in time, forwards with a `prior` variance of one, or backwards with zero."""
    vector[p], own = link * vector[p], link * link * (matrix[p, p] - prior) + prior
    for q in range(vector.shape[0]):
        matrix[p, q] = matrix[q, p] = link * matrix[p, q]
    matrix[p, p] = own


@routine
def _step(vector: Scratch, matrix: Scratch, layout: Layout, tables: Scratch, v: int, prior: int) -> None:
    features, factors, count, _, _ = layout
    for k in range(features + factors):
        _fade(vector, matrix, _rough_state(k, layout), tables[count + TABLES * k + LINK, v], prior)
        if k >= features:
            _fade(vector, matrix, _rough_state(k, layout) + 1, filled(vector, 0), prior)


@routine
def _add_square(vector: Scratch, matrix: Scratch, updates: Scratch, at: int, sign: int) -> None:
    """Make an update, with a sign of one, or undo it."""
    states = vector.shape[0]
    for p in range(states):
        gain = updates[at, p] * updates[at, states] * sign
        vector[p] += gain * updates[at, states + 1]
        for q in range(states):
            matrix[p, q] -= gain * updates[at, q]


@routine
def _observe(
    value: Vector, noise: Vector, weight: Vector, layout: Layout, j: int, at: int,
    row: Scratch, mean: Scratch, variance: Scratch, updates: Scratch,
) -> Vector:  # fmt: skip
    """Leaves P h, 1 / F and the innovation in that row of `updates`. Returns the log likelihood."""
    states, spread = mean.shape[0], filled(mean, 0)
    for q in range(states):
        updates[at, q] = 0
    for n in range(row.shape[0]):
        p, own = _state(n, j, layout), row[n]
        value -= own * mean[p]
        for q in range(states):
            updates[at, q] += own * variance[p, q]
    for n in range(row.shape[0]):
        spread += row[n] * updates[at, _state(n, j, layout)]
    spread = where(weight > 0.0, at_least(spread, 0.0) + noise, 1.0)
    updates[at, states], updates[at, states + 1] = where(weight > 0.0, 1.0 / spread, 0.0), value
    _add_square(mean, variance, updates, at, 1)
    return -0.5 * (log(spread) + value * value * updates[at, states])


@routine
def _pull_back(layout: Layout, j: int, at: int, row: Scratch, pull: Scratch, updates: Scratch) -> Vector:
    """Returns the value's entry of K^-1 values."""
    states = pull.shape[0]
    error = updates[at, states + 1]
    for p in range(states):
        error -= updates[at, p] * pull[p]
    error *= updates[at, states]
    for n in range(row.shape[0]):
        pull[_state(n, j, layout)] += row[n] * error
    return error


@kernel
def _draw(
    c: int, _: int, __: int, first: int, last: int,
    series: Series, system: System, core: int, start: Tensor, noise: Tensor, out: Tensor,
    tables: Scratch, row: Scratch, mean: Scratch, variance: Scratch, updates: Scratch, pulls: Scratch,
) -> None:  # fmt: skip
    layout, states, slots = _layout(series, system, core), mean.shape[0], series.values.shape[2]
    features, factors, count, _, _ = layout
    for begin in range(first, last, LANES):
        i = slice(begin, last)
        visits, zero = _tabulate(series, system, c, i, tables), filled(mean, 0)
        _restart(mean, variance, 1)
        for p in range(start.shape[1]):
            mean[p] = start[c, p, i]
        for v in range(visits):
            _step(mean, variance, layout, tables, v, 1)
            for k in range(noise.shape[1] // 2):
                link, p = tables[count + TABLES * k + LINK, v], _rough_state(k, layout)
                mean[p] += sqrt(at_least(1.0 - link * link, 0.0)) * noise[c, 2 * k, v, i]
                if k >= features:
                    mean[p + 1] += noise[c, 2 * k + 1, v, i]
            for j in range(features):
                weight = series.weight[c, j, v, i]
                if any_lane(weight > 0.0):
                    own, value = (
                        _noise(series, c, j, v, i, tables[count + TABLES * j + WHITE, v]),
                        _value(series, system, c, j, v, i),
                    )
                    value -= sqrt(own) * noise[c, 2 * j + 1, v, i] if noise.shape[0] else zero
                    _set_row(system, layout, c, j, v, tables, row)
                    _observe(value, own, weight, layout, j, v * features + j, row, mean, variance, updates)
        for p in range(states):  # it now holds the pull of later values
            mean[p] = 0
        for v in range(visits - 1, -1, -1):
            for j in range(features - 1, -1, -1):
                if any_lane(series.weight[c, j, v, i] > 0.0):
                    _set_row(system, layout, c, j, v, tables, row)
                    _pull_back(layout, j, v * features + j, row, mean, updates)
            for k in range(features + factors):
                p = _rough_state(k, layout)
                pulls[2 * k, v], mean[p] = mean[p], mean[p] * tables[count + TABLES * k + LINK, v]
                if k >= features:
                    pulls[2 * k + 1, v], mean[p + 1] = mean[p + 1], zero
        for p in range(states):
            mean[p] += start[c, p, i] if start.shape[0] else zero
            out[c, p, i] = mean[p]
        for k in range(features, features + factors):
            p, at = _rough_state(k, layout), count + TABLES * k
            rough = mean[p]
            for v in range(slots):
                path = zero
                if v < visits:
                    link, white = tables[at + LINK, v], pulls[2 * k + 1, v]
                    fresh = at_least(1.0 - link * link, 0.0)
                    rough = link * rough + fresh * pulls[2 * k, v]
                    if noise.shape[0]:
                        rough, white = rough + sqrt(fresh) * noise[c, 2 * k, v, i], white + noise[c, 2 * k + 1, v, i]
                    path = tables[at + LEVEL, v] * mean[p - 1] + tables[at + ROUGH, v] * rough
                    path += tables[at + WHITE, v] * white
                out[c, states + (k - features) * slots + v, i] = path


def _tasks(series: Series, system: System, core: int) -> tuple[Grid, list[Scratch]]:
    """With the scratch memory of the filter."""
    (_, features, visits, subjects), (chains, curves, _) = series.values.shape, system.processes.shape
    states, count = state_count(features, system, core), system.functions.shape[1]
    tables, row = Scratch(count + TABLES * curves, visits), Scratch(count + 2 + 3 * (curves - features))
    scratch = [tables, row, Scratch(states), Scratch(states, states), Scratch(visits * features, states + 2)]
    return grid(chains, 1, subjects, 2 * visits * features * states**2), scratch


def draw_subjects(series: Series, system: System, core: int, first: Tensor | None, noise: Tensor | None) -> Tensor:
    (_, features, visits, subjects), (chains, curves, _) = series.values.shape, system.processes.shape
    out = series.values.new_empty(chains, state_count(features, system, core) + (curves - features) * visits, subjects)
    tasks, scratch = _tasks(series, system, core)
    _draw(out.dtype, tasks, series, system, core, first, noise, out, *scratch, Scratch(2 * curves, visits))
    return out


@routine
def _differentiate(
    layout: Layout, j: int, at: int, row: Scratch, mean: Scratch, variance: Scratch, updates: Scratch,
    pull: Scratch, information: Scratch, lines: Scratch,
) -> tuple[Vector, Vector]:  # fmt: skip
    """Step back over one value. Line 1 gets the derivative in `row`. Returns u, and that in the noise's variance."""
    states, inverse = mean.shape[0], updates[at, mean.shape[0]]
    _add_square(mean, variance, updates, at, -1)
    precision = inverse
    for p in range(states):
        carried = filled(mean, 0)
        for q in range(states):
            carried += information[p, q] * updates[at, q]
        lines[0, p] = carried * inverse
        precision += lines[0, p] * updates[at, p] * inverse
    error = _pull_back(layout, j, at, row, pull, updates)
    for n in range(row.shape[0]):  # with half of h D, one vector gives all three terms of the change
        lines[0, _state(n, j, layout)] -= 0.5 * precision * row[n]
    for n in range(row.shape[0]):
        p, own = _state(n, j, layout), row[n]
        slope = error * mean[p] - 0.5 * precision * updates[at, p]
        for q in range(states):
            change = own * lines[0, q]
            information[p, q] -= change
            information[q, p] -= change
            slope += variance[p, q] * (error * pull[q] + lines[0, q])
        lines[1, n] = slope
    return error, 0.5 * (error * error - precision)


@routine
def _collect(
    system: System, c: int, i: slice, visits: int, basis: Tensor, tables: Scratch, slopes: Scratch, out: Tensor
) -> None:
    """From the derivatives at each visit, which `slopes` holds as `tables` does the values, to the parameters'."""
    (curves, width), (count, size) = system.processes.shape[1:3], system.functions.shape[1:3]
    for k in range(curves):
        at, first, share = count + TABLES * k, 1 + k * width, _share(system, c, k)
        level = rough = white = length = filled(tables, 0)
        for v in range(visits):
            level, rough, white = (
                level + slopes[at + LEVEL, v],
                rough + slopes[at + ROUGH, v],
                white + slopes[at + WHITE, v],
            )
            squashed, length = tables[at + SQUASHED, v], length + slopes[at + LINK, v]
            slopes[at + SQUASHED, v] = (
                4.0 * (slopes[at + ROUGH, v] + slopes[at + WHITE, v]) * squashed * (1.0 - squashed)
            )
        least = system.least_share[c, k]
        steepness = (share - least) * (LARGEST_SHARE - share) / (LARGEST_SHARE - least)
        out[c, first, i], out[c, first + 1, i] = rough + white, (white / share - rough / (1 - share)) * steepness
        out[c, first + 2, i], out[c, first + 3, i] = length * math.exp(-system.processes[c, k, 2]), level
        for n in range(4, width):
            total = filled(tables, 0)
            for v in range(visits):
                total += slopes[at + SQUASHED, v] * basis[n - 3, v, i]
            out[c, first + n, i] = total
    for r in range(count):
        for n in range(size):
            total = filled(tables, 0)
            for v in range(visits):
                total += slopes[r, v] * basis[n, v, i]
            out[c, 1 + curves * width + r * size + n, i] = total


@kernel
def _gradients(
    c: int, _: int, __: int, first: int, last: int, series: Series, system: System, core: int, out: Tensor,
    tables: Scratch, row: Scratch, mean: Scratch, variance: Scratch, updates: Scratch,
    history: Scratch, pull: Scratch, information: Scratch, lines: Scratch, slopes: Scratch, sums: Scratch,
) -> None:  # fmt: skip
    layout, states = _layout(series, system, core), mean.shape[0]
    features, factors, count, _, _ = layout
    for begin in range(first, last, LANES):
        i = slice(begin, last)
        visits, likelihood = _tabulate(series, system, c, i, tables), filled(mean, 0)
        _restart(mean, variance, 1)
        for v in range(visits):
            _step(mean, variance, layout, tables, v, 1)
            for j in range(features):
                weight = series.weight[c, j, v, i]
                if any_lane(weight > 0.0):
                    own, value = (
                        _noise(series, c, j, v, i, tables[count + TABLES * j + WHITE, v]),
                        _value(series, system, c, j, v, i),
                    )
                    _set_row(system, layout, c, j, v, tables, row)
                    likelihood += _observe(
                        value, own, weight, layout, j, v * features + j, row, mean, variance, updates
                    )
            for p in range(states):
                history[v * states + p, states] = mean[p]
                for q in range(states):
                    history[v * states + p, q] = variance[p, q]
        out[c, 0, i] = likelihood

        _restart(pull, information, 0)
        for n in range(sums.shape[0]):
            sums[n] = 0
        for v in range(visits - 1, -1, -1):
            for n in range(slopes.shape[0]):
                slopes[n, v] = 0
            for p in range(states):
                mean[p] = history[v * states + p, states]
                for q in range(states):
                    variance[p, q] = history[v * states + p, q]
            for j in range(features - 1, -1, -1):
                weight = series.weight[c, j, v, i]
                if not any_lane(weight > 0.0):
                    continue
                _set_row(system, layout, c, j, v, tables, row)
                given = layout, j, v * features + j, row, mean, variance, updates, pull, information, lines
                (error, by_noise), at, place = _differentiate(*given), count + TABLES * j, j * (count + factors)
                own = _noise(series, c, j, v, i, tables[at + WHITE, v])
                slopes[at + WHITE, v] = where(weight > 0.0, by_noise * own, 0.0)
                for p in range(2):
                    slopes[at + p, v] = 0.5 * lines[1, count + p] * row[count + p]
                for r in range(count):
                    slopes[r, v] += lines[1, r] * system.loadings[c, j, r]
                    sums[place + r] += lines[1, r] * tables[r, v]
                for f in range(factors):
                    at = count + TABLES * (features + f)
                    for p in range(3):
                        slope = lines[1, count + 2 + 3 * f + p] * tables[at + p, v]
                        slopes[at + p, v] += 0.5 * system.loadings[c, j, count + f] * slope
                        sums[place + count + f] += slope
                for f in range(series.offset.shape[1]):
                    sums[place + count + f] += error * series.offset[c, f, v, i]
            for k in range(features + factors if v else 0):
                p = _rough_state(k, layout)
                slope = pull[p] * (mean[p] - pull[p]) + information[p, p]
                for q in range(states):
                    slope += (pull[p] * pull[q] - information[p, q]) * variance[p, q]
                slopes[count + TABLES * k + LINK, v] = slope * series.gap[0, v, i]
            _step(pull, information, layout, tables, v, 0)
        _collect(system, c, i, visits, series.basis, tables, slopes, out)
        for n in range(sums.shape[0]):
            out[c, out.shape[1] - sums.shape[0] + n, i] = sums[n]


def subject_gradients(series: Series, system: System, core: int) -> Tensor:
    if not system.loadings.numel():
        return curve_gradients(series, system)
    (_, features, visits, subjects), sizes = series.values.shape, [own[0].numel() for own in system[:3]]
    out, states = (
        series.values.new_empty(len(system.processes), 1 + sum(sizes), subjects),
        state_count(features, system, core),
    )
    tasks, scratch = _tasks(series, system, core)
    back = Scratch(visits * states, states + 1), *scratch[2:4], Scratch(2, states), scratch[0], Scratch(sizes[2])
    _gradients(out.dtype, tasks, series, system, core, out, *scratch, *back)
    return out
