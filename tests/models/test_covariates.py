"""Effects that are not shrunk; many covariates, sites, and covariates that change."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import torch_bamifun as bf

from support.helpers import as_table, assert_sound, gappy, quick, relative_error

MEDIUM = {"seed": 0, "warmup": 60, "draws": 60}


@pytest.mark.parametrize("features", [1, 8])
def test_a_brief_effect_in_one_feature_is_not_shrunk(features):
    rng, arm = np.random.default_rng(0), np.arange(120) % 2
    complete = rng.normal(size=(120, features, 20))
    complete[:, 0, 9] += arm
    data = np.where(rng.random((120, 1, 20)) < 0.5, np.nan, complete)
    filled = bf.impute(data, covariates=arm, **MEDIUM).mean()[:, 0, 9]
    best = np.nanmean(data[arm == 1, 0, 9]) - np.nanmean(data[arm == 0, 0, 9])
    assert abs(filled[arm == 1].mean() - filled[arm == 0].mean() - best) < 0.12
    assert abs(filled.mean() - np.mean([np.nanmean(data[arm == own, 0, 9]) for own in (0, 1)])) < 0.06


def test_sites_are_random_effects():
    rng, site = np.random.default_rng(0), np.arange(150) % 30
    complete = 2 * rng.normal(size=30)[site, None] + 0.5 * rng.normal(size=(150, 6))
    data, sites = complete.copy(), pd.DataFrame({"site": [f"s{own}" for own in site]})
    data[:30] = np.nan
    posterior = bf.impute(data, covariates=sites, **MEDIUM)
    assert relative_error(complete, posterior.mean(), np.isnan(data)) < 0.15
    lower, upper = posterior.predict(data[:2], covariates=pd.DataFrame({"site": ["s0", "new"]})).interval()
    assert (upper - lower)[1].mean() > 1.5 * (upper - lower)[0].mean()


def test_two_hundred_covariates_fit_and_more_are_refused():
    covariates = np.random.default_rng(0).normal(size=(30, 201))
    assert_sound(quick(gappy(30, 2, 8), covariates=covariates[:, :200], rank=1))
    with pytest.raises(bf.InputError, match="201 columns"):
        quick(gappy(30, 8), covariates=covariates)
    with pytest.raises(bf.InputError, match="is it an id"):
        quick(gappy(30, 8), covariates=[f"p{n}" for n in range(30)])


def test_a_covariate_that_changes(tmp_path):
    dose = np.random.default_rng(0).integers(0, 2, (30, 10)) * 1.0
    complete = gappy(30, 10, share=0) + 3 * dose
    data, doses = complete + 0 * gappy(30, 10), as_table(dose).rename(columns={"value": "dose"})
    doses = doses[(doses["time"] == 0) | (doses["dose"].diff() != 0)].assign(
        age=lambda own: own["subject"].str[2].astype(int)
    )
    posterior = bf.impute(as_table(data), covariates=doses, **MEDIUM)
    assert relative_error(complete, posterior.mean(), np.isnan(data)) < 0.06
    assert "covariate age, covariate dose" in repr(posterior)
    posterior.save(tmp_path / "model")
    assert_array_equal(bf.load(tmp_path / "model").mean(), posterior.mean())
    again = posterior.predict(as_table(data), covariates=doses).mean()
    assert relative_error(complete, again, np.isnan(data)) < 0.06
    with pytest.raises(bf.InputError, match="needs the covariates 'dose'"):
        posterior.predict(as_table(data))


def test_imputations_come_from_every_chain():
    fit = quick(gappy(6, 8), chains=4, draws=20)._view.fit
    assert np.bincount(fit.spread(20) % 4).tolist() == [5] * 4


def test_covariates_help_and_are_matched_by_id():
    rng = np.random.default_rng(0)
    group = np.arange(60) % 3
    complete = 3.0 * group[:, None] * np.linspace(0, 1, 10) + 0.3 * rng.normal(size=(60, 10))
    table = as_table(np.where((np.arange(60)[:, None] >= 12) | (np.arange(10) == 0), complete, np.nan))
    people = pd.DataFrame(
        {"subject": [f"s{n:02}" for n in range(60)], "arm": np.array(list("abc"))[group], "age": rng.normal(size=60)}
    )
    people.loc[[20, 30], ["arm", "age"]] = None
    mean = bf.impute(table, covariates=people.sample(frac=1, random_state=0), **MEDIUM).mean()
    assert np.abs(mean - complete)[:12, -1].mean() < 0.6
    with pytest.raises(bf.InputError, match=r"ids do not match.*'s00'"):
        quick(table, covariates=people[1:])


@pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
def test_groups_in_the_model_give_nobody_taxa_that_they_never_had():
    rng, people = np.random.default_rng(0), pd.DataFrame({"group": np.arange(12) % 2})
    logs = 4 * rng.normal(size=(12, 1, 30)) + 0.5 * rng.normal(size=(12, 20, 30)) - np.linspace(0, 12, 30)
    counts = rng.multinomial(3000, np.exp(logs) / np.exp(logs).sum(2, keepdims=True)).swapaxes(1, 2)
    data = np.where(rng.random((12, 1, 20)) < 0.3, np.nan, counts)
    absent, strays = np.isnan(data) & ~(data > 0).any(2, keepdims=True), []
    for off in ([], ["smooth_sparse_effects"]):
        settings = MEDIUM | {"transform": "composition", "execution": bf.Execution(rules_off=off)}
        posterior = bf.impute(data, covariates=people, **settings)
        assert ("free_effect_shapes" in set(posterior.decisions["rule"])) == bool(off)
        strays.append((posterior.imputations(40)[:, absent] > 0).mean(1))
    error = np.sqrt(np.var(strays, 1).sum() / 40)
    assert strays[1].mean() - strays[0].mean() > 4 * error
