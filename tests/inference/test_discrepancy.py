"""Pooled results check themselves, and use each fit's own variance."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import torch_bamifun as bf
from torch_bamifun.inference.comparison import renamed

from support.helpers import gappy, quick


def slope(y, x):
    rows = np.linalg.pinv(np.c_[x, np.ones(len(y))])
    return rows[0] @ y, rows[0] @ rows[0] * np.var(y - x * (rows[0] @ y))


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    level = rng.normal(size=600)
    y, unknown = level + rng.normal(size=600), level**2 + 0.3 * rng.normal(size=600)
    data = np.where(rng.random((600, 4)) < 0.5, np.nan, level[:, None] + rng.normal(size=(600, 4)))
    return bf.impute(data, covariates=y, seed=0, draws=40), y, unknown


def test_an_analysis_that_the_model_supports_passes(study):
    posterior, y, _ = study
    with warnings.catch_warnings(action="error"):
        assert abs(bf.analyse(posterior, lambda own: slope(y, own.mean(1)), 60).discrepancy) < 2


def test_one_that_it_does_not_is_refused_with_the_direction(study, tmp_path):
    posterior, _, unknown = study

    def curved(completed):
        return slope(unknown, completed.mean(1) ** 2)

    with pytest.raises(bf.InputError, match=r"cannot reproduce.*too low.*variables=.*check=False"):
        bf.analyse(posterior, curved, 60)
    bf.plots.discrepancy(bf.analyse(posterior, lambda own: (own.mean(), 0.01))).savefig(tmp_path / "check.png")
    assert np.isnan(bf.analyse(posterior, curved, 60, check=False).discrepancy)


def test_robust_standard_errors_and_their_degrees_of_freedom_are_kept():
    from lifelines import CoxPHFitter
    from statsmodels.formula.api import ols

    rng, cluster = np.random.default_rng(0), np.arange(60) // 6
    table = pd.DataFrame({"x": rng.normal(size=10)[cluster], "t": rng.exponential(size=10)[cluster], "c": cluster})
    table["t"] += 0.1 * rng.random(60)
    cox, posterior = CoxPHFitter().fit(table, "t", cluster_col="c"), quick(gappy(60, 3))
    pooled = bf.analyse(posterior, lambda _: cox, 2, check=False)
    assert pooled.standard_error == pytest.approx(cox.standard_errors_.to_numpy())
    assert pooled.standard_error[0] ** 2 != pytest.approx(cox.variance_matrix_.iloc[0, 0], rel=0.2)
    line = ols("t ~ x", table).fit(cov_type="cluster", cov_kwds={"groups": cluster}, use_t=True)
    assert bf.analyse(posterior, lambda _: line, 2, check=False).df.max() <= 9


def test_adjusting_for_what_the_model_lacks_refits():
    people = pd.DataFrame({"arm": np.arange(40) % 2})
    with pytest.warns(bf.DataWarning, match="lacks 'age'"):
        bf.compare(quick(gappy(40, 4), covariates=people), "arm", covariates=pd.DataFrame({"age": np.arange(40.0)}))


def test_a_function_that_cannot_be_checked_is_refused(study):
    posterior, *_ = study
    seen = posterior.imputations(2)
    seen, values = seen[0] == seen[1], seen[0]

    def picky(completed):
        assert np.array_equal(completed[seen], values[seen])
        return completed.mean(), 0.01

    with pytest.raises(bf.InputError, match=r"failed on 20 of 20.*check=False"):
        bf.analyse(posterior, picky, 20)


def test_a_built_in_analysis_allows_for_the_bias_that_its_check_finds():
    """The groups differ in kurtosis alone, which the model lacks, and which a threshold turns into an effect."""
    rng, arm = np.random.default_rng(0), np.arange(1600) % 2
    complete = np.where(arm[:, None], rng.choice([-1, 1], (1600, 2)), 0) + np.where(arm[:, None], 0.1, 1) * rng.normal(
        size=(1600, 2)
    )
    data = np.where(rng.random(complete.shape) < 0.5, np.nan, complete)
    off = bf.Execution(rules_off=["try_free_laws"])
    posterior = bf.impute(data, covariates=pd.DataFrame({"arm": arm}), transform=None, seed=0, draws=30, execution=off)
    with pytest.warns(bf.DataWarning, match="allow for that bias"):
        checked = bf.regress(posterior, "I(value**2 > 0.25) ~ arm", imputations=60)
    plain = bf.regress(posterior, "I(value**2 > 0.25) ~ arm", imputations=60, check=False)
    own, other = (found.to_frame().iloc[1] for found in (checked, plain))
    assert own["estimate"] == other["estimate"] and checked.tests["p_value"][0] > plain.tests["p_value"][0]
    assert other["upper"] < 1 - 2 * scipy.stats.norm.cdf(-0.5) < own["upper"]
    assert "arm on weight is" in renamed(checked, {"value": "weight"})._check.sentence(posterior._view)
