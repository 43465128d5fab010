"""Patterns: each subject's scores on a few tables of feature by time, which are free at every time.

They suit dense sensor data, where one kind of day has its own sharp course at each site. A smooth core would need a
component for every such course. The first pattern has the score one, and is the mean's detail.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .... import kernels
from ....data import lattice
from ....data.observations import Observations
from ....kernels.operands import Path, Terms
from ....kernels.reference import tridiagonal
from ....numerics.gaussian import Gaussian
from ....numerics.layouts import Saved
from ....observation.noise import Noise
from ...blocks import Block, Design
from ..conditionals import fitted, tables, trades
from ..conditionals.nodes import at_places
from ..context import Context
from ..plan import Plan, Turn
from ..state import Local, Shared, Sizes
from ..term import AddedTerm, Stage, States, Step
from ..work import Sweep, Work

LINKS = (0.0, 0.3, 0.5, 0.65, 0.75, 0.83, 0.89, 0.93, 0.96, 0.98, 0.99)  # equally likely correlations of neighbours
SHAPE, SCALE = 2.0, (1.0, 10.0)  # a feature's variance is inverse gamma, with a pattern's scale, which is gamma
COURSES, WEIGHT = 6, (2.0, 0.005)  # the most courses in a table, and the inverse gamma of their weights' variance
JOINT_TRADES = 40  # tables x factors in one joint draw
SMOOTH = 5  # the splines in `shift_patterns`


def _at_times(table: Tensor, time: Tensor) -> Tensor:
    """(..., node, subject) at (time, subject) in [0, 1], linearly between the nodes."""
    return at_places(table, time * (table.shape[-2] - 1))


def _with_one(scores: Tensor) -> Tensor:
    return torch.nn.functional.pad(scores, (1, 0), value=1.0)


def _whole(shared: Shared) -> Tensor:
    """(chain, 1 + pattern, feature, node)."""
    return torch.cat([shared.mean_pattern[:, None], shared.patterns], 1)


def _set_whole(work: Sweep, whole: Tensor) -> None:
    work.set_shared(mean_pattern=whole[:, 0], patterns=whole[:, 1:])


def _by_scores(whole: Tensor, local: Local, time: Tensor) -> Tensor:
    """Each subject's sum of the tables, at its own times."""
    each = whole.flatten(2).mT @ _with_one(local.pattern_scores).mT
    return _at_times(each.unflatten(1, whole.shape[2:]), time)


def _apart(shared: Shared) -> Tensor:
    """The tables less their courses, which leaves independent features."""
    return _whole(shared) - shared.pattern_loadings @ shared.pattern_courses


def _law(shared: Shared) -> tables.Law:
    return tables.Law(shared.pattern_variance, shared.pattern_link, shared.pattern_loadings)


def _spread(work: Sweep) -> Tensor:
    """The prior variance of each course's weights, which is drawn whenever it is needed."""
    weights = work.shared.pattern_loadings
    return work.random.inverse_gamma(WEIGHT[0] + weights.shape[2] / 2, WEIGHT[1] + weights.square().sum(2, True) / 2)


