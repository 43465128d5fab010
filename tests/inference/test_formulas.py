"""`regress`, its variances, and the refit with an analysis's variables."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf
from torch_bamifun.inference.linear import Fitted, least_squares
from torch_bamifun.inference.regression import joint_tests

from support.helpers import as_table, gappy, quick

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
PEOPLE = pd.DataFrame({"arm": np.tile(list("abc"), 20), "age": np.random.default_rng(0).normal(50, 9, 60)})


@given(st.integers(0, 99), st.sampled_from([1, 3]))
def test_variances_and_degrees_of_freedom_are_those_of_the_dense_formulas(seed, size):
    rng, units = np.random.default_rng(seed), np.arange(24) // size
    columns, outcome = np.c_[np.ones(24), rng.normal(size=(24, 2))], rng.normal(size=24)
    rows = np.linalg.pinv(columns)
    rest, weights = np.eye(24) - columns @ rows, []
    for own in (units == n for n in np.unique(units)):
        values, vectors = np.linalg.eigh(rest[np.ix_(own, own)])
        weights.append(rows[1, own] @ (vectors / values**0.5) @ vectors.T @ rest[own])
    found, spectrum = least_squares(columns[None], outcome[None, :, None], units), np.linalg.svd(weights)[1] ** 2
    wanted = rows[1] @ outcome, np.square(weights @ outcome).sum(), spectrum.sum() ** 2 / np.square(spectrum).sum()
    assert_allclose([own[0, 0, 1] for own in (found.estimates, found.variances, found.df)], wanted)


def test_a_joint_test_holds_its_level_with_few_units():
    rng, units = np.random.default_rng(0), np.arange(48) // 4
    outcomes = rng.normal(size=(12, 600))[units] + rng.normal(size=(48, 600))
    found = least_squares(
        np.c_[np.ones(48), np.eye(3)[units % 3, 1:]][None], np.stack([outcomes] * 2), units
    ).of_columns([1, 2])
    rates = [(joint_tests(own)["p_value"] < 0.05).mean() for own in (found, Fitted(*found[:2], found.df + 1e4))]
    assert rates[0] < 0.05 + 4 * (0.0475 / 600) ** 0.5 < rates[1]


@pytest.fixture(scope="module")
def whole():
    values = np.random.default_rng(1).poisson(3 + np.arange(4), (60, 2, 4)).astype(float)
    table = PEOPLE.loc[np.arange(240) // 4].assign(time=np.tile(range(4), 60), value=values[:, 0].ravel())
    return quick(values, covariates=PEOPLE), table


@pytest.mark.parametrize(
    ("left", "family"), [("value", "gaussian"), ("value", "poisson"), ("I(1 * (value > 4))", "binomial")]
)
def test_complete_data_give_the_usual_estimates(whole, left, family):
    posterior, table = whole
    formula, kind = f"{left} ~ arm * time + np.log(age)", getattr(sm.families, family.capitalize())()
    found = bf.regress(posterior, formula, family=family, imputations=2, check=False).to_frame()
    found = found[found["outcome"] == 0].set_index("term")
    wanted = smf.glm(formula, table, family=kind).fit(cov_type="cluster", cov_kwds={"groups": table.index})
    assert_allclose(found["estimate"][wanted.params.index], wanted.params, rtol=1e-5)
    assert_allclose(found["standard_error"][wanted.params.index], wanted.bse, rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("value ~ weight", {}, "weight.*can use 'arm'"),
        ("value ~ arm + (1 | id)", {}, "no random term"),
        ("score ~ arm", {}, "left side"),
        ("value ~ arm + time", {"time": 2}, "determine each other"),
        ("value ~ arm", {"time": 7}, "among the posterior's times"),
        ("value ~ arm", {"family": "binomial"}, "0 or 1"),
    ],
)
def test_a_formula_that_cannot_be_fitted_is_refused(whole, formula, options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.regress(whole[0], formula, **options)


def test_a_refit_is_remembered_and_changes_none_of_the_posterior_s_answers(tmp_path):
    rng, drug = np.random.default_rng(0), (PEOPLE["arm"] == "b").to_numpy()
    complete = rng.normal(size=(60, 3)) + np.outer(drug, [0, 0, 6])
    posterior = bf.impute(np.where(rng.random((60, 3)) < 0.4, np.nan, complete), seed=0, warmup=19, draws=20)
    before = posterior.mean()
    with pytest.warns(bf.DataWarning, match="lacks 'arm'"):
        found = bf.regress(posterior, "value ~ arm", PEOPLE, time=2)
    with warnings.catch_warnings(action="error", category=bf.DataWarning):
        again = bf.regress(posterior, "value ~ arm", PEOPLE, time=2)
    row = found.to_frame().set_index("term").loc["arm[T.b]"]
    assert abs(row["estimate"] - 6) < 3.5 * row["standard_error"] < 2 and found.tests["p_value"][0] < 1e-4
    assert_array_equal(again.to_frame()["estimate"], found.to_frame()["estimate"])
    assert_array_equal(posterior.mean(), before)
    bf.plots.regression(found).savefig(tmp_path / "picture.png")
    with pytest.raises(bf.InputError, match="cannot be refitted"):
        bf.regress(posterior.predict(complete * [1, 1, np.nan]), "value ~ arm", PEOPLE)


def test_gaps_in_a_variable_are_drawn_and_a_feature_can_be_an_exposure():
    data, people = gappy(60, 2, 4), PEOPLE.mask(np.arange(120).reshape(60, 2) % 11 == 0)
    found = bf.regress(
        posterior := quick(
            as_table(data).assign(subject=lambda own: own["subject"].str[1:].astype(int)), covariates=people
        ),
        "f0 ~ f1 + arm + age",
        imputations=4,
        check=False,
    )
    assert found.to_frame()["term"].tolist() == ["Intercept", "f1", "arm[T.b]", "arm[T.c]", "age"]
    assert (found.to_frame()["monte_carlo_error"] > 0).all()
    assert (
        bf.compare(posterior, PEOPLE["arm"].rename("all"), covariates="age", imputations=4).overall["df"].notna().all()
    )


def test_contrasts_margins_and_mixed_models_are_pooled(whole):
    posterior, table = whole
    plain, mixed = smf.ols("value ~ arm", table).fit(), smf.mixedlm("value ~ time", table, groups=table.index).fit()
    margins = smf.poisson("value ~ time", table).fit(disp=0).get_margeff()
    for result, wanted in (
        (plain.t_test([0, 1, -1]), [plain.params @ [0, 1, -1]]),
        (margins, margins.margeff),
        (mixed, mixed.fe_params),
    ):
        assert_allclose(bf.analyse(posterior, lambda _, own=result: own, 2, check=False).estimate, wanted)
    assert scipy.stats.t.ppf(0.975, bf.analyse(posterior, lambda _: plain.t_test([0, 1, 0]), 2, check=False).df) > 1.96
