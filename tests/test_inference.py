from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import gappy, quick
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import torch_bamifun as bf

FIXTURES = Path(__file__).parent / "fixtures"


def test_the_worked_example():
    pooled = bf.pool(range(13, 18), range(3, 8))
    assert (pooled.estimate, pooled.variance, pooled.df) == pytest.approx((15, 8, 28.444444))


def test_pool_agrees_with_mice():
    fits, wanted = (pd.read_csv(FIXTURES / f"mice_{name}.csv").to_numpy() for name in ("fits", "pooled"))
    pooled = bf.pool(fits[:, :3], fits[:, 3:].reshape(-1, 3, 3), complete_df=37)
    found = [
        pooled.estimate,
        pooled.variance,
        pooled.df,
        pooled.missing_information,
        pooled.p_value,
        *pooled.interval(),
    ]
    assert_allclose(np.transpose(found), wanted, rtol=1e-8)


def test_no_variance_between_imputations():
    pooled = bf.pool([0.1] * 7, [4.0] * 7)
    assert np.isfinite(pooled.df)
    assert (pooled.missing_information, pooled.interval()[1]) == pytest.approx((0, 0.1 + 2 * 1.959964), abs=1e-6)
    with pytest.raises(bf.InputError, match="at least two"):
        bf.pool([1.0], [1.0])


@given(st.integers(0, 10**6), st.integers(2, 9), st.floats(1e-6, 1e6))
def test_pooling_follows_the_units_and_ignores_the_order(seed, count, unit):
    rng = np.random.default_rng(seed)
    estimates, variances = rng.normal(size=(count, 2, 3)), rng.random((count, 2, 3))
    first, second = bf.pool(estimates, variances, 20), bf.pool(estimates[::-1] * unit, variances[::-1] * unit**2, 20)
    assert_allclose(np.array(second.interval()) / unit, first.interval(), rtol=1e-7, atol=1e-9)
    assert (first.variance >= first.within).all() and (first.df < 20).all()


@pytest.mark.filterwarnings("ignore:With 10 imputations")
def test_the_joint_test_holds_its_level():
    """Under the null, with 30% of the information missing."""
    rng, within, ratio = np.random.default_rng(0), np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 1]]), 3 / 7
    root, values = np.linalg.cholesky(within), []
    for _ in range(1500):
        estimates = (np.sqrt(1 + ratio) * rng.normal(size=3) + np.sqrt(ratio) * rng.normal(size=(10, 3))) @ root.T
        values.append(bf.pool(estimates, [within] * 10).wald_test().p_value)
    assert scipy.stats.kstest(values, "uniform").pvalue > 1e-4


def test_analyse_takes_statsmodels_results(curves, fitted):
    from statsmodels.formula.api import ols

    def analysis(completed):
        return ols("y ~ level", pd.DataFrame({"y": curves.outcome, "level": completed.mean(1)})).fit()

    pooled, fits = bf.analyse(fitted, analysis, 5), [analysis(own) for own in fitted.imputations(5)]
    wanted = bf.pool([fit.params for fit in fits], [fit.bse**2 for fit in fits], 148)
    pd.testing.assert_frame_equal(pooled.to_frame(), wanted.to_frame())
    assert pooled.wald_test(["level"]).statistic == pytest.approx(pooled.estimate[1] ** 2 / pooled.variance[1])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_sofr_agrees_with_mgcv(family):
    table, wanted = (pd.read_csv(FIXTURES / f"mgcv_{name}.csv") for name in ("data", family))
    curves = table.iloc[:, 3:].to_numpy() * np.r_[2, np.ones(28), 2]  # R summed with equal weights
    fit = bf.sofr(curves, table[family], table[["z"]], family, time=np.linspace(0, 1, 30))
    assert np.abs(fit.estimate - wanted["estimate"][1:]).max() < 0.02 * np.ptp(wanted["estimate"][1:])
    assert_allclose(fit.coefficient.standard_error, wanted["se"][1:], rtol=0.05)
    assert_allclose(fit.summary().loc["z", ["estimate", "standard_error"]], wanted.iloc[0], rtol=0.02)


@pytest.mark.filterwarnings("error:The outcome was not")
def test_the_outcome_belongs_in_the_imputation_model(curves, fitted):
    with pytest.warns(bf.DataWarning, match="outcome was not in the imputation model"):
        without = bf.sofr(fitted, curves.outcome).integral
    posterior = bf.impute(curves.data, curves.time, covariates=curves.outcome, seed=0, warmup=60, draws=40)
    fit, complete = (
        bf.sofr(posterior, curves.outcome),
        bf.sofr(curves.complete, curves.outcome, time=curves.time).integral,
    )
    assert abs(fit.integral.estimate - complete.estimate) < 4 * np.sqrt(fit.integral.between)
    assert without.estimate < fit.integral.estimate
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
