"""The components of the posterior curves."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import torch_bamifun as bf

from support.helpers import gappy, relative_error


def test_components_find_the_truth(tensor, fitted_tensor):
    found, function = fitted_tensor.components(2), np.cos(3 * tensor.time)
    assert abs(np.corrcoef(found.functions[0], function)[0, 1]) > 0.99
    assert_allclose(found.loadings[:, 0], np.array([1, -1, 0.5, 2]) / 1.25, atol=0.15)
    assert found.variance_explained[0] > 0.8 > found.variance_explained[1]
    assert (found.function_band[0][0] < found.functions[0]).all() and (
        found.functions[0] < found.function_band[1][0]
    ).all()
    mean = fitted_tensor.mean("curve")
    assert relative_error(mean - mean.mean(0), found.to_tensorly().to_tensor(), mean == mean) < 0.1


pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


@pytest.mark.long
def test_components_do_not_depend_on_the_spacing_and_their_bands_cover():
    time, covered = np.linspace(0, 1, 21), []
    functions = 2**0.5 * np.cos(np.pi * np.array([[1], [2]]) * time)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=(80, 2)) * [2, 1] @ functions + 0.5 * rng.normal(size=(80, 21))
        posterior = bf.impute(values + 0 * gappy(80, 21, seed=seed), time, seed=0, warmup=40, draws=30)
        found = posterior.components(2)
        truth = functions * np.sign((found.functions * functions).sum(1, keepdims=True))
        covered.append(np.mean((found.function_band[0] <= truth) & (truth <= found.function_band[1])))
    assert np.mean(covered) > 0.95 - max(0.03, 3 * scipy.stats.sem(covered))
    uneven = posterior.predict(time=np.r_[np.linspace(0.4, 0.6, 60), time]).components(2)
    assert_allclose(uneven.variance_explained, found.variance_explained, atol=0.03)
