"""From imputations to a finding: comparisons, dropout, exits, and analyses that must not mislead."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import as_table, gappy, quick
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf
from torch_bamifun.inference import comparison

MEDIUM = {"seed": 0, "warmup": 60, "draws": 100}
pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


@pytest.fixture(scope="module")
def trial():
    """The drug lowers the last of five visits by 2, and a third of the subjects drop out."""
    rng, time = np.random.default_rng(0), np.arange(5)
    people = pd.DataFrame({"arm": ["drug", "placebo"] * 60})
    complete = rng.normal(size=(120, 1)) - (people == "drug").to_numpy() * time / 2 + rng.normal(size=(120, 5)) / 2
    data = np.where(time > np.where(rng.random(120) < 1 / 3, rng.integers(0, 4, 120), 4)[:, None], np.nan, complete)
    return data, (people["arm"] == "drug").to_numpy(), bf.impute(data, covariates=people, **MEDIUM)


def test_on_complete_data_a_comparison_is_welch_s_test():
    values, groups = gappy(30, 2, 5, share=0), np.arange(30) < 10
    values[groups] *= 3
    found = bf.compare(quick(values, rank=1), groups, imputations=2)
    welch = scipy.stats.ttest_ind(values[groups], values[~groups], equal_var=False)
    table = found.over_time.sort_values(["outcome", "time"])
    assert_allclose(table["estimate"] / table["standard_error"], welch.statistic.ravel())
    assert_allclose(found.overall["estimate"], np.trapezoid(values[groups].mean(0) - values[~groups].mean(0)) / 4)


def rejections(spoil=lambda table: table):
    """Of 20 null features and 10 others, with unequal groups and spreads: the level and the false discovery rate."""
    rng, member = np.random.default_rng(0), np.arange(24) < 8
    design = comparison.Design(np.c_[np.ones(24), member], np.ones(24, bool), ["a", "b"])
    nulls, false = [], []
    for _ in range(300):
        outcomes = rng.normal(size=(1, 24, 30)) * (1 + member[:, None]) + 3 * member[:, None] * (np.arange(30) < 10)
        table = comparison._with_q_values(
            spoil(comparison._table(design, outcomes.repeat(2, 0), list(range(30)), 0.95))
        )
        nulls.append(np.mean(table["p_value"][10:] < 0.05))
        false.append(np.sum(table["q_value"][10:] < 0.05) / max(1, np.sum(table["q_value"] < 0.05)))
    return [(np.mean(own) - 0.05) / scipy.stats.sem(own) for own in (nulls, false)]


def test_the_level_and_the_false_discovery_rate_hold():
    assert max(rejections()) < 4 < min(rejections(lambda table: table.assign(p_value=table["p_value"] / 2.5)))


def test_a_comparison_finds_the_effect_and_warns_without_the_groups(trial, tmp_path):
    data, drug, posterior = trial
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The groups")
        found = bf.compare(posterior, "arm", reference="placebo")
    last = found.over_time.iloc[-1]
    assert last["group"] == "drug" and last["lower"] < -2 < last["upper"] < -1 and "placebo" in repr(found)
    for statistic in ("area", lambda completed: completed[:, -1]):
        other = bf.compare(posterior, drug, statistic)
        assert other.over_time.empty and other.overall["upper"][0] < 0
    for own in (found, other):
        bf.plots.comparison(own).savefig(tmp_path / "picture.png")
    with pytest.warns(bf.DataWarning, match="groups were not in the imputation model"):
        bf.compare(quick(data), drug)
    with pytest.raises(bf.InputError, match="composition"):
        bf.compare(posterior, "arm", "shannon")


def test_delta_shifts_only_what_follows_dropout(trial):
    data, drug, posterior = trial
    shifted = posterior.assuming(delta={"arm": {"drug": 1.5}})
    for results in (lambda own: own.imputations(2), bf.Posterior.mean, lambda own: own.interval()[0]):
        change = results(shifted) - results(posterior)
        assert_allclose(change, np.broadcast_to(1.5 * np.isnan(data) * drug[:, None], change.shape), atol=1e-12)
    with pytest.raises(bf.InputError, match="as it was fitted"):
        shifted.save("never")
    with pytest.raises(bf.InputError, match="No subject has arm = 'other'"):
        posterior.assuming(reference={"arm": "other"})


def test_dropouts_jump_to_the_reference(trial):
    data, drug, posterior = trial
    change = posterior.assuming(reference={"arm": "placebo"}).mean() - posterior.mean()
    moved = np.isnan(data) & drug[:, None]
    assert not change[~moved].any()
    effect = bf.compare(posterior, "arm", imputations=100).over_time["estimate"].to_numpy()
    assert_allclose(change[moved], effect[np.nonzero(moved)[1]], atol=0.1)


def test_a_tipping_point(trial, tmp_path):
    _, drug, posterior = trial

    def analysis(completed):
        first, second = completed[drug, -1], completed[~drug, -1]
        return first.mean() - second.mean(), first.var(ddof=1) / 60 + second.var(ddof=1) / 60

    table = bf.tipping_point(posterior, analysis, [0, 2, 5], group={"arm": "drug"}, imputations=10)
    assert table["estimate"].is_monotonic_increasing and table["changed"].tolist() == [False, False, True]
    bf.plots.tipping_point(table).savefig(tmp_path / "picture.png")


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
    with pytest.warns(bf.DataWarning, match="curves end early"):
        assert bf.sofr(posterior, np.arange(120.0)).subjects == np.sum(~np.isnan(data[:, -1]))
    with pytest.raises(bf.InputError, match="later than that subject's until"):
        quick(data, until=np.full(120, 2.0))


def test_too_few_imputations_get_a_warning():
    with pytest.warns(bf.DataWarning, match="About 60 would"):
        assert_allclose(bf.pool([13, 14, 15, 16, 17], [1.5] * 5).monte_carlo_error, 0.5**0.5)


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
    assert bf.sofr(posterior, outcome).integral.estimate < coarse.estimate - 0.15


def test_an_array_that_meets_reordered_subjects_gets_a_warning():
    table = as_table(gappy(12, 6)).assign(
        subject=lambda own: "P" + (own["subject"].str[1:].astype(int) + 1).astype(str)
    )
    with pytest.warns(bf.DataWarning, match="sorted order.*'P1', 'P10'.*match by id"):
        posterior = quick(table, covariates=np.arange(12.0))
    with pytest.warns(bf.DataWarning, match="outcome is an array"):
        bf.sofr(posterior, np.arange(12.0))
    with warnings.catch_warnings(action="error", category=bf.DataWarning):
        quick(as_table(gappy(12, 6)), covariates=np.arange(12.0))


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


def test_validation_scores_within_features():
    noise = np.random.default_rng(0).normal(size=(30, 3, 8)) + np.array([0, 10, 20])[:, None]
    assert bf.validate(noise, warmup=8, draws=6, rank=1).summary()["error"].min() > 0.9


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
