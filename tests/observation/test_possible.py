"""Imputed values are ones that the data allow; errors are gaps; and a shared model holds nobody's value."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import torch_bamifun as bf
from torch_bamifun.data.inputs import observe
from torch_bamifun.observation import constraints

from support.helpers import as_table, gappy, gut_study, quick
from support.kinds import KINDS, hide, latent

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")


def test_text_is_nominal_and_a_state_that_is_never_left_is_kept(tmp_path):
    rng, words = np.random.default_rng(0), np.array(["never", "former", "current"], object)
    state = np.where(np.arange(90)[:, None] % 3, rng.integers(1, 3, (90, 5)), 0)
    posterior = quick(np.where(rng.random(state.shape) < 0.3, None, words[state]))
    posterior.save(tmp_path / "model")
    labels, drawn = np.array(posterior.categories["value"]), bf.load(tmp_path / "model").imputations(5)
    is_seen = posterior.to_frame().groupby("subject")["observed"].any().to_numpy()
    assert_array_equal((labels[drawn.astype(int)] == "never")[:, is_seen], [(state == 0)[is_seen]] * 5)
    new = pd.DataFrame({"subject": [1], "time": [0], "value": ["never"]})
    assert set(posterior.predict(new, range(5)).to_frame()["category"]) == {"never"}
    with pytest.raises(bf.InputError, match="new categories 'pipe'"):
        posterior.predict(new.assign(value="pipe"))


def test_the_numbers_of_categories_have_no_part_in_the_draws():
    state = hide(np.digitize(latent(40, 5), [-0.5, 0, 0.9]).astype(float))
    first, second = (quick(own, transform="nominal").imputations(3) for own in (state, (3 * state + 1) % 4))
    assert_array_equal((3 * first + 1) % 4, second)


def test_a_zero_follows_its_flag_and_an_amount_has_two_parts():
    job, rng = 1.0 * (latent(80, 5) > -0.3), np.random.default_rng(0)
    cost = np.exp(rng.normal(5, 0.5, job.shape)) * (rng.random(job.shape) < 0.5)
    posterior = quick(hide(np.stack([job, job * rng.normal(36, 5, job.shape).round(), cost], 1)))
    drawn = posterior.imputations(5)
    assert_array_equal(drawn[:, :, 0] == 0, drawn[:, :, 1] == 0)
    assert posterior.kinds[2].startswith("two-part") and not ((drawn[:, :, 2] > 0) & (drawn[:, :, 2] < 5)).any()


@pytest.mark.parametrize("period", [24, 360])
def test_angles_about_the_end_of_their_circle_are_imputed_there(period):
    truth = (latent(30, 12) * period / 20) % period
    posterior = quick(data := hide(truth))
    errors = np.abs((posterior.mean() - truth + period / 2) % period - period / 2)[np.isnan(data)]
    assert posterior.kinds.item() == "circular" and errors.mean() < period / 15
    assert np.median(np.diff(posterior.interval(), axis=0)[0][np.isnan(data)]) < period / 3


def test_a_running_total_never_falls():
    data = hide(np.random.default_rng(0).poisson(0.7, (40, 8)).cumsum(1).astype(float))
    posterior, free = quick(data), quick(data, execution=bf.Execution(rules_off=["rules_over_time"]))
    filled = bf.nn.Imputer(posterior, 4, causal=True)(torch.tensor(data * (np.arange(8) < 4) / (np.arange(8) < 4)))
    for own in (
        posterior.imputations(9),
        posterior.mean(),
        posterior.predict(time=np.arange(0, 7, 0.5)).imputations(2),
        filled[:, 3:],
    ):
        assert np.diff(own).min() >= 0
    assert np.diff(free.imputations(9)).min() < 0


@given(st.integers(0, 99), st.sampled_from([np.nan, 2.0]), st.sampled_from([1, -1]))
def test_a_rule_is_kept_and_values_that_keep_it_stay(seed, state, sign):
    rng = np.random.default_rng(seed)
    truth = np.sort(rng.integers(0, 3, (6, 1, 7)))[..., ::sign].astype(float)
    data, rules = np.where(rng.random(truth.shape) < 0.5, np.nan, truth), np.array([[0, state, sign]])
    drawn = np.stack([np.where(np.isnan(data), rng.integers(0, 3, truth.shape), truth), truth])
    found = constraints.enforced(torch.tensor(drawn), rules, observe(data), np.arange(6)).numpy()
    assert (sign * np.diff(found[0] if np.isnan(state) else 1 * (found[0] == state)) >= 0).all()
    assert_array_equal(found[1], truth)
    assert_array_equal(found[0][~np.isnan(data)], truth[~np.isnan(data)])


@pytest.mark.parametrize(("code", "share"), [(-999, 0.02), (-999, 0.4), (999, 0.2), (-1, 0.2)])
def test_a_code_is_a_gap_however_common(code, share):
    data = 120 + 10 * gappy(30, 6)
    data[np.random.default_rng(1).random(data.shape) < share] = code
    assert np.abs(quick(data).imputations(3) - 120).max() < 100


def test_what_cannot_be_told_is_refused():
    table = as_table(data := np.exp(gappy(20, 6, share=0)))
    people = pd.DataFrame({"arm": ["drug", "Drug ", "placebo", "placebo"] * 5})
    for given_data, options, message in (
        (table.assign(time=table["time"].replace(5, 99)), {}, "time 99 is far"),
        (table.assign(subject=table["subject"].mask(table.index < 2, "S00.")), {}, "differ only in case"),
        (data, {"covariates": people}, "'Drug ', 'drug' differ"),
        (np.r_[data, data.sum(0)[None]], {}, "'20' seems to be a total"),
        (np.where(data < 1, -40, data), {}, "are -40, far from all"),
    ):
        with pytest.raises(bf.InputError, match=message):
            quick(given_data, **options)


def test_new_subjects_beyond_the_fitted_ones_are_real():
    posterior, new = (
        quick(np.abs(latent(40, 6))),
        np.array([[900, 901, np.nan, 902, 901, 900], [-0.5, -0.6, np.nan, -0.5, -0.4, -0.5]]),
    )
    assert (
        abs(posterior.predict(new).median()[0, 2] - 901) < 3
        and posterior.predict(new).imputations(20)[:, 1, 2].min() < 0
    )


def test_a_shift_keeps_declared_bounds():
    data = (5 + latent(30, 4)).clip(0, 10) * np.where(np.arange(30)[:, None] % 2 * np.arange(4) > 2, np.nan, 1)
    shifted = quick(data, bounds=(0, 10)).assuming(delta=5)
    assert shifted.imputations(5).max() == 10 and 8 < shifted.mean().max() < 10


@pytest.mark.parametrize("name", [*KINDS, "ranks", "composition"])
def test_a_shared_model_holds_no_value_or_label_of_one_person(name):
    values = gut_study(0)[0][:30] if name == "composition" else hide(KINDS.get(name, KINDS["zeros"])[0](latent(30, 6)))
    people = pd.DataFrame({"family": [f"Family{n // 3}" for n in range(len(values))]})
    posterior = quick(values, covariates=people, transform="auto" if name in KINDS else name, warmup=2, draws=4)
    content = bf.nn.Imputer(posterior).state_dict()["_extra_state"].numpy().tobytes()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        held = np.concatenate(
            [np.load(archive.open(own)).ravel() for own in archive.namelist() if own.startswith("obs")]
        )
    with np.errstate(all="ignore"):
        values = np.log(values / values.sum(1, keepdims=True)) if name == "composition" else values
    distinct, counts = np.unique(values[np.isfinite(values) & (values.round(1) != values)], return_counts=True)
    assert b"Family" not in content and not np.isclose(distinct[counts == 1, None], held, 1e-8, 0).any()
