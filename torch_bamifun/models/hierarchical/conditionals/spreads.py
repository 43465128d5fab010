"""How a subject's scale depends on its covariates: it is multiplied by exp(x'g), where a gap in x counts as
the mean."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.random import Random
from ....numerics.team import Team
from ...blocks import Block

SPREAD_VARIANCE = 0.25  # the prior variance of x'g, however many the columns
BOUND = 3.0  # on x'g
Statistics = tuple[Tensor, Tensor]  # see `process.scale_statistics`


class SpreadPrior(NamedTuple):
    columns: Tensor  # (column, covariate): picks those that have an effect
    scales: Tensor


def multipliers(block: Block, effects: Tensor) -> Tensor:
    """(chain, 1, subject), from (chain, covariate) or from none."""
    covariates = block.covariates[:, : effects.shape[1]].to(effects.dtype)
    return (effects @ covariates.T).clamp(-BOUND, BOUND).exp()[:, None]


def likelihood(block: Block, statistics: Statistics, effects: Tensor, scales: Tensor, weights: Tensor) -> Tensor:
    """With the subjects' own scales summed out: its logarithm and then its gradient, as (chain, 1 + covariate)."""
    (squares, count), variance = statistics, multipliers(block, effects).mT * scales
    ratio, count = squares.mT / variance, count.T
    logs = weights.log()[:, None] - 0.5 * (ratio + count * variance.log())
    slope = 0.5 * (logs.softmax(-1) * (ratio - count)).sum(-1)
    return torch.cat([logs.logsumexp(-1).sum(1, keepdim=True), slope @ block.covariates], 1)


def update_spreads(
    effects: Tensor,
    blocks: Sequence[Block],
    statistics: Sequence[Statistics],
    weights: Tensor,
    prior: SpreadPrior,
    team: Team,
    random: Random,
    climb: bool,
) -> Tensor:
    """A Metropolis step of random length towards Newton's estimate, which a normal posterior would always accept."""
    (columns, scales), chains = prior, len(effects)
    precision, spread = len(columns) / SPREAD_VARIANCE, weights @ scales.log().square()[:, None]

    def information(n: int) -> Tensor:
        covariates, count = columns @ blocks[n].covariates.T, statistics[n][1]
        return covariates * (count / (2 + count * spread))[:, None] @ covariates.T

    curvature = team.total(information, range(len(blocks))) + precision * (columns @ columns.T)
    root = torch.linalg.cholesky_ex(curvature).L

    def evaluate(own: Tensor) -> tuple[Tensor, Tensor]:
        """The log posterior, and its gradient where the curvature is one."""
        found = team.total(lambda n: likelihood(blocks[n], statistics[n], own, scales, weights), range(len(blocks)))
        gradient = columns @ (found[:, 1:] - precision * own)[..., None]
        whitened = torch.linalg.solve_triangular(root, gradient, upper=False)
        return found[:, :1] - 0.5 * precision * own.square().sum(1, keepdim=True), whitened[..., 0]

    length, normal = random.uniform(chains, 1).sqrt().clamp_min(0.01), random.normal(chains, len(columns))
    deviation, (before, slope) = (length * (2 - length)).sqrt(), evaluate(effects)
    step = length * slope + deviation * normal
    proposal = effects + torch.linalg.solve_triangular(root.mT, step[..., None], upper=True)[..., 0] @ columns
    after, slope = evaluate(proposal)
    asymmetry = 0.5 * (normal.square() - ((step + length * slope) / deviation).square()).sum(1, keepdim=True)
    odds = after - before + (asymmetry.clamp_min(0) if climb else asymmetry)
    return torch.where(random.uniform(chains, 1).log() < odds, proposal, effects)
