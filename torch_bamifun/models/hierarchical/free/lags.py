"""Evenly spaced series as a vector autoregression about the mean curves and each subject's own levels.

    r_t = x_t - m_t - u,    r_tj = sum_{k<j} a_0jk r_tk + sum_l sum_k a_ljk r_(t-l)k + sigma_j e,    u ~ N(0, Omega)

A subject's scale multiplies both variances. The first times lack some lags, so each run of them has a regression on the
lags that it has. With long lags, that learns from all later times too, as in a stationary series. The precision
is banded, so the cost is linear in the times.
"""

import itertools
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ....data import lattice
from ....kernels.operands import Seen
from ....numerics.gaussian import Gaussian, add_diagonal, cholesky, solve_lower, solve_upper, times_vector
from ....numerics.layouts import Saved
from ....numerics.random import Random
from ...blocks import Design
from ..beliefs import Joint
from ..state import layout
from .law import Completed, Conditional, FreeLaw, Reference, Table, wishart_root

MOST_FEATURES, FEWEST_NODES, LEAST_SEEN, MOST_LATENT = 16, 4, 0.25, 0.5  # the last two are shares of the cells
MOST_COLUMNS, MOST_BAND, MOST_ROWS = 112, 256, 8000  # features x the lags; features x the longest lag
MOST_LAGS, ROWS_A_COLUMN = 16, 40
MOST_WORK = 1.5e9  # multiplications in a sweep of one chain
CLEAR = 6.0  # by which a coefficient's squared z must pass what chance gives among all that were tried
FALSE_LAG = 0.01  # the chance that some lag seems clear in the features together
SHORT_LAG = 3  # the other terms can follow a feature's own lags up to this
FURTHEST = 100  # times the fitted range, that the nodes can reach
CHUNK = 64  # cells that are factorised at once, if the lags allow so few
OWN_VARIANCE, CAUCHY = 1.0, 0.15  # of a feature's own lags and of those at one time; the scale of all others
JITTER = 1e-5  # as the noise of a value, in the filter
NOISE, LEVEL = (1.0, 0.002), 0.05  # an inverse gamma; and the scale of an inverse Wishart


class Autoregression(NamedTuple):
    coefficients: Tensor  # a, with the lag of zero first
    variance: Tensor  # sigma^2
    level: Tensor  # Omega
    df: Tensor


def _lagged(values: Tensor, lags: tuple[int, ...]) -> Tensor:
    """(..., node, feature) as (..., node, lag x feature), with the lag of zero first, and zeros before the start."""
    padded, nodes = torch.nn.functional.pad(values, (0, 0, lags[-1], 0)), values.shape[-2]
    return torch.cat([padded[..., lags[-1] - lag :, :][..., :nodes, :] for lag in (0, *lags)], -1)


