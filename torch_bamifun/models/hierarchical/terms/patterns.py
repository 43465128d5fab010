"""Patterns: each subject's scores on a few tables of feature by time, which are free at every time.

    P_0j(t) + sum_r v_ir P_rj(t),    v_i ~ N(G s_i, I / w_i)

They suit dense sensor data, where one kind of day has its own sharp course at each site. A smooth core would need a
component for every such course. The first table has the score one, and is the mean's detail. The scores follow the
covariates s, or they would take over their effects and shrink them. Each w_i is gamma, so the scores are Student,
and an unusual subject, such as a holiday, does not set the spread of all the others.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .... import kernels
from ....data import lattice
from ....kernels.operands import Path, Terms
from ....kernels.reference import markov, tridiagonal
from ....numerics.gaussian import Gaussian, add_diagonal, cholesky, times_vector
from ....numerics.layouts import Saved
from ....observation.noise import Noise
from ....rules import Trial
from ...blocks import Block, Design
from ..conditionals import fitted, gaps, tables, trades
from ..conditionals.nodes import at_places
from ..context import Context
from ..plan import Plan, Turn
from ..scene import Future, Scene, future_normals
from ..state import Local, Shared, Sizes, layout
from ..term import AddedTerm, Stage, States, Step, Study
from ..work import Sweep, Work

LINKS = (0.0, 0.3, 0.5, 0.65, 0.75, 0.83, 0.89, 0.93, 0.96, 0.98, 0.99)  # equally likely correlations of neighbours
SHAPE, SCALE = 2.0, (1.0, 10.0)  # a feature's variance is inverse gamma, with a pattern's scale, which is gamma
COURSES, WEIGHT = 6, (2.0, 0.005)  # the most courses in a table, and the inverse gamma of their weights' variance
EXPLAINED = 4.0  # the prior variance of a score's G s, however many the covariates
TAILS = 2.0, 1.0  # the shape and rate of w: four degrees of freedom, and scores of variance one
JOINT_TRADES = 40  # tables x factors in one joint draw
SMOOTH = 5  # the splines in `shift_patterns`
# They are proposed for so many subjects of a dense tensor, if a quick fit leaves at most that share of the variance.
FEWEST_SUBJECTS, UNEXPLAINED = 8, 0.3
FIRST_CELLS = 2e7  # the most on which the quick fit that starts the chains is made


class Tables(NamedTuple):
    mean: Tensor  # P_0
    values: Tensor  # the other P
    variance: Tensor  # this, the link and the weights are those of `tables.Law`
    scale: Tensor  # of the variances
    link: Tensor
    courses: Tensor  # what a table's features share
    weights: Tensor
    effects: Tensor  # G; the constant's are zero

    @property
    def whole(self) -> Tensor:
        """(chain, 1 + pattern, feature, node)."""
        return torch.cat([self.mean[:, None], self.values], 1)

    @property
    def apart(self) -> Tensor:
        """The tables less their courses, which leaves independent features."""
        return self.whole - self.weights @ self.courses

    @property
    def law(self) -> tables.Law:
        return tables.Law(self.variance, self.link, self.weights)


class Scores(NamedTuple):
    scores: Tensor  # v
    precision: Tensor  # w


class Constants(NamedTuple):
    links: Tensor
    smooth: Tensor  # (node, function)


def _at_times(table: Tensor, time: Tensor) -> Tensor:
    """(..., node, subject) at (time, subject) in [0, 1], linearly between the nodes."""
    return at_places(table, time * (table.shape[-2] - 1))


def _with_one(scores: Tensor) -> Tensor:
    return torch.nn.functional.pad(scores, (1, 0), value=1.0)


def _by_scores(whole: Tensor, scores: Tensor, time: Tensor) -> Tensor:
    """Each subject's sum of the tables, at its own times."""
    each = whole.flatten(2).mT @ _with_one(scores).mT
    return _at_times(each.unflatten(1, whole.shape[2:]), time)


def _score_prior(
    effects: Tensor, block: Block, covariate_precision: Tensor, variance: Tensor | float = 1.0
) -> tuple[Tensor, Tensor | None]:
    """G E(s) and, if some covariates s have gaps, variance I + G Cov(s) G'. Both start (chain, subject)."""
    covariates = block.covariates.to(effects.dtype)
    if block.unknown is None:
        return covariates @ effects.mT, None
    centre, covariance = gaps.prior(block, covariate_precision.to(effects.dtype))
    lacking = effects[:, None] * block.unknown[:, None]
    return (covariates + centre) @ effects.mT, add_diagonal(lacking @ covariance @ lacking.mT, variance)


