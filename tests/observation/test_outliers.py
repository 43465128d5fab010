"""Which values are left out, and which are not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_bamifun as bf
from torch_bamifun.observation.outliers import far_values

from support.helpers import quick

MEDIUM = {"seed": 0, "warmup": 60, "draws": 60}
KINDS = {  # a function of a latent value, the words for it, and what it can give
    "normal": (lambda z: z, "^normal$", np.isfinite),
    "skewed": (lambda z: np.exp(z), "skewed, non-negative", lambda x: x >= 0),
    "zeros": (lambda z: np.exp(z) * (z > -0.2), "heaped at 0", lambda x: x >= 0),
    "ceiling": (lambda z: np.minimum(27 + 3 * z, 30), "heaped at 30", lambda x: x <= 30),
    "counts": (lambda z: np.round(np.exp(1.5 + z / 2)), "whole", lambda x: (x >= 0) & (x == x.round())),
    "scores": (lambda z: 25.0 * np.digitize(z, [-1, 0, 1.5]), "ordinal", lambda x: np.isin(x, [0, 25, 50, 75])),
    "flags": (lambda z: (z > 0.5) * 1.0, "binary", lambda x: np.isin(x, [0, 1])),
}


def latent(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return 0.8 * rng.normal(size=(*shape[:-1], 1)) + 0.6 * rng.normal(size=shape)


def hide(values, share=0.3):
    return np.where(np.random.default_rng(1).random(values.shape) < share, np.nan, values)


@pytest.mark.parametrize("noise", ["gaussian", "student"])
def test_a_gross_outlier_is_named_and_harms_nobody(noise):
    data = hide(80 + 10 * latent(40, 8))
    data[3, 2] = np.nan
    clean = quick(data, noise=noise).interval()
    data[3, 2] = -999
    with pytest.warns(bf.DataWarning, match="-999 of subject '3' at time 2"):
        posterior = bf.impute(data, noise=noise, **MEDIUM)
    assert posterior.mean()[3, 2] == -999
    assert np.diff(posterior.interval(), axis=0).mean() < 1.2 * np.diff(clean, axis=0).mean()


@given(st.sampled_from(list(KINDS)), st.integers(0, 999))
def test_ordinary_values_are_no_outliers(name, seed):
    values = KINDS[name][0](latent(40, 8, seed=seed)).ravel()
    assert not far_values(values).any()
    assert name == "flags" or np.flatnonzero(far_values(np.r_[values, -9999, -9999])).tolist() == [320, 321]
