"""Which values are left out, and which are not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_bamifun as bf
from torch_bamifun.observation.outliers import far_values

from support.helpers import quick
from support.kinds import KINDS, MEDIUM, hide, latent


@pytest.mark.parametrize("noise", ["gaussian", "student"])
def test_a_gross_outlier_is_named_and_harms_nobody(noise):
    data = hide(80 + 10 * latent(40, 8))
    data[3, 2] = np.nan
    clean = quick(data, noise=noise).interval()
    data[3, 2] = -999
    with pytest.warns(bf.DataWarning, match="-999 of subject '3' at time 2"):
        posterior = bf.impute(data, noise=noise, **MEDIUM)
    assert posterior.imputations(5)[:, 3, 2].min() > 50 and posterior.to_frame()["observed"][3 * 8 + 2]
    assert np.diff(posterior.interval(), axis=0).mean() < 1.2 * np.diff(clean, axis=0).mean()


@given(st.sampled_from(list(KINDS)), st.integers(0, 999))
def test_ordinary_values_are_no_outliers(name, seed):
    values = KINDS[name][0](latent(40, 8, seed=seed)).ravel()
    assert not far_values(values).any()
    assert name == "flags" or np.flatnonzero(far_values(np.r_[values, -9999, -9999])).tolist() == [320, 321]
