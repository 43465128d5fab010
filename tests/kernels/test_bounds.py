"""Under TORCH_BAMIFUN_CHECK_BOUNDS=1, which CI sets once, a kernel that reaches outside a tensor raises."""

import pytest
import torch

from torch_bamifun import kernels
from torch_bamifun.kernels.compiled.memory import IS_CHECKED
from torch_bamifun.kernels.operands import Covariance

pytestmark = pytest.mark.skipif(not IS_CHECKED, reason="bounds are not being checked")


@pytest.mark.parametrize("axis", range(4))
def test_a_planted_short_axis_is_found(axis):
    cells = torch.ones(3, 4, 5, 21)
    covariance = Covariance(cells, cells, cells, cells, cells, cells[:, :, 0], cells[:, :, 0, 0])
    assert kernels.draw_level(covariance, cells, None)[0].eq(5).all()
    with pytest.raises(IndexError, match="outside a tensor"):
        kernels.draw_level(covariance, cells.narrow(axis, 0, 2), None)
