"""A Kalman filter's belief about a subject's state, in two forms. All arrays are (draw, subject, ...).

The state has a part that the features share, and one for each feature. `Joint` is exact. `Factored` takes the features'
parts as independent given the shared one (Boyen and Koller 1998), which makes the cost linear in the features.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...numerics.gaussian import add_diagonal, cholesky, solve_lower, times_vector


class Moves(NamedTuple):
    """From one time to the next, each entry of the state is multiplied by its link, and gains its fresh variance."""

    links: Tensor  # (shared,)
    fresh: Tensor
    own_links: Tensor  # (feature, own)
    own_fresh: Tensor
    still: int = 0  # so many first entries of the shared part are constants


class Seen(NamedTuple):
    """Each is (feature,)."""

    mask: Tensor
    error: Tensor  # about the forecast
    noise: Tensor  # its variance


class Update(NamedTuple):
    mean: Tensor  # (feature,), without the noise
    variance: Tensor
    squares: Tensor  # of the errors, whitened
    log_determinant: Tensor  # of their covariance


class Joint(NamedTuple):
    centre: Tensor  # (state,)
    covariance: Tensor

    @classmethod
    def start(cls, centre: Tensor, covariance: Tensor, own_variance: Tensor) -> Self:
        size = own_variance.shape[2:].numel()
        whole = torch.nn.functional.pad(covariance, (0, size, 0, size))
        diagonal = torch.cat([0 * centre, own_variance.flatten(2)], -1)
        return cls(torch.nn.functional.pad(centre, (0, size)), add_diagonal(whole, diagonal))

    def advance(self, moves: Moves) -> "Joint":
        links, fresh = (torch.cat([own, each.flatten(2)], -1) for own, each in zip(moves[:2], moves[2:4], strict=True))
        return Joint(self.centre * links, add_diagonal(links[..., None] * self.covariance * links[..., None, :], fresh))

    def forecast(self, weights: Tensor, own: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """Each feature's mean and variance, from its weights on the two parts; and what `observe` needs."""

        def weighted(rows: Tensor) -> Tensor:
            shared, each = rows.tensor_split([weights.shape[-1]], -2)
            return weights @ shared + (each.unflatten(-2, own.shape[-2:]) * own[..., None]).sum(-2)

        cross, mean = weighted(self.covariance), weighted(self.centre[..., None])[..., 0]
        within = weighted(cross.mT)
        return mean, within.diagonal(dim1=-2, dim2=-1), (mean, within, cross)

    def observe(self, forecast: tuple[Tensor, ...], seen: Seen, with_density: bool = True) -> tuple["Joint", Update]:
        """`forecast` has the features' means, their covariance, and their covariance with the state."""
        (mean, within, cross), mask = forecast, seen.mask[..., None]
        root = cholesky(add_diagonal(within * mask * mask.mT, seen.noise * seen.mask + 1 - seen.mask))
        solved = solve_lower(root, torch.cat([seen.error[..., None], within, cross], -1) * mask)
        error, along, gain = solved.tensor_split([1, 1 + within.shape[-1]], -1)
        variance = (within.diagonal(dim1=-2, dim2=-1) - along.square().sum(-2)).clamp_min(0)
        density = error.square().sum((-2, -1)), 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        flat = gain.flatten(0, 1)
        covariance = torch.baddbmm(self.covariance.flatten(0, 1), flat.mT, flat, alpha=-1).view_as(self.covariance)
        after = Joint(self.centre + (gain * error).sum(-2), covariance)
        return after, Update(mean + (along * error).sum(-2), variance, *density)


def _by_shared(slope: Tensor, matrix: Tensor) -> Tensor:
    """One product for all features: (column, shared) times (shared, own, feature)."""
    return (matrix @ slope.flatten(3)).unflatten(3, slope.shape[3:])


class Factored(NamedTuple):
    """The features come last, since the other axes are too short for a processor's vectors."""

    centre: Tensor  # (shared,)
    covariance: Tensor
    own_centre: Tensor  # (own, feature)
    slope: Tensor  # (shared, own, feature): of a feature's part on the shared one
    own_covariance: Tensor  # (own, own, feature), given the shared part

    @classmethod
    def start(cls, centre: Tensor, covariance: Tensor, own_variance: Tensor) -> Self:
        own_covariance = own_variance.diag_embed().movedim(2, -1).contiguous()
        own_centre = torch.zeros_like(own_covariance[:, :, 0])
        slope = own_centre.new_zeros(*centre.shape, *own_centre.shape[2:])
        return cls(centre, covariance, own_centre, slope, own_covariance)

    def advance(self, moves: Moves) -> "Factored":
        (centre, covariance, own_centre, slope, own_covariance), (links, fresh) = self, moves[:2]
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
        return Factored(centre * links, later, own_centre * own_links, slope, own_covariance)

    def forecast(self, weights: Tensor, own: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        total, own = weights.mT.contiguous(), own.mT.contiguous()
        mean = (self.centre[:, :, None] @ total)[:, :, 0] + (own * self.own_centre).sum(2)
        for slope, weight in zip(self.slope.unbind(3), own[:, :, None].unbind(3), strict=True):
            total = total.addcmul(slope, weight)
        pull = (self.own_covariance * own[:, :, :, None]).sum(2)
        own_variance = (pull * own).sum(2)
        return mean, own_variance + (self.covariance @ total * total).sum(2), (mean, own_variance, total, pull)

    def observe(self, forecast: tuple[Tensor, ...], seen: Seen, with_density: bool = True) -> tuple["Factored", Update]:
        mean, own_variance, total, pull = forecast
        precision = seen.mask / (own_variance + seen.noise)  # of each error, given the shared part
        weighted = total * precision[:, :, None]
        widening = add_diagonal(self.covariance @ (weighted @ total.mT), 1.0)
        covariance = torch.linalg.solve_ex(widening, self.covariance).result
        covariance, along = (covariance + covariance.mT) / 2, times_vector(weighted, seen.error)
        change, gain = times_vector(covariance, along)[:, :, None], pull * precision[:, :, None]
        slope = self.slope.addcmul(gain[:, :, None], total[:, :, :, None], value=-1)
        own_centre = self.own_centre.addcmul(gain, seen.error[:, :, None]) + _by_shared(slope, change)[:, :, 0]
        own_covariance = self.own_covariance.addcmul(gain[:, :, :, None], pull[:, :, None], value=-1)
        kept = 1 - own_variance * precision
        squares = (precision * seen.error.square()).sum(-1) - (along * change[:, :, 0]).sum(-1)
        mean = mean + (1 - kept) * seen.error + kept * (change @ total)[:, :, 0]
        variance = kept * own_variance + kept.square() * (covariance @ total * total).sum(2)
        logs = -precision.where(seen.mask > 0, 1).log().sum(-1)  # both are by Woodbury's identity
        logs = logs + torch.linalg.slogdet(widening).logabsdet if with_density else logs
        after = Factored(self.centre + change[:, :, 0], covariance, own_centre, slope, own_covariance)
        return after, Update(mean, variance, squares, logs)
