"""The exponential, by way of exp2. On AMD processors torch's own is a quarter as fast, as it goes through MKL."""

import math

from torch import Tensor

LOG2_E = math.log2(math.e)
LEAST_EXPONENT = -36.0  # in powers of two; beyond this, products turn denormal and slow


def decay(gap: Tensor, length: Tensor) -> Tensor:
    """exp(-gap / length), but never quite zero."""
    return (gap * (-LOG2_E / length)).clamp_min_(LEAST_EXPONENT).exp2_()
