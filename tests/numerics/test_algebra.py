"""Splines, and the adapter to TensorLy."""

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import tensorly
import torch
from torch.testing import assert_close

from torch_bamifun.numerics import splines, tensors

from support import reference


def test_the_penalty_is_the_integral_of_second_derivatives():
    knots, time = splines.even_knots(7), np.linspace(0, 1, 4001)
    second = splines.bsplines(knots, time, 2)
    dense = scipy.integrate.simpson(second[:, :, None] * second[:, None], x=time, axis=0)
    np.testing.assert_allclose(splines.inner_products(knots, 2), dense, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("basis", [splines.smooth_basis(np.linspace(0, 1, 30) ** 2, 9), splines.periodic_basis(9)])
def test_bases_are_orthonormal(basis):
    values = basis((np.arange(20_000) + 0.5) / 20_000)
    np.testing.assert_allclose(values.T @ values / len(values), np.eye(9), atol=1e-4)


def test_unfolding_and_khatri_rao_agree_and_leave_the_backend_alone():
    v, w, u = (reference.stream(n).normal(2, n, 3) for n in (4, 5, 6))
    whole = torch.einsum("cir,cjr,ckr->cijk", v, w, u)
    assert_close(tensors.unfold(whole, 2), u @ tensors.khatri_rao(v, w).mT)
    assert tensorly.get_backend() == "numpy"