@dataclass(frozen=True)
class Patterns(AddedTerm[Tables, Scores]):
    nodes: int  # evenly spaced times, at which the tables are given

    name: ClassVar = "patterns"
    trial: ClassVar = Trial(
        "try_patterns",
        "a model with patterns",
        "each subject has scores on patterns of feature by time",
        "the model has no patterns",
    )
    shared: ClassVar = layout(
        Tables,
        Saved("patterns.mean", "feature node", is_mean=True),
        Saved("patterns.values", "pattern feature node"),
        Saved("patterns.variance", "1+pattern feature"),
        Saved("patterns.scale", "1+pattern"),
        Saved("patterns.link", "1+pattern"),
        Saved("patterns.courses", "1+pattern course node"),
        Saved("patterns.loadings", "1+pattern feature course"),
        Saved("patterns.effects", "pattern covariate"),
    )
    own: ClassVar = layout(Scores, Saved("pattern_scores", "subject pattern"), Saved("pattern_precision", "subject 1"))

    @classmethod
    def propose(cls, study: Study) -> Self | None:
        """In smaller tables the core and the deviations can do their work, and mix better."""
        subjects = len(study.visits.subjects)
        if not study.is_cellwise or study.time_scale.period or study.features < 2 or subjects < FEWEST_SUBJECTS:
            return None
        nodes = lattice.nodes_of(study.time_scale(study.visits.time))
        if not lattice.is_dense(subjects, study.features * nodes, study.observed):
            return None
        return cls(nodes) if lattice.best_fit(lattice.as_array(study.sample(), nodes)).error <= UNEXPLAINED else None

    @property
    def replaces(self) -> frozenset[str]:
        return frozenset(["core"])

    @property
    def sentence(self) -> str:
        return "Each subject also had scores on a few patterns over features and times."

    def axes(self, features: int) -> dict[str, int]:
        return {"node": max(2, self.nodes)}

    def columns(self, design: Design, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        assert design.time_scale is not None
        return design.time_scale(times.ravel()).reshape(1, *times.shape)

    def value(self, shared: Shared, local: Local, columns: Tensor) -> Tensor:
        return _by_scores(self.shared_of(shared).whole, self.local_of(local).scores, columns[0])

    def subtract(self, values: Tensor, block: Block, shared: Shared, local: Local) -> Tensor:
        patterns, scores, found = block.memo.get(self.name, (None, None, None))  # a sweep needs it several times
        if patterns is not self.shared_of(shared).values or scores is not self.local_of(local).scores:
            found = block.to_slots(self.value(shared, local, block.columns_of(self)))
            block.memo[self.name] = self.shared_of(shared).values, self.local_of(local).scores, found
        return values - found

    def predict(self, scene: Scene) -> None:
        """k nodes past an end, a table of link rho and variance V has the mean rho^k P(end), and the variance
        (1 - rho^2k) V."""
        if scene.grid.drift is None:
            return super().predict(scene)
        own, scores = self.shared_of(scene.shared), _with_one(self.local_of(scene.local).scores)
        time, link = scene.columns_of(self)[0, :, :1], own.link[..., None, None].clamp_min(1e-6)
        beyond = (time - time.clamp(0, 1))[:, 0] * (self.nodes - 1)
        decay, weights = link ** beyond.abs(), own.weights * (1 - link.square()).rsqrt()
        scene.offsets.append(
            torch.einsum("drjt,dir->jtid", _at_times(own.whole[..., None], time)[..., 0] * decay, scores)
        )
        variance = (own.variance + weights.square().sum(-1))[..., None] * (1 - decay.square())

        def draw() -> Tensor:
            (count, features), found = own.variance.shape[1:], torch.zeros_like(variance)
            for side in (-1, 1):
                steps, place = (side * beyond).clamp_min(0).unique(return_inverse=True)
                links = link ** steps.diff(prepend=0 * steps[:1])[:, None]
                fresh = future_normals(scene.shared, 2 + side, count, len(steps), features + weights.shape[-1])
                paths = markov.scan(fresh * (1 - links.square()).sqrt(), links.expand_as(fresh).contiguous())
                apart, courses = paths.index_select(2, place).mT.tensor_split([features], 2)
                found = found + apart * own.variance[..., None].sqrt() + weights @ courses
            return torch.einsum("drjt,dir->jtid", found, scores)

        scene.futures.append(Future(torch.einsum("drjt,dir->jtid", variance, scores.square()), draw))

    has_exact_states = True  # but for the scores' tails

    def states(self, shared: Shared, block: Block, slot: int, design: Design, covariate_precision: Tensor) -> States:
        own = self.shared_of(shared)
        now = _at_times(own.whole[..., None], block.columns_of(self)[:, slot].to(shared.loadings))[..., 0, :].transpose(
            1, 3
        )
        centre, covariance = _score_prior(own.effects, block, covariate_precision)
        weights = now[..., 1:] if covariance is None else now[..., 1:] @ cholesky(covariance)
        known = States.of_known(times_vector(now, _with_one(centre)))
        return known._replace(weights=weights, links=torch.ones_like(centre))

    def prior(self, context: Context) -> Constants:
        smooth = context.design.basis(np.linspace(0, 1, self.nodes))[:, :SMOOTH]
        return Constants(context.tensor(*LINKS), context.design.tensor(smooth))

    def start(self, context: Context, sizes: Sizes, chains: int) -> Tables:
        """From a quick fit, since chains do not move between the modes of such a model."""
        data = context.design.data
        step = int(np.ceil(context.subjects * data.feature_count * self.nodes / FIRST_CELLS))
        table = lattice.as_array(data.of_subjects(np.arange(0, len(data.subjects), step)), self.nodes)
        table = np.concatenate(context.team.gather(table))
        found = context.team.gather(lattice.settled(table, lattice.best_fit(table)))[0]
        whole = context.design.tensor(found).repeat(chains, 1, 1, 1)
        variance, count = whole.square().mean(-1) + 1e-4, min(COURSES, data.feature_count // 2)
        return Tables(
            whole[:, 0],
            whole[:, 1:],
            variance,
            variance.mean(-1),
            torch.full_like(variance[..., 0], LINKS[2]),
            whole.new_zeros(*whole.shape[:2], count, self.nodes),
            whole.new_zeros(*whole.shape[:3], count),
            whole.new_zeros(chains, len(found) - 1, context.design.covariates.shape[1]),
        )

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> Scores:
        scores = block.covariates @ self.shared_of(shared).effects.mT
        return Scores(scores, torch.ones_like(scores[..., :1]))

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

    def _scores(self, work: Work, n: int) -> Tensor:
        return self.local_of(work.locals[n]).scores

    def _precision(self, work: Work, n: int) -> Tensor:
        return self.local_of(work.locals[n]).precision

    def _covariates(self, work: Work, n: int) -> Tensor:
        """s, with its gaps drawn given the scores."""
        block, effects, weight = work.blocks[n], self.shared_of(work.shared).effects, self._precision(work, n)
        if block.unknown is None:
            return block.covariates.expand(len(effects), -1, -1)
        precision = work.covariate_precision + weight[..., None] * (effects.mT @ effects)[:, None]
        drawn = gaps.conditional(block, precision, weight * self._scores(work, n) @ effects).draw(work.randoms[n])
        return block.covariates + block.unknown * drawn

    def _set_whole(self, work: Sweep, whole: Tensor) -> None:
        self.set_shared(work, mean=whole[:, 0], values=whole[:, 1:])

    def _spread(self, work: Sweep) -> Tensor:
        """The prior variance of each course's weights, which is drawn whenever it is needed."""
        weights = self.shared_of(work.shared).weights
        squares = weights.square().sum(2, True)
        return work.random.inverse_gamma(WEIGHT[0] + weights.shape[2] / 2, WEIGHT[1] + squares / 2)

    def draw_pattern_scores(self, work: Work) -> None:
        """With levels, rough parts and the gaps in covariates integrated out; and then their precisions."""
        own = self.shared_of(work.shared)

        def draw(n: int) -> Tensor:
            (block, shared, local), old = work.own(n), self._scores(work, n)
            columns = _at_times(own.values.transpose(1, 2)[..., None], block.columns_of(self)[0])
            none = columns[:, 0, :0], shared.loadings[..., :0], 0
            given = block.cells, work.cells[n].covariance, fitted.residual(block, shared, local)
            data = Gaussian.from_products(kernels.subject_products(*given, *none, columns))
            centre, covariance = _score_prior(
                own.effects, block, work.covariate_precision, variance := 1 / self._precision(work, n)
            )
            if covariance is None:
                return old + data.with_prior(centre - old, variance.expand_as(old)).draw(work.randoms[n])
            precision = torch.linalg.inv_ex(covariance).inverse
            change = Gaussian(data.precision + precision, data.linear + times_vector(precision, centre - old))
            return old + change.draw(work.randoms[n])

        def draw_precision(n: int) -> Tensor:
            rest = self._scores(work, n) - self._covariates(work, n) @ own.effects.mT
            return work.randoms[n].gamma(TAILS[0] + rest.shape[2] / 2, TAILS[1] + rest.square().sum(2) / 2)[..., None]

        self.set_own(work, "scores", work.map(draw))
        self.set_own(work, "precision", work.map(draw_precision))

    def shift_patterns(self, work: Sweep) -> None:
        """Along the smoothest splines, with levels and rough parts integrated out, which would hold these in place."""
        own, smooth = self.shared_of(work.shared), work.prior.added[self.name].smooth

        def products(n: int) -> Tensor:
            given = work.blocks[n].cells, work.cells[n].covariance, fitted.residual(*work.own(n))
            return kernels.feature_products(*given, Terms(_with_one(self._scores(work, n)).mT), smooth.shape[1])

        pulled = tridiagonal.times(*tables.prior_precision(own.link, len(smooth)), smooth)
        data = Gaussian.from_products(work.total(products))
        apart = torch.diag_embed(own.variance.mT.reciprocal())  # (chain, feature, table, table)
        prior = torch.einsum("cjrs,crlm->cjrlsm", apart, smooth.T @ pulled).flatten(4).flatten(2, 3)
        pull = (own.apart @ pulled / own.variance[..., None]).transpose(1, 2).flatten(2)
        change = Gaussian(data.precision + prior, data.linear - pull).draw(work.random)
        self._set_whole(work, own.whole + change.unflatten(2, (-1, smooth.shape[1])).transpose(1, 2) @ smooth.T)

    def move_courses(self, work: Sweep) -> None:
        self._draw_patterns(work, True)

    def move_weights(self, work: Sweep) -> None:
        self._draw_patterns(work, False)

    def _draw_patterns(self, work: Sweep, with_courses: bool) -> None:
        """At all times at once, given the rough parts: what is each feature's own, and then courses or weights."""
        own = self.shared_of(work.shared)
        old, law, courses, count = own.whole, own.law, own.courses, own.link.shape[1]

        def products(n: int) -> Tensor:
            """(chain, table x table + table, node, feature)."""
            block, part, scores = work.blocks[n], work.residuals[n], _with_one(self._scores(work, n))
            white, precision = part.curves.split_noise(part.values, part.random)
            precision, node = precision * part.curves.law.weight, self._nodes(block)
            given = (precision, (scores[..., None] * scores[..., None, :]).flatten(2)), (precision * white, scores)
            found = [
                columns.mT @ tables.at_nodes(block.to_visits(cells), node, self.nodes).flatten(1, 2).mT
                for cells, columns in given
            ]
            return torch.cat(found, 1).unflatten(2, (-1, self.nodes)).mT.contiguous()

        gram, pull = work.total(products).tensor_split([count * count], 1)
        data = tables.Evidence(gram.unflatten(1, (count, count)), pull)
        change = tables.change_features(data, own.apart, law, work.random)
        if with_courses:
            moved = tables.change_courses(data.after(change), courses, law, work.random)
            new, parts = old + change.mT + law.weights @ moved, {"courses": courses + moved}
        else:
            moved = tables.change_weights(data.after(change), courses, law, self._spread(work), work.random)
            new, parts = old + change.mT + moved @ courses, {"weights": law.weights + moved}
        before = work.map(lambda n: self.subtract(work.residuals[n].values.neg(), *work.own(n)))
        self.set_shared(work, **parts)
        self._set_whole(work, new)
        work.residuals = work.map(lambda n: work.residuals[n]._replace(values=self.subtract(-before[n], *work.own(n))))

    def _nodes(self, block: Block) -> Tensor:
        return (block.columns_of(self)[0] * (self.nodes - 1)).round().long().clamp(0, self.nodes - 1)

    def trade_with_rough(self, work: Sweep) -> None:
        self._trade(work, False)

    def trade_with_white(self, work: Sweep) -> None:
        self._trade(work, True)

    def _trade(self, work: Sweep, is_white: bool) -> None:
        """An exact move of what all subjects' factors share at each time, into the patterns."""
        own, loadings = self.shared_of(work.shared), fitted.factor_loadings(work.shared)
        old = own.whole
        chosen = work.random.uniform(loadings.shape[-1]).argsort()[: max(1, JOINT_TRADES // old.shape[1])]

        def equations(n: int) -> tuple[Tensor, ...]:
            (block, _, local), curves, random = work.own(n), work.factors[n], work.randoms[n]
            lasting = curves.draw_level(local.factors, random)[1]
            if is_white:
                path = trades.white_path(curves, lasting, random)._replace(noise=random.normal(*lasting.shape))
            else:
                path = trades.rough_path(curves, lasting, block.visits.mask, random)
            path = Path(*(part.index_select(1, chosen) if part.dim() in (2, 4) else part for part in path))
            return tuple(tables.of_paths(path, self._nodes(block), self.nodes, _with_one(self._scores(work, n))))

        loadings = loadings.index_select(2, chosen)
        change = tables.trade(tables.Equations(*work.total(equations)), old, own.law, loadings, work.random)
        self._set_whole(work, old - loadings[:, None] @ change)

        def moved(n: int) -> Tensor:
            block, _, local = work.own(n)
            added = _by_scores(change, self._scores(work, n), block.columns_of(self)[0])
            return local.factors.index_add(1, chosen, added * block.visits.mask)

        work.set_own("factors", work.map(moved))

    def _draw_effects(self, work: Sweep) -> tuple[Tensor, list[Tensor]]:
        """G given the scores, after the gaps in s given both; and each block's v - G s."""
        columns = work.map(lambda n: self._covariates(work, n)[..., 1:])
        weighted = work.map(lambda n: columns[n] * self._precision(work, n))
        gram, pull = work.total(lambda n: (columns[n].mT @ weighted[n], self._scores(work, n).mT @ weighted[n]))
        data = Gaussian(gram[:, None].expand(-1, pull.shape[1], -1, -1), pull)
        new = data.with_prior(0.0, EXPLAINED / pull.shape[2]).draw(work.random)
        return new, work.map(lambda n: self._scores(work, n) - columns[n] @ new.mT)

    def shear_patterns(self, work: Sweep) -> None:
        """The effects G; then an exact move of the tables against each other, in which G's columns count as scores."""
        own, scores = self.shared_of(work.shared), work.map(lambda n: self._scores(work, n))
        effects, rest = self._draw_effects(work) if own.effects.shape[2] > 1 else (own.effects[..., 1:], scores)
        products = work.total(lambda n: (_with_one(rest[n]) * self._precision(work, n)).mT @ _with_one(rest[n]))
        products = products + torch.nn.functional.pad(effects @ effects.mT * effects.shape[2] / EXPLAINED, (1, 0, 1, 0))
        of_tables, of_scores = tables.shear(whole := own.whole, own.law, products, work.random)
        self._set_whole(work, (of_tables @ whole.flatten(2)).view_as(whole))
        self.set_shared(work, effects=torch.nn.functional.pad(of_scores[:, 1:, 1:].mT @ effects, (1, 0)))
        self.set_own(work, "scores", [_with_one(part) @ of_scores[..., 1:] for part in scores])

    def draw_courses(self, work: Sweep) -> None:
        """They come first, since the trades integrate them out."""
        own = self.shared_of(work.shared)
        courses = tables.draw_courses(whole := own.whole, own.law, work.random)
        weights = tables.draw_weights(whole, courses, own.law, self._spread(work), work.random)
        self.set_shared(work, courses=courses, weights=weights)

    def draw_pattern_priors(self, work: Sweep) -> None:
        """The link with the variances summed out; then they, and their scale."""
        own, links = self.shared_of(work.shared), work.prior.added[self.name].links
        features, unlinked = own.variance.shape[2], 1 - links.square()
        rates, shape = own.scale[..., None, None] + tables.squares(own.apart, links) / 2, SHAPE + self.nodes / 2
        chosen = work.random.choose(
            (own.courses.shape[2] - features * (self.nodes - 1)) / 2 * unlinked.log()
            - shape * rates.log().sum(2)
            - unlinked * tables.squares(own.courses, links).sum(2) / 2
        )
        variance = work.random.inverse_gamma(shape, rates.take_along_dim(chosen[..., None, None], -1)[..., 0])
        scale = work.random.gamma(SCALE[0] + features * SHAPE, SCALE[1] + variance.reciprocal().sum(-1))
        self.set_shared(work, link=links.take(chosen), variance=variance, scale=scale)
