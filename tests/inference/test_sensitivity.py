"""Assumptions about dropout."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torch_bamifun as bf
from torch_bamifun.data.counterparts import in_group
from torch_bamifun.data.covariates import Coding

from support.helpers import quick

MEDIUM = {"seed": 0, "warmup": 60, "draws": 100}
pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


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


@pytest.mark.parametrize("by", [None, "arm"])
def test_the_strategies_are_the_conditional_means_of_their_definitions(by):
    rng, drug, time = np.random.default_rng(1), np.arange(600) % 2, np.arange(4)
    covariance, effect = 0.5 + 0.5 * np.eye(4), np.array([1.0, 2, 3, 3])
    data = drug[:, None] * effect + rng.multivariate_normal(0 * time, covariance, 600)
    data[:100, 2:] = np.nan
    posterior = bf.impute(data, covariates=pd.DataFrame({"arm": drug}), by=by, **MEDIUM)
    carried = np.linalg.solve(covariance[:2, :2], covariance[:2, 3]) @ effect[:2]
    for strategy, wanted in {"jump": -3, "increments": -1, "copy": carried - 3}.items():
        assumed = posterior.assuming(reference={"arm": 0}, strategy=strategy)
        for results in (bf.Posterior.mean, bf.Posterior.median, lambda own: own.imputations(40).mean(0)):
            change = (results(assumed) - results(posterior))[:100, 3]
            assert abs(change[1::2].mean() - wanted) < 4 * 0.09 and abs(change[::2].mean()) < 0.1  # an effect's error


def test_dropout_is_by_feature_and_allows_a_window():
    rng, planned = np.random.default_rng(0), np.array([21, 42, 63])
    days = planned + rng.integers(-2, 3, (30, 3))
    table = pd.DataFrame({"subject": np.arange(90) // 3, "time": days.ravel(), "value": rng.normal(size=90)})
    score = table[(table["subject"] > 4) | (table["time"] < 50)].assign(feature="score")
    posterior = quick(pd.concat([score, table.assign(feature="weight")]), planned)
    shifted = posterior.assuming(delta=[1, 2, 3])
    wanted = np.zeros((30, 2, 3))
    wanted[:5, 0, 2] = 3
    assert_allclose(shifted.mean() - posterior.mean(), wanted, atol=1e-9)
    assert "5 of 30" in shifted.decisions["choice"].iloc[-1]


def test_a_table_of_events(trial):
    data, drug, posterior = trial
    first, second = np.flatnonzero(drug & np.isnan(data[:, 2]))[:2]
    events = pd.DataFrame({"subject": [first, second], "time": [3, 4], "strategy": ["mar", None], "delta": [2, None]})
    change = posterior.assuming(events=events, reference={"arm": "placebo"}).mean() - posterior.mean()
    assert_allclose(change[first], [0, 0, 0, 2, 2], atol=1e-5)
    assert change[second, 4] > 1 and np.sum(np.abs(change) > 1e-5) == 3
    for table, message in (
        (events.assign(strategy="copy"), "needs the group"),
        (pd.concat([events] * 2), "several rows"),
    ):
        with pytest.raises(bf.InputError, match=message):
            posterior.assuming(events=table)
    with pytest.raises(bf.InputError, match="values after their event"):
        posterior.assuming(events=pd.DataFrame({"time": 1}, range(120)), reference={"arm": "placebo"})


def test_a_flag_stays_a_flag(trial):
    posterior = quick(np.where(np.isnan(trial[0]), np.nan, trial[0] > 0))
    with pytest.warns(bf.DataWarning, match="stays a flag"):
        drawn = posterior.assuming(delta=1).imputations(6)
    assert (
        set(np.unique(drawn)) == {0, 1}
        and (drawn >= posterior.imputations(6)).all()
        and (drawn > posterior.imputations(6)).any()
    )


@pytest.mark.parametrize("reference", ["drug", "placebo"])
def test_products_of_the_arm_move_with_it(reference):
    rng = np.random.default_rng(0)
    base, sex, arms = rng.normal(size=40), rng.choice(["f", "m"], 40), pd.Series(["drug", "placebo"] * 20)

    def table(arm):
        return pd.DataFrame({"arm": arm, "product": base * (arm == "drug"), "base": base, "both": arm + " " + sex})

    coding = Coding.learn(table(arms))
    found, moved = in_group(coding, coding.encode(table(arms)), "arm", (arms == reference).to_numpy())
    assert_allclose(found, coding.encode(table(pd.Series([reference] * 40))), atol=1e-9)
    assert set(moved) == {"product", "both"}
