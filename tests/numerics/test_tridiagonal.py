"""A draw is linear in its noise, so unit noises give its covariance exactly."""

import pytest
import torch
from torch.testing import assert_close

from torch_bamifun.numerics import tridiagonal


def problem(size, width):
    generator = torch.Generator().manual_seed(size)
    own, below, pull = (torch.randn(size, width, n, generator=generator).double() for n in (width, width, 1))
    below[0] = 0
    diagonal = own @ own.mT + 12 * torch.eye(width)
    links = torch.block_diag(*below).roll(-width, 1)
    return diagonal, below, pull, torch.block_diag(*diagonal) + links + links.T


@pytest.mark.parametrize("size", [1, 2, 3, 8, 13])
@pytest.mark.parametrize("width", [1, 3])
def test_draws_equal_the_dense_ones(size, width):
    diagonal, below, pull, dense = problem(size, width)
    noises = torch.eye(size * width + 1).double()[:, 1:].unflatten(1, (size, width, 1))
    ways = [lambda noise: tridiagonal.draw_blocks(diagonal, below, pull, noise)]
    if width == 1:
        ways.append(lambda noise: tridiagonal.draw(diagonal[:, 0], below[:, 0], pull[:, 0], noise[:, 0]))
        assert_close(tridiagonal.times(diagonal[:, 0], below[:, 0], pull[:, 0]), dense @ pull[:, 0])
    for way in ways:
        drawn = torch.stack([way(noise).flatten() for noise in noises])
        assert_close(drawn[0], torch.linalg.solve(dense, pull.flatten()))
        assert_close((drawn[1:] - drawn[0]).T @ (drawn[1:] - drawn[0]), dense.inverse())
