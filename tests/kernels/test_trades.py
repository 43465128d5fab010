"""Moves against the rough parts, along whole series, beside dense algebra."""

import pytest
import torch

from torch_bamifun.kernels.operands import Path, Seasonal

from support.kernel_cases import Backend, gaussian
from support.reference import routine_covariance, stream

CHAINS, SLOTS, SUBJECTS = 2, 23, 3


def rough_parts(random, count, seen=0.8):
    """A path, and the matrix that whitens it: (chain, curve, subject, slot, slot)."""
    shape = CHAINS, count, SLOTS, SUBJECTS
    inverse, gaps, share = 0.5 + random.uniform(*shape), 0.1 + random.uniform(*shape), random.uniform(*shape[:2]) / 2
    gaps[:, :, 0], time = torch.inf, gaps.cumsum(2).mT
    deviation = ((1 - share[..., None, None]).sqrt() / inverse).mT
    covariance = deviation[..., None] * deviation[..., None, :] * (-(time[..., None] - time[..., None, :]).abs()).exp()
    moves = (random.uniform(*shape[1:]) < seen).double()
    path = Path(inverse, (-gaps).exp(), share, torch.ones_like(moves), moves, *random.normal(2, *shape))
    return path, torch.linalg.cholesky(covariance).inverse()


def innovations(path, whiten):
    return (whiten @ path.values.mT[..., None])[..., 0]


@pytest.mark.parametrize("factors", [1, 3])
def test_a_trade_is_the_least_squares_change_towards_the_noise(backend, factors):
    random = stream(factors)
    (cells, whiten), (own, own_whiten) = rough_parts(random, 4), rough_parts(random, factors, 1)
    loadings, each = random.normal(CHAINS, 4, factors), torch.eye(factors).double().expand(CHAINS, -1, -1)
    slopes = [(whiten * cells.moves.mT[:, :, None], loadings), (-own_whiten, each)]
    design = torch.cat([torch.einsum("cjist,cjf->cijsft", *pair).flatten(4).flatten(2, 3) for pair in slopes], 2)
    target = torch.cat([innovations(*pair) - pair[0].noise.mT for pair in ((cells, whiten), (own, own_whiten))], 1)
    dense = torch.linalg.lstsq(design, target.transpose(1, 2).flatten(2)[..., None]).solution
    backend.check(backend.trade_paths(cells, own, loadings), dense.view(CHAINS, SUBJECTS, factors, -1).movedim(1, -1))


def routine_problem(nodes, steps):
    random = stream(nodes)
    path, whiten = rough_parts(random, 2)
    law = Seasonal(0.2 + random.uniform(2, CHAINS, 2, SUBJECTS), *0.9 * random.uniform(2, 2, CHAINS, 2))
    place = (steps * random.uniform(2, SLOTS, SUBJECTS)).cumsum(1)
    return path, whiten, place, law, random.normal(2, CHAINS, SUBJECTS, 2, nodes)


@pytest.mark.parametrize(("nodes", "period"), [(19, 0), (19, 6), (81, 40)])
def test_routines_and_their_evidence(backend, nodes, period):
    path, whiten, place, law, (old, noise) = routine_problem(nodes, 0.8)
    between = (1 - (place.mT[..., None] - torch.arange(nodes)).abs()).clamp_min(0)
    design, before = whiten @ (between * path.moves.mT[..., None]), old.transpose(1, 2)
    target = innovations(path, whiten) + (design @ before[..., None])[..., 0]
    prior = law.variance[..., None, None] * routine_covariance(law.link, law.memory, nodes, period)[:, :, :, None]
    pull = (design.mT @ target[..., None]).expand(2, -1, -1, -1, -1, -1)
    dense = gaussian(prior.inverse() + design.mT @ design, pull, noise.transpose(1, 2)[..., None].expand_as(pull))
    whole = torch.distributions.MultivariateNormal(0 * target, design @ prior @ design.mT + torch.eye(SLOTS))
    drawn, rise = backend.draw_routines(path, place, old, law, period, noise)
    backend.check(drawn, dense[..., 0].transpose(2, 3))
    backend.check(rise, whole.log_prob(target).diff(dim=0)[0])


def test_back_ends_agree_where_visits_pass_over_nodes(backend):
    """The test of the joint distribution shows that such a draw is right."""
    path, _, place, law, (old, noise) = routine_problem(13, 4)
    given = path, place % 12, old, law, 0, noise
    for pair in zip(backend.draw_routines(*given), Backend("torch", torch.float64).draw_routines(*given), strict=True):
        backend.check(*pair)


def test_a_repeated_time_adds_nothing_to_the_evidence(backend):
    path, _, place, law, (old, noise) = routine_problem(19, 0.8)
    order = torch.tensor([*range(8), *range(7, SLOTS)])
    twice = Path(*(own if own is path.share else own.index_select(-2, order) for own in path))
    twice.present[:, 8], twice.decay[:, :, 8] = 0, 1
    found = backend.draw_routines(twice, place[:, order], old, law, 0, noise)
    for pair in zip(found, backend.draw_routines(path, place, old, law, 0, noise), strict=True):
        backend.check(*pair)
