"""The factored filter, beside the normal distribution of the whole state."""

import pytest
import torch

from torch_bamifun.kernels.operands import Belief, Moves, Seen

from support.reference import stream

LEAD, FEATURES = (2, 19), 3


def some_belief(random, shared, own):
    root, roots = random.normal(*LEAD, shared, 2 * shared), random.normal(*LEAD, FEATURES, own, 2 * own)
    parts = random.normal(*LEAD, own, FEATURES), random.normal(*LEAD, shared, own, FEATURES) / 2
    return Belief(
        random.normal(*LEAD, shared), root @ root.mT / shared, *parts, (roots @ roots.mT).movedim(2, -1) / own
    )


def whole(belief):
    """The mean and covariance of the shared part and then of each feature's."""
    shared, each = belief.centre.shape[-1], torch.eye(FEATURES).double()
    slopes = torch.cat([torch.eye(shared).expand(*LEAD, -1, -1), belief.slope.mT.flatten(3)], -1)
    covariance = slopes.mT @ belief.covariance @ slopes
    own = torch.einsum("diuvj,jk->dijukv", belief.own_covariance, each)
    covariance[..., shared:, shared:] += own.flatten(4).flatten(2, 3)
    return torch.cat([belief.centre, belief.own_centre.mT.flatten(2)], -1), covariance


@pytest.mark.parametrize(("shared", "own", "still"), [(5, 2, 2), (2, 4, 0), (1, 2, 1)])
def test_advancing_keeps_all_but_the_covariances_between_features(backend, shared, own, still):
    random = stream(shared)
    belief, links, fresh = some_belief(random, shared, own), *random.uniform(2, *LEAD, shared)
    links[..., :still], fresh[..., :still] = 1, 0
    moves = Moves(links, fresh, *random.uniform(2, *LEAD, FEATURES, own), still)
    links, fresh = (torch.cat([first, each.flatten(2)], -1) for first, each in zip(moves[:2], moves[2:4], strict=True))
    (mean, covariance), found = whole(belief), whole(backend.advance_belief(belief, moves))
    owner = torch.cat([torch.zeros(shared), 1 + torch.arange(FEATURES * own) // own])
    kept = (owner == owner[:, None]) | (owner * owner[:, None] == 0)
    backend.check(found[0], mean * links)
    backend.check(found[1] * kept, (links[..., None] * covariance * links[..., None, :] + fresh.diag_embed()) * kept)


@pytest.mark.parametrize(("shared", "own"), [(5, 2), (1, 4)])
def test_forecasts_and_updates_are_exact(backend, shared, own):
    random = stream(own)
    belief, weights = some_belief(random, shared, own), [random.normal(*LEAD, FEATURES, n) for n in (shared, own)]
    each = torch.einsum("diju,jk->dijku", weights[1], torch.eye(FEATURES).double()).flatten(3)
    (mean, covariance), design = whole(belief), torch.cat([weights[0], each], -1)

    def check(found, mean, covariance):
        backend.check(found.mean, (design @ mean[..., None])[..., 0])
        backend.check(found.variance, (design @ covariance * design).sum(-1))

    check(forecast := backend.forecast_features(belief, *weights), mean, covariance)
    mask, error = (random.uniform(*LEAD, FEATURES) < 0.6).double(), random.normal(*LEAD, FEATURES)
    seen, used = Seen(mask, error, 0.2 + random.uniform(*mask.shape)), design * mask[..., None]
    within = used @ covariance @ used.mT + seen.noise.where(mask > 0, 1).diag_embed()
    gain, error = covariance @ used.mT @ within.inverse(), (error * mask)[..., None]
    wanted = mean + (gain @ error)[..., 0], covariance - gain @ used @ covariance
    after, update = backend.observe_features(belief, forecast, seen, True)
    check(update, *wanted)
    for found, dense in zip(whole(after), wanted, strict=True):
        backend.check(found, dense)
    backend.check(update.squares, (error.mT @ within.inverse() @ error)[..., 0, 0])
    backend.check(update.log_determinant, within.logdet())
