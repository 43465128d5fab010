"""Regression on curves, against R's mgcv."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torch_bamifun as bf

from support.helpers import gappy, quick

MEDIUM = {"seed": 0, "warmup": 60, "draws": 100}
pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


def test_sofr_integrates_an_uneven_grid_and_its_bootstrap_agrees():
    rng, months = np.random.default_rng(0), np.array([0, 1, 3, 6, 12, 24.0])
    curves = rng.normal(size=(200, 6))
    outcome = np.trapezoid(curves, months) + rng.normal(size=200)
    analytic, resampled = (bf.sofr(curves, outcome, time=months, bootstrap=count) for count in (0, 200))
    assert_allclose(analytic.estimate, 1, atol=0.08)
    assert_allclose(resampled.coefficient.standard_error, analytic.coefficient.standard_error, rtol=0.3)


def test_sofr_of_the_curve_does_not_depend_on_the_grid():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 6)
    level = rng.normal(size=300)
    outcome = 2 * level + rng.normal(size=300)
    posterior = bf.impute(level[:, None] + 1.2 * rng.normal(size=(300, 6)), time, covariates=outcome, **MEDIUM)
    coarse, fine = (
        bf.sofr(posterior.predict(time=np.linspace(0, 1, n)), outcome, of="curve").integral for n in (6, 60)
    )
    assert (
        abs(coarse.estimate - fine.estimate) < coarse.standard_error
        and abs(coarse.estimate - 2) < 3 * coarse.standard_error
    )
    assert fine.standard_error < 1.2 * coarse.standard_error
    noisy = bf.sofr(posterior, outcome).integral  # attenuated, as the trapezoid's squared weights sum to 0.18
    assert abs(noisy.estimate - 2 / (1 + 0.18 * 1.2**2)) < 3 * noisy.standard_error < 2 - noisy.estimate


FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_sofr_agrees_with_mgcv(family):
    table, wanted = (pd.read_csv(FIXTURES / f"mgcv_{name}.csv") for name in ("data", family))
    curves = table.iloc[:, 3:].to_numpy() * np.r_[2, np.ones(28), 2]  # R summed with equal weights
    fit = bf.sofr(curves, table[family], table[["z"]], family, time=np.linspace(0, 1, 30))
    assert np.abs(fit.estimate - wanted["estimate"][1:]).max() < 0.02 * np.ptp(wanted["estimate"][1:])
    assert_allclose(fit.coefficient.standard_error, wanted["se"][1:], rtol=0.05)
    assert_allclose(fit.summary().loc["z", ["estimate", "standard_error"]], wanted.iloc[0], rtol=0.02)


@pytest.mark.filterwarnings("error:The outcome was not")
def test_the_outcome_is_brought_into_the_imputation_model(curves, fitted):
    with pytest.warns(bf.DataWarning, match="lacks 'outcome', so it is fitted again"):
        later = bf.sofr(fitted, curves.outcome).integral
    posterior = bf.impute(curves.data, curves.time, covariates=curves.outcome, seed=0, warmup=60, draws=40)
    fit, complete = (
        bf.sofr(posterior, curves.outcome),
        bf.sofr(curves.complete, curves.outcome, time=curves.time).integral,
    )
    assert abs(fit.integral.estimate - complete.estimate) < 4 * np.sqrt(fit.integral.between)
    assert abs(later.estimate - complete.estimate) < 4 * np.sqrt(later.between)
    assert (fit.interval(simultaneous=True)[1] > fit.interval()[1]).all()


def test_the_bootstrap_agrees_with_the_analytic_variance(curves):
    analytic, resampled = (
        bf.sofr(curves.complete, curves.outcome, bootstrap=n).integral.standard_error for n in (0, 100)
    )
    assert resampled == pytest.approx(analytic, rel=4 / np.sqrt(200))


def test_a_feature_of_a_tensor():
    data, outcome = gappy(30, 3, 10, share=0), np.random.default_rng(1).normal(size=30)
    assert_allclose(
        bf.sofr(quick(data, rank=1), outcome, feature=2).estimate, bf.sofr(data[:, 2], outcome).estimate, atol=1e-6
    )
    with pytest.raises(bf.InputError, match="feature="):
        bf.sofr(data, outcome)


def test_impossible_regressions_are_named(curves):
    level = curves.complete.mean(1)
    with pytest.raises(bf.InputError, match="Separation"):
        bf.sofr(curves.complete, level > 0, family="binomial")
    with pytest.raises(bf.InputError, match="Separation"):
        bf.sofr(curves.complete, curves.outcome > 0, curves.outcome > 3, "binomial")
    with pytest.raises(bf.InputError, match="constant"):
        bf.sofr(curves.complete, np.ones(150))
    with pytest.raises(bf.InputError, match="ids do not match"):
        bf.sofr(curves.complete, pd.Series(level, np.arange(150) + 1))
