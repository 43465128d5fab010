"""Automatic choices: that each is shown, can be overridden, and depends on neither the seed nor the units."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_bamifun as bf
from torch_bamifun import rules

from support.helpers import gappy, quick

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")


def acted(posterior):
    return set(posterior.decisions["rule"])


def test_decisions_are_saved_and_each_names_its_override(tmp_path):
    data = np.exp(gappy(40, 10)).round()
    data[3, 2] = -999
    posterior = quick(data)
    assert {"leave_out_outliers", "round_to_steps", "sizes"} <= acted(posterior)
    assert posterior.decisions[["choice", "override"]].map(bool).all(axis=None)
    posterior.save(tmp_path / "model")
    pd.testing.assert_frame_equal(bf.load(tmp_path / "model").decisions, posterior.decisions)
    assert "leave_out_outliers" not in acted(quick(data, outliers="keep"))
    assert (quick(data, execution=bf.Execution(rules_off=["round_to_steps"])).imputations(1) % 1).any()
    with pytest.raises(bf.InputError, match="The rules are"):
        quick(data, execution=bf.Execution(rules_off=["no_such_rule"]))
    assert "no_such_rule" not in rules.RULES


def test_a_peak_that_all_share_and_real_spikes_stay():
    rng = np.random.default_rng(0)
    peak, spikes = gappy(40, 30) + 40 * (np.arange(30) == 7), gappy(60, 30, seed=1)
    spikes += (rng.random(spikes.shape) < 0.03) * rng.uniform(35, 70, spikes.shape)
    assert "leave_out_outliers" not in acted(quick(peak)) | acted(quick(spikes))


def test_a_height_in_the_wrong_unit_is_left_out():
    rng = np.random.default_rng(0)
    heights = 50 + 8 * np.arange(12) + 4 * rng.normal(size=(40, 1)) + rng.normal(size=(40, 12))
    heights[[1, 8, 15, 22, 30], [0, 3, 5, 9, 11]] *= 10
    assert (
        quick(heights).decisions.set_index("rule").loc["leave_out_outliers", "choice"].startswith("5 taken as missing")
    )


def test_many_slips_of_several_kinds_are_not_spikes_but_fevers_are():
    rng = np.random.default_rng(0)
    heights = 50 + 4 * np.arange(12) + 2 * rng.normal(size=(80, 1)) + rng.normal(size=(80, 12))
    for subject, (factor, shift) in enumerate([(10, 0), (1, 100), (1 / 2.54, 0), (1, 100)] * 3):
        heights[subject, subject] = factor * heights[subject, subject] + shift
    assert (
        quick(heights).decisions.set_index("rule").loc["leave_out_outliers", "choice"].startswith("12 taken as missing")
    )
    fevers = 37 + 0.1 * rng.normal(size=(80, 12)) + np.eye(80, 12) * rng.uniform(2.5, 4, 12)
    assert "keep_spikes" in acted(quick(fevers))
    assert "leave_out_outliers" in acted(quick(fevers, execution=bf.Execution(rules_off=["keep_spikes"])))


def test_a_baseline_of_zeros_makes_no_heap():
    data = gappy(60, 5, share=0.2) * (np.arange(5) > 0)
    drawn = (posterior := quick(data)).imputations(3)
    assert "fixed_values" in acted(posterior) and (drawn[..., 0] == 0).all() and (drawn[..., 1:] != 0).all()


def test_a_declared_bound_can_be_reached_and_an_undeclared_one_passed():
    data = (2.5 + gappy(60, 8)).round().clip(1, 4)
    assert np.isin([0, 5], quick(data, bounds=(0, 5), warmup=30).imputations(100)).all()
    data = 0.9 + 0.03 * gappy(60, 8)
    assert quick(np.where(data < 1, data, np.nan), warmup=30).interval(0.9999)[1].max() > 1


@given(st.integers(0, 1000), st.sampled_from([1e-4, 0.37, 250.0]))
def test_no_kind_depends_on_the_seed_or_the_units(seed, unit):
    data = np.exp(1.5 * gappy(20, 6, seed=seed % 3))
    first, second = (quick(data * own, seed=key, warmup=1, draws=4).kinds for own, key in ((1, 0), (unit, seed)))
    assert first.equals(second)


def test_new_subjects_are_screened_and_share_no_random_numbers(curves, fitted):
    new, cell = curves.data[:1].copy(), np.flatnonzero(np.isnan(curves.data[0]))[0]
    clean = fitted.predict(new).mean()
    new[0, cell] = -200
    with pytest.warns(bf.DataWarning, match="far from those that were fitted"):
        assert np.abs(np.delete(fitted.predict(new).mean() - clean, cell)).max() < 0.1
    assert np.abs(np.delete(fitted.predict(new, outliers="keep").mean() - clean, cell)).max() > 10
    noises = []
    for shift in (0, 0.01):
        drawn = fitted.predict(curves.data[:1] + shift).imputations(60)[:, 0, cell]
        noises.append(drawn - drawn.mean())
    assert abs(np.corrcoef(noises)[0, 1]) < 4 / 60**0.5


def test_one_chain_has_a_caveat_and_steps_have_acceptance_rates():
    checks = quick(gappy(20, 6), chains=1, draws=20).diagnostics()
    assert "one chain" in checks.caveats[0] and checks.variance_rhat > 0.9
    assert all(0 < rate <= 1 for rate in checks.acceptance.values()) and len(checks.acceptance) >= 2


def test_a_checkpoint_knows_the_dates_of_changing_covariates(tmp_path):
    doses = pd.DataFrame({"subject": np.arange(16) // 2, "time": np.arange(16) % 2 * 2, "dose": np.arange(16.0)})
    saving = bf.Execution(checkpoint=tmp_path / "run")
    assert "carry_covariates" in acted(quick(gappy(8, 5), covariates=doses, execution=saving))
    with pytest.raises(bf.InputError, match="other data or settings"):
        quick(gappy(8, 5), covariates=doses.assign(time=doses["time"] * 1.5), execution=saving)
