"""What all subjects share belongs to the mean, and what one subject's features share is found at once."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import torch_bamifun as bf
from torch_bamifun.posterior.diagnostics import diagnose

from support.helpers import quick, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")


def test_dropouts_share_a_crash_that_all_who_stay_show():
    rng, after, left = np.random.default_rng(5), np.arange(8) >= 4, np.arange(24) % 4 == 0
    logs = rng.normal(0, 1.2, (24, 1, 20)) + rng.normal(0, 0.7, (24, 8, 20)) - np.arange(20) / 5
    logs[:, after, 4:] -= 12 + rng.normal(0, 3, (24, 4, 1))
    counts = rng.multinomial(5000, np.exp(logs) / np.exp(logs).sum(2, keepdims=True)).swapaxes(1, 2)
    data = np.where(left[:, None, None] & (np.arange(8) >= 3), np.nan, counts)
    taxa = (quick(data, transform="composition", warmup=100, draws=40).imputations(20) > 0).sum(2)
    assert taxa[:, left][..., after].mean() < 1.35 * taxa[:, ~left][..., after].mean() < 0.5 * taxa[..., 0].mean()


def test_a_group_keeps_its_trend_beside_strong_factors():
    rng, drug, left = np.random.default_rng(3), np.arange(48) % 2 == 1, np.arange(48) % 6 < 2
    state = rng.normal(size=(48, 1)) + rng.normal(size=(48, 6)) + 3 * drug[:, None] * np.arange(6) / 5
    values = 100 * (state[:, None] * np.array([1, -1, 0.7, 0.5])[:, None] + 0.3 * rng.normal(size=(48, 4, 6)))
    values[left, :, 4:] = np.nan
    posterior = quick(values, covariates=pd.DataFrame({"arm": 1 * drug}), by="arm", warmup=80, draws=40)
    mean, jumped = (own.mean()[:, 0, -1] for own in (posterior, posterior.assuming(reference={"arm": 0})))
    assert (mean - jumped)[drug & left].mean() > 0.75 * (mean[drug].mean() - mean[~drug].mean())


def test_new_subjects_get_the_exact_conditional_mean_without_a_burn_in():
    """One signal, measured by four precise sensors."""
    rng, lag = np.random.default_rng(1), abs(np.subtract.outer(np.arange(60), np.arange(60)))
    signal = lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(50, 1, 120)))[..., 60:]
    values, hidden = signal + 0.05 * rng.normal(size=(50, 4, 60)), rng.random((25, 4, 60)) < 0.75
    given, covariance = (
        np.where(hidden, np.nan, values[25:]),
        np.kron(np.ones((4, 4)), 0.9**lag) + 0.05**2 * np.eye(240),
    )
    exact = given.reshape(25, -1).copy()
    for row, gaps in zip(exact, np.isnan(exact), strict=True):
        row[gaps] = covariance[gaps][:, ~gaps] @ np.linalg.solve(covariance[~gaps][:, ~gaps], row[~gaps])
    posterior = quick(values[:25], transform=None, warmup=80, draws=30)
    for found in (posterior.predict(given).mean(), bf.nn.Imputer(posterior).eval()(torch.tensor(given)).numpy()):
        errors = (relative_error(values[25:], own.reshape(given.shape), hidden) for own in (found, exact))
        assert next(errors) < 1.15 * next(errors)


@pytest.mark.parametrize(("apart", "converged"), [(0.02, True), (0.4, False)])
def test_chains_that_disagree_on_a_scale_have_converged_only_if_it_hardly_matters(apart, converged):
    rng = np.random.default_rng(0)
    scales = 7 * (1 + apart * np.arange(2)[:, None, None] + 0.001 * rng.normal(size=(2, 300, 4)))
    assert diagnose(rng.normal(size=(2, 300, 20)), None, scales).converged == converged
