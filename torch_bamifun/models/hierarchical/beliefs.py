"""A Kalman filter's belief about a subject's state, in two forms. All arrays are (draw, subject, ...).

The state has a part that the features share, and one for each feature. `Joint` is exact. `Factored` takes the features'
parts as independent given the shared one (Boyen and Koller 1998), which makes the cost linear in the features.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ... import kernels
from ...kernels.operands import Belief, Forecast, Moves, Seen, Update
from ...numerics.gaussian import add_diagonal, cholesky, solve_lower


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


class Factored(Belief):
    __slots__ = ()

    @classmethod
    def start(cls, centre: Tensor, covariance: Tensor, own_variance: Tensor) -> Self:
        own_covariance = own_variance.diag_embed().movedim(2, -1).contiguous()
        own_centre = torch.zeros_like(own_covariance[:, :, 0])
        slope = own_centre.new_zeros(*centre.shape, *own_centre.shape[2:])
        return cls(centre, covariance, own_centre, slope, own_covariance)

    def advance(self, moves: Moves) -> "Factored":
        return Factored(*kernels.advance_belief(self, moves))

    def forecast(self, weights: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Forecast]:
        return (found := kernels.forecast_features(self, weights, own)).mean, found.variance, found

    def observe(self, forecast: Forecast, seen: Seen, with_density: bool = True) -> tuple["Factored", Update]:
        after, update = kernels.observe_features(self, forecast, seen, with_density)
        return Factored(*after), update
