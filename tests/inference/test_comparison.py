"""Differences between groups."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf
from torch_bamifun.inference import groups
from torch_bamifun.inference.pooling import with_q_values
from torch_bamifun.inference.statistics import pooled_table

from support.helpers import gappy, quick

pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


def test_on_complete_data_a_comparison_is_welch_s_test():
    values, first = gappy(30, 2, 5, share=0), np.arange(30) < 10
    values[first] *= 3
    found = bf.compare(quick(values, rank=1), first, imputations=2)
    welch = scipy.stats.ttest_ind(values[first], values[~first], equal_var=False)
    table = found.over_time.sort_values(["outcome", "time"])
    assert_allclose(table["estimate"] / table["standard_error"], welch.statistic.ravel())
    assert_allclose(found.overall["estimate"], np.trapezoid(values[first].mean(0) - values[~first].mean(0)) / 4)


def rejections(spoil=lambda table: table):
    """Of 20 null features and 10 others, with unequal groups and spreads: the level and the false discovery rate."""
    rng, member = np.random.default_rng(0), np.arange(24) < 8
    design = groups.Regressors(np.c_[np.ones(24), member], np.ones(24, bool), ["a", "b"], np.arange(24))
    nulls, false = [], []
    for _ in range(300):
        outcomes = rng.normal(size=(1, 24, 30)) * (1 + member[:, None]) + 3 * member[:, None] * (np.arange(30) < 10)
        found = groups.contrasts(design, outcomes.repeat(2, 0))
        table = with_q_values(spoil(pooled_table(found, None, range(30), {"group": ["b"]}, 0.95)[0]))
        nulls.append(np.mean(table["p_value"][10:] < 0.05))
        false.append(np.sum(table["q_value"][10:] < 0.05) / max(1, np.sum(table["q_value"] < 0.05)))
    return [(np.mean(own) - 0.05) / scipy.stats.sem(own) for own in (nulls, false)]


def test_the_level_and_the_false_discovery_rate_hold():
    assert max(rejections()) < 4 < min(rejections(lambda table: table.assign(p_value=table["p_value"] / 2.5)))


def test_a_comparison_finds_the_effect_and_refits_without_the_groups(trial, tmp_path):
    data, drug, posterior = trial
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The imputation model lacks")
        found = bf.compare(posterior, "arm", reference="placebo")
    last = found.over_time.iloc[-1]
    assert last["group"] == "drug" and last["lower"] < -2 < last["upper"] < -1 and "placebo" in repr(found)
    for statistic in ("area", lambda completed: completed[:, -1]):
        other = bf.compare(posterior, drug, statistic)
        assert other.over_time.empty and other.overall["upper"][0] < 0
    for own in (found, other):
        bf.plots.comparison(own).savefig(tmp_path / "picture.png")
    with pytest.warns(bf.DataWarning, match="lacks 'groups'"):
        bf.compare(quick(data), drug)
    with pytest.raises(bf.InputError, match="composition"):
        bf.compare(posterior, "arm", "shannon")


def test_cells_after_an_exit_do_not_exist(trial, tmp_path):
    data, drug, _ = trial
    posterior = quick(data, until="last", covariates=drug)
    posterior.save(tmp_path / "model")
    for values in (posterior.mean(), *posterior.interval(), *bf.load(tmp_path / "model").imputations(2)):
        assert_array_equal(np.isnan(values), np.isnan(data))
    assert len(posterior.to_frame()) == np.sum(~np.isnan(data)) and posterior.to_xarray()["mean"].shape == data.shape
    wanted = np.nanmean(data[drug], 0) - np.nanmean(data[~drug], 0)
    assert_allclose(bf.compare(posterior, drug).over_time["estimate"], wanted)
    assert np.isfinite(posterior.components().scores).all()
    with pytest.raises(bf.InputError, match="end early"):
        bf.sofr(posterior, np.arange(120.0))
    with pytest.raises(bf.InputError, match="later than that subject's until"):
        quick(data, until=np.full(120, 2.0))


def test_clusters_are_the_units_and_whole_sites_are_noticed():
    site = np.arange(120) // 10
    rng, people = np.random.default_rng(0), pd.DataFrame({"arm": site % 2, "site": [f"s{own}" for own in site]})
    data = rng.normal(size=12)[site, None] + rng.normal(size=(120, 3))
    posterior = bf.impute(data, covariates=people, seed=0, warmup=4, draws=4)
    with pytest.warns(bf.DataWarning, match="whole levels of 'site'"):
        found = bf.compare(posterior, "arm", check=False)
    assert bf.compare(posterior, "arm", clusters=False).overall["df"][0] > 100
    means = data[:, 0].reshape(12, 10).mean(1)
    assert np.isclose(found.over_time["p_value"][0], scipy.stats.ttest_ind(means[1::2], means[::2]).pvalue, rtol=0.01)


def test_unequal_follow_up_is_no_difference():
    rng, arm, time = np.random.default_rng(0), np.arange(80) % 2, np.arange(6)
    until = np.where((arm == 1) & (rng.random(80) < 0.7), 2, 5)
    data = np.where(time > until[:, None], np.nan, 10 + time + rng.normal(size=(80, 6)))
    posterior = bf.impute(data, covariates=pd.DataFrame({"arm": arm}), until=until, seed=0, warmup=4, draws=4)
    for statistic in (None, "area"):
        assert bf.compare(posterior, "arm", statistic, check=False).overall["p_value"][0] > 0.001
