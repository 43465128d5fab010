"""The parameters of new subjects, given draws of the shared ones.

A few chains pass through those draws in turn. One draw is much like the next, so only the first needs a burn-in.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ...numerics import trees
from ...numerics.random import Random
from ...numerics.team import Team
from ...observation.noise import Noise
from ..blocks import Block
from .conditionals import subjects, visits
from .draws import blank_local
from .state import Local, Shared, Sizes, State
from .sweep import in_order
from .term import Stage, Term
from .work import Work


class Effort(NamedTuple):
    chains: int
    burn: int  # sweeps under a chain's first draw
    between: int  # and under each later one
    paths: int  # the factors' joint draw, which costs more than all other steps, is in one sweep of this many


class Purpose(NamedTuple):
    """The effort that it needs, by what holds the chains back."""

    scales: Effort  # nothing but each subject's scale
    paths: Effort  # factors, which can be drawn at all visits at once
    slow: Effort  # factors that cannot, or many latent values


INTERVALS = Purpose(Effort(16, 3, 1, 1), Effort(8, 8, 2, 2), Effort(8, 20, 3, 3))
MOMENTS = Purpose(Effort(32, 3, 1, 1), Effort(2, 4, 1, 2), Effort(2, 12, 2, 3))
ONE_DRAW = Purpose(Effort(1, 3, 0, 1), Effort(1, 4, 0, 2), Effort(1, 16, 0, 3))
PRIOR = Purpose(*[Effort(10**6, 1, 0, 10**6)] * 3)  # with nothing observed, each conditional is the prior
FEW_LATENT, MANY_LATENT = 0.01, 0.25  # shares of the values that are known only within an interval


@dataclass(frozen=True)
class Newcomers:
    """What is fixed in a model."""

    terms: Sequence[Term]
    sizes: Sizes
    covariate_precision: Tensor
    scales: Tensor
    noise: Noise
    latent_share: float  # in the data that it was fitted to
    usual_scale: Tensor | float = 1.0  # of its subjects. From one, a scale can take ten sweeps to get there.

    def effort(self, purpose: Purpose, block: Block) -> Effort:
        """It does not depend on these subjects' values, so that none changes another's result."""
        if self.latent_share > MANY_LATENT or self.noise.has_weights:
            return purpose.slow
        if self.sizes.factor:
            is_joint = subjects.can_filter(block, self.sizes) or visits.can_draw_paths(block)
            return purpose.paths if is_joint else purpose.slow
        return purpose.paths if self.latent_share > FEW_LATENT or block.terms else purpose.scales

    def _sweep(self, block: Block, shared: Shared, local: Local, random: Random, with_paths: bool) -> Local:
        work = Work(
            State(shared, (local,)), [block], [random], Team(), self.noise, self.covariate_precision, self.scales
        )
        steps = (step for term in self.terms for step in term.subject_steps(work))
        for step in in_order(own for own in steps if with_paths or own[0] != Stage.PATHS):
            step(work)
        return work.locals[0]

    def draw(self, block: Block, shared: Shared, effort: Effort, random: Random) -> Local:
        """One for each draw of `shared`, whose number must be a multiple of the chains', or fewer."""
        count, local, kept, done = len(shared.loadings), None, [], 0
        for start in range(0, count, effort.chains):
            own = trees.take(shared, slice(start, start + effort.chains))
            if local is None:
                local = blank_local(self.terms, block, own, self.sizes, self.noise)
                local = local._replace(scale=local.scale * self.usual_scale)
            for _ in range(effort.between if start else effort.burn):
                local = self._sweep(block, own, local, random, block.is_seen and done % effort.paths == 0)
                done += 1
            kept.append(local)
        return trees.concatenate(kept) if len(kept) > 1 else kept[0]
