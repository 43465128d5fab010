"""New subjects and new times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import torch_bamifun as bf

from support.helpers import as_table, coverage_error, gappy, quick, relative_error, shared_visits


def test_new_curves_are_as_good_as_fitted_ones(curves, fitted):
    hidden = np.isnan(curves.data)
    again = relative_error(curves.complete, fitted.predict(curves.data).mean(), hidden)
    assert again < 1.05 * relative_error(curves.complete, fitted.mean(), hidden)
    new = bf.simulate_curves(150, points=40, seed=9)
    assert coverage_error(new.complete, fitted.predict(new.data).interval(), np.isnan(new.data)) < 4


def test_an_absent_feature_is_imputed(fitted_tensor):
    new = shared_visits(40, seed=3)
    new.data[:, 1] = np.nan
    posterior = fitted_tensor.predict(new.data)
    assert coverage_error(new.complete, posterior.interval(), np.isnan(new.data)) < 4
    assert relative_error(new.complete[:, 1], posterior.mean()[:, 1], ~np.isnan(new.data[:, 0])) < 0.25


def test_features_align_by_name():
    table = as_table(gappy(8, 3, 10) + np.array([0, 100, 200])[:, None])
    posterior = quick(table, rank=1)
    new = posterior.predict(table[table["feature"] == "f2"])
    assert list(new.features) == ["f0", "f1", "f2"]
    assert_allclose(new.mean().mean((0, 2)), [0, 100, 200], atol=2)
    with pytest.raises(bf.InputError, match="does not know the features 'other'"):
        posterior.predict(table.replace({"f2": "other"}))


def test_new_times(curves, fitted):
    assert_allclose(fitted.predict(time=curves.time[[7, 3]]).mean("curve"), fitted.mean("curve")[:, [7, 3]], atol=0.3)
    with pytest.warns(bf.DataWarning, match="forecast"):
        fitted.predict(time=[0.5, 2.5])