class Patterns(AddedTerm):
    name, replaces_core, has_states = "patterns", True, True
    shared: ClassVar = {
        "mean_pattern": Saved("patterns.mean", "feature node"),
        "patterns": Saved("patterns.values", "pattern feature node"),
        "pattern_variance": Saved("patterns.variance", "table feature"),  # the tables are the mean and the patterns
        "pattern_scale": Saved("patterns.scale", "table"),
        "pattern_link": Saved("patterns.link", "table"),
        "pattern_courses": Saved("patterns.courses", "table course node"),  # what a table's features share
        "pattern_loadings": Saved("patterns.loadings", "table feature course"),
    }
    own: ClassVar = {"pattern_scores": Saved("pattern_scores", "subject pattern")}

    def applies(self, data: Observations, arguments: Mapping[str, Any]) -> bool:
        return False  # only a trial on held-out values adds them

    def columns(self, design: Design, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        assert design.time_scale is not None
        return design.time_scale(times.ravel()).reshape(1, *times.shape)

    def value(self, shared: Shared, local: Local, columns: Tensor) -> Tensor:
        return _by_scores(_whole(shared), local, columns[0])

    def subtract(self, values: Tensor, block: Block, shared: Shared, local: Local) -> Tensor:
        patterns, scores, found = block.memo.get(self.name, (None, None, None))  # a sweep needs it several times
        if patterns is not shared.patterns or scores is not local.pattern_scores:
            found = block.to_slots(self.value(shared, local, block.columns_of(self)))
            block.memo[self.name] = shared.patterns, local.pattern_scores, found
        return values - found

    def states(self, shared: Shared, columns: Tensor, gap: Tensor, design: Design) -> States:
        now = _at_times(_whole(shared)[..., None], columns[:, None])[..., 0, 0].mT[:, None]
        return States(now[..., 0], now[..., 1:], torch.ones_like(now[..., 0, 1:]), now[..., :0], now[..., :0])

    def prior(self, context: Context) -> dict[str, Any]:
        nodes = np.linspace(0, 1, lattice.nodes_of(context.design.data.time))
        return {
            "pattern_links": context.tensor(*LINKS),
            "smooth": context.design.tensor(context.design.basis(nodes)[:, :SMOOTH]),
        }

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        """From a quick fit, since chains do not move between the modes of such a model."""
        data = context.design.data
        table = lattice.as_array(data, lattice.nodes_of(data.time))
        found = context.design.tensor(lattice.low_rank(table, lattice.best_count(table)[0]).patterns)
        found = found.repeat(chains, 1, 1, 1)
        variance = found.square().mean(-1) + 1e-4
        own = found[:, 0], found[:, 1:], variance, variance.mean(-1), torch.full_like(variance[..., 0], LINKS[2])
        count = min(COURSES, data.feature_count // 2)
        courses = found.new_zeros(*found.shape[:2], count, found.shape[-1]), found.new_zeros(*found.shape[:3], count)
        return dict(zip(self.shared, own + courses, strict=True))

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        chains, count = shared.patterns.shape[:2]
        return {"pattern_scores": shared.patterns.new_zeros(chains, len(block.subjects), count)}

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        steps: list[Step] = [
            (Stage.TRADES, self.move_courses if turn.number % 2 else self.move_weights),
            (Stage.POPULATIONS, self.draw_courses),
            (Stage.POPULATIONS, self.draw_pattern_priors),
        ]
        if turn.number % 2:
            steps.insert(1, (Stage.POPULATIONS, self.shear_patterns))
        if plan.sizes.factor:
            steps.append((Stage.TRADES, self.trade_with_rough if turn.number % 4 < 3 else self.trade_with_white))
        return [
            (Stage.ADDED, self.shift_patterns) if turn.number % 2 else (Stage.SETTLING, self.draw_pattern_scores),
            *steps,
        ]

    def subject_steps(self, work: Work) -> list[Step]:
        return [(Stage.SETTLING, self.draw_pattern_scores)]

    def draw_pattern_scores(self, work: Work) -> None:
        """With levels and rough parts integrated out."""

        def draw(n: int) -> Tensor:
            block, shared, local = work.own(n)
            columns = _at_times(shared.patterns.transpose(1, 2)[..., None], block.columns_of(self)[0])
            none = columns[:, 0, :0], shared.loadings[..., :0], 0
            given = block.cells, work.cells[n].covariance, fitted.residual(block, shared, local)
            products = kernels.subject_products(*given, *none, columns)
            change = Gaussian.from_products(products).with_prior(-local.pattern_scores, 1.0)
            return local.pattern_scores + change.draw(work.randoms[n])

        work.set_own("pattern_scores", work.map(draw))

    def shift_patterns(self, work: Sweep) -> None:
        """Along the smoothest splines, with levels and rough parts integrated out, which would hold these in place."""
        old, smooth = _whole(work.shared), work.prior.smooth

        def products(n: int) -> Tensor:
            given = work.blocks[n].cells, work.cells[n].covariance, fitted.residual(*work.own(n))
            return kernels.feature_products(*given, Terms(_with_one(work.locals[n].pattern_scores).mT), smooth.shape[1])

        pulled = tridiagonal.times(*tables.prior_precision(work.shared.pattern_link, len(smooth)), smooth)
        variance, data = work.shared.pattern_variance, Gaussian.from_products(work.total(products))
        apart = torch.diag_embed(variance.mT.reciprocal())  # (chain, feature, table, table)
        prior = torch.einsum("cjrs,crlm->cjrlsm", apart, smooth.T @ pulled).flatten(4).flatten(2, 3)
        pull = (_apart(work.shared) @ pulled / variance[..., None]).transpose(1, 2).flatten(2)
        change = Gaussian(data.precision + prior, data.linear - pull).draw(work.random)
        new = old + change.unflatten(2, (-1, smooth.shape[1])).transpose(1, 2) @ smooth.T
        _set_whole(work, new)

    def move_courses(self, work: Sweep) -> None:
        self._draw_patterns(work, True)

    def move_weights(self, work: Sweep) -> None:
        self._draw_patterns(work, False)

    def _draw_patterns(self, work: Sweep, with_courses: bool) -> None:
        """At all times at once, given the rough parts: what is each feature's own, and then courses or weights."""
        old, law, courses = _whole(work.shared), _law(work.shared), work.shared.pattern_courses
        count, nodes = old.shape[1], old.shape[-1]

        def products(n: int) -> Tensor:
            """(chain, table x table + table, node, feature)."""
            block, part, scores = work.blocks[n], work.residuals[n], _with_one(work.locals[n].pattern_scores)
            white, precision = part.curves.split_noise(part.values, part.random)
            precision, node = precision * part.curves.law.weight, self._nodes(block, nodes)
            given = (precision, (scores[..., None] * scores[..., None, :]).flatten(2)), (precision * white, scores)
            found = [
                own.mT @ tables.at_nodes(block.to_visits(cells), node, nodes).flatten(1, 2).mT for cells, own in given
            ]
            return torch.cat(found, 1).unflatten(2, (-1, nodes)).mT.contiguous()

        gram, pull = work.total(products).tensor_split([count * count], 1)
        data = tables.Evidence(gram.unflatten(1, (count, count)), pull)
        change = tables.change_features(data, _apart(work.shared), law, work.random)
        if with_courses:
            moved = tables.change_courses(data.after(change), courses, law, work.random)
            new, shared = old + change.mT + law.weights @ moved, {"pattern_courses": courses + moved}
        else:
            moved = tables.change_weights(data.after(change), courses, law, _spread(work), work.random)
            new, shared = old + change.mT + moved @ courses, {"pattern_loadings": law.weights + moved}
        before = work.map(lambda n: self.subtract(work.residuals[n].values.neg(), *work.own(n)))
        work.set_shared(**shared)
        _set_whole(work, new)
        work.residuals = work.map(lambda n: work.residuals[n]._replace(values=self.subtract(-before[n], *work.own(n))))

    def _nodes(self, block: Block, nodes: int) -> Tensor:
        return (block.columns_of(self)[0] * (nodes - 1)).round().long().clamp(0, nodes - 1)

    def trade_with_rough(self, work: Sweep) -> None:
        self._trade(work, False)

    def trade_with_white(self, work: Sweep) -> None:
        self._trade(work, True)

    def _trade(self, work: Sweep, is_white: bool) -> None:
        """An exact move of what all subjects' factors share at each time, into the patterns."""
        old, loadings = _whole(work.shared), fitted.factor_loadings(work.shared)
        nodes, most = old.shape[-1], max(1, JOINT_TRADES // old.shape[1])
        chosen = work.random.uniform(loadings.shape[-1]).argsort()[:most]

        def equations(n: int) -> tuple[Tensor, ...]:
            (block, _, local), own, random = work.own(n), work.factors[n], work.randoms[n]
            lasting = own.draw_level(local.factors, random)[1]
            if is_white:
                path = trades.white_path(own, lasting, random)._replace(noise=random.normal(*lasting.shape))
            else:
                path = trades.rough_path(own, lasting, block.visits.mask, random)
            path = Path(*(part.index_select(1, chosen) if part.dim() in (2, 4) else part for part in path))
            given = self._nodes(block, nodes), nodes, _with_one(local.pattern_scores)
            return tuple(tables.of_paths(path, *given))

        loadings = loadings.index_select(2, chosen)
        change = tables.trade(tables.Equations(*work.total(equations)), old, _law(work.shared), loadings, work.random)
        new = old - loadings[:, None] @ change
        _set_whole(work, new)

        def moved(n: int) -> Tensor:
            block, _, local = work.own(n)
            added = _by_scores(change, local, block.columns_of(self)[0])
            return local.factors.index_add(1, chosen, added * block.visits.mask)

        work.set_own("factors", work.map(moved))

    def shear_patterns(self, work: Sweep) -> None:
        old, scores = _whole(work.shared), [_with_one(local.pattern_scores) for local in work.locals]
        products = work.total(lambda n: scores[n].mT @ scores[n])
        of_tables, of_scores = tables.shear(old, _law(work.shared), products, work.random)
        new = (of_tables @ old.flatten(2)).view_as(old)
        _set_whole(work, new)
        work.set_own("pattern_scores", [own @ of_scores[..., 1:] for own in scores])

    def draw_courses(self, work: Sweep) -> None:
        """They come first, since the trades integrate them out."""
        whole, law = _whole(work.shared), _law(work.shared)
        courses = tables.draw_courses(whole, law, work.random)
        weights = tables.draw_weights(whole, courses, law, _spread(work), work.random)
        work.set_shared(pattern_courses=courses, pattern_loadings=weights)

    def draw_pattern_priors(self, work: Sweep) -> None:
        """The link with the variances summed out; then they, and their scale."""
        values, links, scale = _apart(work.shared), work.prior.pattern_links, work.shared.pattern_scale
        features, nodes = values.shape[2:]
        courses, unlinked = work.shared.pattern_courses, 1 - links.square()
        rates, shape = scale[..., None, None] + tables.squares(values, links) / 2, SHAPE + nodes / 2
        chosen = work.random.choose(
            (courses.shape[2] - features * (nodes - 1)) / 2 * unlinked.log()
            - shape * rates.log().sum(2)
            - unlinked * tables.squares(courses, links).sum(2) / 2
        )
        variance = work.random.inverse_gamma(shape, rates.take_along_dim(chosen[..., None, None], -1)[..., 0])
        scale = work.random.gamma(SCALE[0] + features * SHAPE, SCALE[1] + variance.reciprocal().sum(-1))
        work.set_shared(pattern_link=links.take(chosen), pattern_variance=variance, pattern_scale=scale)
