"""Normal draws under a tridiagonal precision, by cyclic reduction: linear in cost, and logarithmic in calls."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def previous(values: Tensor) -> Tensor:
    """Along the last axis but one, with a zero in front."""
    return pad(values[..., :-1, :], (0, 0, 1, 0))


def following(values: Tensor) -> Tensor:
    return pad(values[..., 1:, :], (0, 0, 0, 1))


def times(diagonal: Tensor, below: Tensor, values: Tensor) -> Tensor:
    """The matrix of `draw` times the values."""
    return diagonal * values + below * previous(values) + following(below * values)


def draw(diagonal: Tensor, below: Tensor, pull: Tensor, noise: Tensor) -> Tensor:
    """From N(Q^-1 pull, Q^-1), along the last axis but one. `below` links each place to the one before, or is zero.

    Every other place is integrated out, which leaves a problem of the same form, and is then drawn given the rest.
    """
    if (size := diagonal.shape[-2]) == 1:
        return (pull + noise * diagonal.sqrt()) / diagonal
    if size % 2:
        diagonal = pad(diagonal, (0, 0, 0, 1), value=1.0)
        below, pull, noise = (pad(own, (0, 0, 0, 1)) for own in (below, pull, noise))
    (kept, gone), (right, left), (pull, own_pull), (noise, own_noise) = (
        own.unflatten(-2, (-1, 2)).unbind(-2) for own in (diagonal, below, pull, noise)
    )
    right = following(right)
    to_left, to_right = left / gone, right / gone
    even = draw(
        kept - left * to_left - previous(right * to_right),
        -previous(left * to_right),
        pull - own_pull * to_left - previous(own_pull * to_right),
        noise,
    )
    odd = (own_pull + own_noise * gone.sqrt()) / gone - to_left * even - to_right * following(even)
    return torch.stack([even, odd], -2).flatten(-3, -2)[..., :size, :]


def solve_blocks(diagonal: Tensor, below: Tensor, pull: Tensor, noise: Tensor | None = None) -> Tensor:
    """As `draw`, with matrices for numbers: (place, ..., row, column). `pull` and `noise` have one column."""
    noise = torch.zeros_like(pull) if noise is None else noise
    size, width = len(diagonal), diagonal.shape[-1]
    identity = torch.eye(width, dtype=diagonal.dtype, device=diagonal.device)
    if size == 1:
        root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(diagonal).L, identity, upper=False)
        return root.mT @ (root @ pull + noise)
    if size % 2:
        diagonal = torch.cat([diagonal, identity.expand_as(diagonal[:1])])
        below, pull, noise = (torch.cat([own, torch.zeros_like(own[:1])]) for own in (below, pull, noise))
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(diagonal[1::2]).L, identity, upper=False)
    # The first place has no link, so rolling brings a zero to the end, and then back to the front.
    whitened = root @ torch.cat([below[1::2], below[::2].roll(-1, 0).mT, pull[1::2]], -1)
    left, right = (whitened[..., : 2 * width].mT @ whitened).split(width, -2)
    right = right.roll(1, 0)
    even = solve_blocks(
        diagonal[::2] - left[..., :width] - right[..., width:-1],
        -right[..., :width],
        pull[::2] - left[..., -1:] - right[..., -1:],
        noise[::2],
    )
    neighbours = torch.cat([even, even.roll(-1, 0)], -2)
    odd = root.mT @ (whitened[..., -1:] + noise[1::2] - whitened[..., :-1] @ neighbours)
    return torch.stack([even, odd], 1).flatten(0, 1)[:size]