def _choose_lags(values: np.ndarray, longest: int) -> list[int]:
    """By forward selection."""
    (subjects, nodes, features), rng = values.shape, np.random.default_rng(0)
    subject, time = np.divmod(rng.permutation(subjects * (nodes - longest))[:MOST_ROWS], nodes - longest)
    columns = values[subject[:, None], longest + time[:, None] - np.arange(longest + 1)]  # (row, lag, feature)
    # The subject's mean stands for its level.
    basis = np.linalg.qr(values.mean(1)[subject]).Q if subjects > 4 * features else np.empty((len(subject), 0))
    chosen, chance = list[int](), 2 * np.log(longest * features**2) + CLEAR
    together = scipy.special.chdtri(features, FALSE_LAG / longest)
    while len(chosen) < min(MOST_LAGS, longest, MOST_COLUMNS // features):
        columns = columns - (basis @ (basis.T @ columns.reshape(len(columns), -1))).reshape(columns.shape)
        each, outcome = columns.swapaxes(0, 1), columns[:, 0]
        inverse = np.linalg.inv(each.mT @ each + 1e-9 * len(outcome) * np.eye(features))
        squares = (
            (inverse @ (each.mT @ outcome)) ** 2 / inverse.diagonal(0, 1, 2)[..., None] / outcome.var(0).clip(1e-12)
        )
        # A lag counts if one coefficient is clear, or each feature's own are together.
        excess = (squares - chance).clip(0).sum((1, 2)) + (squares.trace(0, 1, 2) - together).clip(0)
        excess[[0, *chosen]] = 0
        lag = int(excess.argmax()) if chosen else 1
        if chosen and not excess[lag]:
            # Between long lags, many small effects add up, so the best of those are taken too, as the data allow.
            others = np.setdiff1d(range(1, max(chosen)), chosen)
            if max(chosen) <= SHORT_LAG or not len(others) or len(outcome) < ROWS_A_COLUMN * features * len(chosen):
                break
            lag = int(others[squares.sum((1, 2))[others].argmax()])
        chosen, basis = [*chosen, lag], np.linalg.qr(columns[:, lag]).Q
    return sorted(chosen)


class _Given(Conditional):
    """The gaps' precision is block tridiagonal in chunks of times. The levels follow the cells, as further unknowns."""

    def __init__(self, law: "Lags", own: Autoregression, table: Table) -> None:
        (draws, features), (subjects, cells) = own.level.shape[:2], table.seen.shape
        seen, self.df, self.counts = table.seen.double(), own.df, table.seen.sum(1).double()
        self.levels = torch.eye(features).to(seen).repeat(cells // features, 1)
        known = (seen[..., None] * self.levels).expand(draws, -1, -1, -1), table.values.expand(draws, -1, -1)[..., None]
        chunks, (first, later) = torch.cat(known, -1).split(law.chunk(features) * features, 2), law.whitening(own)
        size = later.shape[1]

        def rows(n: int) -> tuple[Tensor, Tensor]:
            """A chunk's rows of the whitening: its columns for the chunk before, and for itself."""
            length = chunks[n].shape[2]
            return later[:, :length, :size], (later[..., size:] if n else first)[:, :length, :length]

        def times(matrix: Tensor, columns: Tensor) -> Tensor:
            return torch.einsum("dab,dibk->diak", matrix, columns)

        white = [
            times(rows(n)[1], part) + (times(rows(n)[0], chunks[n - 1]) if n else 0) for n, part in enumerate(chunks)
        ]
        products, log_determinant = (
            torch.stack([part.mT @ part for part in white]).sum(0),
            seen.new_zeros(draws, subjects),
        )
        self.steps: list[tuple[Tensor, Tensor, Tensor, Tensor | None, Tensor]] = []
        for n, gaps in enumerate((1 - seen).split(size, 1)):
            (before, diagonal), (mask, order) = rows(n), gaps.sort(dim=1, descending=True, stable=True)
            if gaps.is_cpu:  # elsewhere, counting them would wait for the device
                mask, order = (part[:, : max(1, int(gaps.sum(1).max()))] for part in (mask, order))
            precision, pull, link = diagonal.mT @ diagonal, times(diagonal.mT, white[n]), None
            if n + 1 < len(chunks):
                following = rows(n + 1)[0]
                precision, pull = precision + following.mT @ following, pull + times(following.mT, white[n + 1])
            precision = precision[:, order[..., None], order[:, None]] * (mask[..., None] * mask[:, None])
            pull = pull.take_along_dim(order[None, ..., None], 2) * mask[..., None]
            if n:
                last_order, last_mask, last_root, _, last_pull = self.steps[-1]
                between = (before.mT @ diagonal)[:, last_order[..., None], order[:, None]]
                link = solve_lower(last_root, between * (last_mask[..., None] * mask[:, None]))
                precision, pull = precision - link.mT @ link, pull - link.mT @ last_pull
            root = cholesky(add_diagonal(precision, 1 - mask))
            self.steps.append((order, mask, root, link, pull := solve_lower(root, pull)))
            products = products - pull.mT @ pull
            log_determinant = log_determinant + root.diagonal(dim1=2, dim2=3).log().sum(-1)

        self.sizes, prior = [part.shape[2] for part in chunks], cholesky(own.level)
        self.level_root = cholesky(products[..., :-1, :-1] + torch.cholesky_inverse(prior)[:, None])
        along = solve_lower(self.level_root, products[..., :-1, -1:])
        level, solved = solve_upper(self.level_root, along)[..., 0], self._back([step[-1] for step in self.steps])
        self.slopes = solved[..., :-1] + self.levels * (1 - seen[..., None])  # of the gaps on the levels
        means = table.values + times_vector(self.slopes, level) - solved[..., -1]
        self.means, self.squares = (
            torch.cat([means, level], -1)[:, None],
            (products[..., -1, -1] - along.square().sum((2, 3)))[:, None],
        )
        lengths = own.variance.new_tensor(np.diff([*np.minimum(law.starts, cells // features), cells // features]))
        whole = own.variance.log().sum(2) @ lengths / 2 + prior.diagonal(dim1=1, dim2=2).log().sum(1)
        self.logs = -(log_determinant + self.level_root.diagonal(dim1=2, dim2=3).log().sum(-1) + whole[:, None])[
            :, None
        ]

    def _placed(self, parts: list[Tensor]) -> Tensor:
        """From each chunk's gaps to the cells: (draw, subject, cell, column)."""
        placed = [
            part.new_zeros(*part.shape[:2], size, part.shape[3]).scatter(
                2, order[..., None].expand_as(part), part * mask[..., None]
            )
            for part, size, (order, mask, *_) in zip(parts, self.sizes, self.steps, strict=True)
        ]
        return torch.cat(placed, 2)

    def _back(self, parts: list[Tensor]) -> Tensor:
        """Solve with the transposed factor."""
        found, later = list[Tensor](), None
        for part, (_, _, root, link, _) in zip(reversed(parts), reversed(self.steps), strict=True):
            found.append(solve_upper(root, part if later is None else part - later @ found[-1]))
            later = link
        return self._placed(found[::-1])

    def variances(self) -> Tensor:
        """By Takahashi's recursion for the diagonal blocks of an inverse."""
        found, later = list[Tensor](), None
        for _, _, root, link, _ in reversed(self.steps):
            covariance = torch.cholesky_inverse(root)
            if later is not None:
                gain = solve_upper(root, later[0])
                covariance = covariance + gain @ later[1] @ gain.mT
            found.append(covariance.diagonal(dim1=2, dim2=3)[..., None])
            later = None if link is None else (link, covariance)
        own = self._placed(found[::-1])[..., 0] + solve_lower(self.level_root, self.slopes.mT).square().sum(2)
        return torch.cat([own, torch.cholesky_inverse(self.level_root).diagonal(dim1=2, dim2=3)], -1)[:, None]

    def deviations(self, label: Tensor, random: Random) -> Tensor:
        level = solve_upper(self.level_root, random.normal(*self.level_root.shape[:3], 1, subjects=1).double())[..., 0]
        gaps = self._back([random.normal(*step[2].shape[:3], 1, subjects=1).double() for step in self.steps])[..., 0]
        return torch.cat([gaps + times_vector(self.slopes, level), level], -1)


@dataclass(frozen=True)
class Lags(FreeLaw[Autoregression]):
    nodes: int  # evenly spaced over the fitted range
    lags: tuple[int, ...] = (1,)  # rising

    name: ClassVar = "lags"
    trial_sweeps, can_average = 24, True
    shared: ClassVar = layout(
        Autoregression,
        Saved("lags.coefficients", "run feature lagged"),
        Saved("lags.variance", "run feature"),
        Saved("lags.level", "feature feature"),
        Saved("lags.df", ""),
    )

    @classmethod
    def consider(cls, design: Design) -> Self | None:
        data, scale = design.data, design.time_scale
        if scale is None or scale.first == scale.last or data.feature_count > MOST_FEATURES:
            return None
        nodes = lattice.nodes_of((design.given.time - scale.first) / (scale.last - scale.first))
        is_dense = len(data.value) >= LEAST_SEEN * len(data.subjects) * nodes * data.feature_count
        return cls(nodes) if nodes >= FEWEST_NODES and is_dense and design.latent_share <= MOST_LATENT else None

    def refined(self, completed: np.ndarray, missing: float) -> Self | None:
        subjects, nodes, features = completed.shape
        affordable = (MOST_WORK / (completed.size * max(missing, 1e-3) ** 3 * 3)) ** 0.5  # the band
        longest = min(nodes // 3, int(min(MOST_BAND, affordable) / features))
        if longest < 1 or subjects * (nodes - longest) < 20 * features:
            return None
        lags = _choose_lags(completed, longest)
        is_long = lags[-1] > SHORT_LAG
        return replace(self, lags=tuple(lags)) if is_long or features > 1 else None

    @property
    def choice(self) -> str:  # type: ignore[override]
        return f"values follow a vector autoregression with the lags {', '.join(map(str, self.lags))}"

    @property
    def sentence(self) -> str:
        return (
            f"About the mean curves and each subject's levels, {self.choice.replace('follow', 'were then drawn from')}."
        )

    @property
    def starts(self) -> list[int]:
        """Of the runs of times that share a regression."""
        return [0, *self.lags]

    def axes(self, features: int) -> dict[str, int]:
        return {"run": len(self.starts), "lagged": (1 + len(self.lags)) * features}

    def times(self, design: Design) -> np.ndarray:
        """On to the last value. They are those of the data, where they differ only by rounding."""
        assert design.time_scale is not None
        first, last, known = (
            design.time_scale.first,
            design.time_scale.last,
            np.union1d(design.given.time, design.given.grid),
        )
        step = (last - first) / (self.nodes - 1)
        count = min(FURTHEST * self.nodes, round((design.given.time.max(initial=last) - first) / step) + 1)
        found, place = first + step * np.arange(count), (known - first) / step
        is_node = (abs(place - place.round()) < 1e-3) & (place > -0.5) & (place < count - 0.5)
        found[place[is_node].round().astype(int)] = known[is_node]
        return found

    def chunk(self, features: int) -> int:
        return max(self.lags[-1], min(self.nodes, CHUNK // features))

    def cost(self, features: int) -> float:
        return self.nodes * features**3 * self.chunk(features) ** 2

    def whitening(self, own: Autoregression) -> tuple[Tensor, Tensor]:
        """What turns r into e: for the first chunk; and for any other, from the one before and itself."""
        (draws, _, features, _), length = own.coefficients.shape, self.chunk(own.level.shape[1])
        rows = (torch.eye(*own.coefficients.shape[2:]).to(own.level) - own.coefficients) * own.variance.rsqrt()[
            ..., None
        ]
        time = np.arange(2 * length)
        run, lag = np.searchsorted(self.starts, time, "right") - 1, np.full(2 * length, len(self.lags) + 1)
        lag[[0, *self.lags]] = range(len(self.lags) + 1)
        blocks = torch.nn.functional.pad(rows.unflatten(3, (-1, features)), (0, 0, 0, 1)).transpose(2, 3)
        whole = blocks[:, run[:, None], np.where(time[:, None] >= time, lag[abs(time[:, None] - time)], -1)]
        whole, size = whole.transpose(2, 3).reshape(draws, 2 * length * features, -1), length * features
        return whole[:, :size, :size], whole[:, size:]

    def condition(self, parameters: Autoregression, table: Table) -> Conditional:
        return _Given(self, parameters, table)

    def memory(self, parameters: Autoregression, subjects: int) -> tuple[Joint, Tensor]:
        """A belief about the levels and then r at each lag, the latest first; and the scale's squares and count."""
        level = parameters.level[:, None].expand(-1, subjects, -1, -1)
        own = level.new_zeros(*level.shape[:2], self.lags[-1], level.shape[2])
        return Joint.start(0 * level[..., 0], level, own), parameters.df[:, None, None].expand(-1, subjects, 2)

    def filter(
        self, parameters: Autoregression, memory: tuple[Joint, Tensor], table: Table, node: Tensor
    ) -> tuple[tuple[Joint, Tensor], Tensor, Tensor, Tensor]:
        ((centre, covariance), sums), size = memory, table.seen.shape[1]
        identity = torch.eye(size, dtype=centre.dtype, device=centre.device)
        run = torch.bucketize(node, node.new_tensor(self.starts[1:]), right=True)
        at_once, before = parameters.coefficients.tensor_split([size], -1)
        given = torch.cat([before, parameters.variance.sqrt().diag_embed()], -1)
        solved = torch.linalg.solve_triangular(identity - at_once, given, upper=False).index_select(1, run)
        slopes, root = solved.tensor_split([-size], -1)
        lagged = node.new_tensor(np.add.outer(np.multiply(self.lags, size), range(size)).ravel())

        cross, old, now = slopes @ covariance.index_select(2, lagged), covariance, slice(size, 2 * size)
        within = cross.index_select(3, lagged) @ slopes.mT + root @ root.mT
        rows, covariance = torch.cat([cross[..., :size], within, cross[..., size:-size]], 3), torch.empty_like(old)
        moves = (slice(size), slice(size)), (slice(2 * size, None), slice(size, -size))  # each lag becomes the next
        for (to_rows, from_rows), (to_columns, from_columns) in itertools.product(moves, moves):
            covariance[..., to_rows, to_columns] = old[..., from_rows, from_columns]
        covariance[..., now, :], covariance[..., now] = rows, rows.mT
        new = times_vector(slopes, centre.index_select(2, lagged))
        centre = torch.cat([centre[..., :size], new, centre[..., size:-size]], 2)
        cross, mean = covariance[:, :, :size] + rows, centre[..., :size] + centre[..., size : 2 * size]
        within, mask = cross[..., :size] + cross[..., size : 2 * size], table.seen.to(mean).expand_as(mean)
        seen = Seen(mask, table.values - mean, torch.full_like(mean, JITTER))
        belief, update = Joint(centre, covariance).observe((mean, within, cross), seen)
        sums = sums + torch.stack([update.squares, mask.sum(2)], -1)
        return (belief, sums), update.mean, update.variance * sums[..., :1] / (sums[..., 1:] - 2), node >= 0

    def first_state(
        self, table: Table, reference: Reference, chains: int, random: Random
    ) -> tuple[Autoregression, tuple[()]]:
        """From one imputation, with each subject's mean as its level."""
        features, values = reference.effects.shape[1] // self.nodes, reference.completed.expand(chains, -1, -1)
        sizes, level = self.axes(features), values.unflatten(2, (-1, features)).mean(2)
        coefficients, ones = (
            values.new_zeros(chains, sizes["run"], features, sizes["lagged"]),
            torch.ones_like(level[..., 0]),
        )
        state = Autoregression(coefficients, 0.1 + coefficients[..., 0], level, 50 * ones[:, 0]), ()
        for _ in range(3):
            state = self.update(state, table, Completed(torch.cat([values, level], -1), ones, ones), reference, random)
        return state

    def update(
        self,
        state: tuple[Autoregression, tuple[()]],
        table: Table,
        drawn: Completed,
        reference: Reference,
        random: Random,
    ) -> tuple[Autoregression, tuple[()]]:
        old, features = state[0], state[0].variance.shape[2]
        values, level = (drawn.values * drawn.scale.rsqrt()[..., None]).tensor_split([-features], -1)
        columns = _lagged(values.unflatten(2, (-1, features)) - level[:, :, None], self.lags)
        runs = [own.flatten(1, 2) for own in columns.tensor_split(self.starts[1:], 2)]
        later = level.new_ones(len(runs), len(runs)).triu().tril(len(runs) if self.lags[-1] > SHORT_LAG else 0)
        products = torch.einsum("ab,cbxy->caxy", later, torch.stack([own.mT @ own for own in runs], 1))
        counts = later @ level.new_tensor([own.shape[1] for own in runs])

        lag, source = (np.repeat((0, *self.lags), features), np.tile(range(features), len(self.lags) + 1))
        target = np.arange(features)[:, None]
        free = level.new_tensor(np.where(lag > 0, lag <= np.array(self.starts)[:, None, None], source < target))
        local = random.inverse_gamma(1.0, (CAUCHY**2 + old.coefficients.square()) / 2)
        variance = torch.where(level.new_tensor((lag == 0) | (source == target)) > 0, OWN_VARIANCE, local)
        gram = products[:, :, None] * (free[..., None] * free[..., None, :]) / old.variance[..., None, None]
        pull = products[:, :, :features] * free / old.variance[..., None]
        coefficients = Gaussian(gram, pull).with_prior(0.0, variance).draw(random) * free
        errors = torch.eye(*coefficients.shape[2:]).to(level) - coefficients
        squares = (errors @ products * errors).sum(-1).clamp_min(0)
        variance = random.inverse_gamma(NOISE[0] + counts[:, None] / 2, NOISE[1] + squares / 2)

        scatter = torch.cholesky_inverse(cholesky(add_diagonal(level.mT @ level, LEVEL)))
        root = wishart_root(old.df.new_full(old.df.shape, features + 1 + level.shape[1]), cholesky(scatter), random)
        return Autoregression(coefficients, variance, torch.cholesky_inverse(root), old.df), ()
