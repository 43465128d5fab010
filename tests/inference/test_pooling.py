"""Rubin's rules, against R's mice; and analyses over imputations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import torch_bamifun as bf

pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


def test_too_few_imputations_get_a_warning():
    with pytest.warns(bf.DataWarning, match="About 60 would"):
        assert_allclose(bf.pool([13, 14, 15, 16, 17], [1.5] * 5).monte_carlo_error, 0.5**0.5)


def test_multinomial_and_survival_models_pool(trial):
    import lifelines
    import statsmodels.formula.api as smf

    rng = np.random.default_rng(0)
    people = pd.DataFrame({"T": rng.exponential(size=120), "k": rng.integers(0, 3, 120), "first": trial[0][:, 0]})
    multinomial = smf.mnlogit("k ~ first", people).fit(disp=0)
    pooled = bf.analyse(trial[2], lambda _: multinomial, 2).to_frame()
    assert_allclose(
        pooled.loc["2:first", ["estimate", "standard_error"]],
        [multinomial.params[1]["first"], multinomial.bse[1]["first"]],
    )
    cox = bf.analyse(trial[2], lambda own: lifelines.CoxPHFitter().fit(people[["T"]].assign(v=own.mean(1)), "T"), 3)
    assert list(cox.names) == ["v"] and cox.between[0] > 0


FIXTURES = Path(__file__).parent.parent / "fixtures"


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


def test_an_interval_stays_in_proportion_when_nearly_all_is_imputed():
    pooled = bf.pool(np.random.default_rng(0).normal(size=100), np.full(100, 1e-4), complete_df=40)
    assert pooled.df == 1 and np.ptp(pooled.interval()) < 30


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

    pooled, fits = bf.analyse(fitted, analysis, 5, check=False), [analysis(own) for own in fitted.imputations(5)]
    wanted = bf.pool([fit.params for fit in fits], [fit.bse**2 for fit in fits], 148)
    pd.testing.assert_frame_equal(pooled.to_frame(), wanted.to_frame())
    assert pooled.wald_test(["level"]).statistic == pytest.approx(pooled.estimate[1] ** 2 / pooled.variance[1])
