"""One time of a Kalman filter whose cost is linear in the features."""

import torch
from torch import Tensor

from ..operands import Belief, Forecast, Moves, Seen, Update
from .gaussian import add_diagonal


def _by_shared(slope: Tensor, matrix: Tensor) -> Tensor:
    """One product for all features: (column, shared) times (shared, own, feature)."""
    return (matrix @ slope.flatten(3)).unflatten(3, slope.shape[3:])


def advance_belief(belief: Belief, moves: Moves) -> Belief:
    """To the next time. The features' parts are then taken as independent again (Boyen and Koller 1998)."""
    (centre, covariance, own_centre, slope, own_covariance), (links, fresh) = belief, moves[:2]
    own_links, own_fresh = (own.mT.contiguous() for own in moves[2:4])
    cross = covariance * links[..., None, :]
    later = add_diagonal(links[..., None] * cross, fresh)
    back = torch.linalg.solve_ex(later, cross.mT).result  # of the old shared part on the new
    # What the new part does not tell of the old. Only the entries that move have any.
    left, moving = (covariance - cross @ back)[..., moves.still :, moves.still :], slope[:, :, moves.still :]
    for first, second in zip(_by_shared(moving, left).unbind(2), moving.unbind(2), strict=True):
        own_covariance = own_covariance.addcmul(first[:, :, :, None], second[:, :, None])
    own_covariance = own_covariance * own_links[:, :, :, None] * own_links[:, :, None]
    own_covariance.diagonal(dim1=2, dim2=3).add_(own_fresh.mT)
    slope = _by_shared(slope, back) * own_links[:, :, None]
    return Belief(centre * links, later, own_centre * own_links, slope, own_covariance)


def forecast_features(belief: Belief, weights: Tensor, own: Tensor) -> Forecast:
    """From their weights on the shared part, (feature, shared), and on their own, (feature, own)."""
    total, own = weights.mT.contiguous(), own.mT.contiguous()
    mean = (belief.centre[:, :, None] @ total)[:, :, 0] + (own * belief.own_centre).sum(2)
    for slope, weight in zip(belief.slope.unbind(3), own[:, :, None].unbind(3), strict=True):
        total = total.addcmul(slope, weight)
    pull = (belief.own_covariance * own[:, :, :, None]).sum(2)
    own_variance = (pull * own).sum(2)
    return Forecast(mean, own_variance + (belief.covariance @ total * total).sum(2), own_variance, total, pull)


def observe_features(belief: Belief, forecast: Forecast, seen: Seen, with_density: bool) -> tuple[Belief, Update]:
    """Exactly. The log determinant is whole only `with_density`."""
    mean, _, own_variance, total, pull = forecast
    precision = seen.mask / (own_variance + seen.noise)  # of each error, given the shared part
    weighted = total * precision[:, :, None]
    widening = add_diagonal(belief.covariance @ (weighted @ total.mT), 1.0)
    covariance = torch.linalg.solve_ex(widening, belief.covariance).result
    covariance, along = (covariance + covariance.mT) / 2, (weighted @ seen.error[..., None])[..., 0]
    change, gain = (covariance @ along[..., None]).mT, pull * precision[:, :, None]
    slope = belief.slope.addcmul(gain[:, :, None], total[:, :, :, None], value=-1)
    own_centre = belief.own_centre.addcmul(gain, seen.error[:, :, None]) + _by_shared(slope, change)[:, :, 0]
    own_covariance = belief.own_covariance.addcmul(gain[:, :, :, None], pull[:, :, None], value=-1)
    kept = 1 - own_variance * precision
    squares = (precision * seen.error.square()).sum(-1) - (along * change[:, :, 0]).sum(-1)
    mean = mean + (1 - kept) * seen.error + kept * (change @ total)[:, :, 0]
    variance = kept * own_variance + kept.square() * (covariance @ total * total).sum(2)
    logs = -precision.where(seen.mask > 0, 1).log().sum(-1)  # both are by Woodbury's identity
    logs = logs + torch.linalg.slogdet(widening).logabsdet if with_density else logs
    after = Belief(belief.centre + change[:, :, 0], covariance, own_centre, slope, own_covariance)
    return after, Update(mean, variance, squares, logs)
