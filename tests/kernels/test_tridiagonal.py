"""A draw is linear in its noise, so unit noises give its covariance exactly."""

import pytest
import torch
from torch.testing import assert_close

from torch_bamifun.kernels.reference import tridiagonal


def problem(size, width):
    generator = torch.Generator().manual_seed(size)
    own, below, pull = (torch.randn(size, width, n, generator=generator).double() for n in (width, width, 1))
    below[0] = 0
    diagonal = own @ own.mT + 12 * torch.eye(width)
    links = torch.block_diag(*below).roll(-width, 1)
    return diagonal, below, pull, torch.block_diag(*diagonal) + links + links.T


@pytest.mark.parametrize("size", [1, 2, 3, 8, 13])
def test_draws_equal_the_dense_ones(size):
    diagonal, below, pull, dense = (own[:, 0] if own.ndim > 2 else own for own in problem(size, 1))
    assert_close(tridiagonal.times(diagonal, below, pull), dense @ pull)
    noises = torch.eye(size + 1).double()[:, 1:, None]
    drawn = torch.stack([tridiagonal.draw(diagonal, below, pull, noise).flatten() for noise in noises])
    assert_close(drawn[0], torch.linalg.solve(dense, pull.flatten()))
    assert_close((drawn[1:] - drawn[0]).T @ (drawn[1:] - drawn[0]), dense.inverse())


@pytest.mark.parametrize("size", [1, 2, 3, 8, 13])
def test_so_do_solutions_by_blocks(size):
    *given, dense = problem(size, 3)
    assert_close(tridiagonal.solve_blocks(*given).flatten(), torch.linalg.solve(dense, given[2].flatten()))
