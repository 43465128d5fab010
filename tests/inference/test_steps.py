"""Assumptions about dropout beside groups and several tables; and groups that come with labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from support.helpers import gappy, quick

JUMP = {"reference": {"arm": "placebo"}}


def arms(count):
    drug = np.arange(count) % 2 == 1
    return drug, pd.DataFrame({"arm": np.where(drug, "drug", "placebo")})


def test_after_a_jump_the_past_counts_as_in_the_reference_arm():
    rng, (drug, people) = np.random.default_rng(1), arms(600)
    data = (
        5.0 * drug[:, None] + np.where(drug, 4.0, 0.4)[:, None] * rng.normal(size=(600, 1)) + rng.normal(size=(600, 5))
    )
    left, past = drug & (rng.random(600) < 0.4), data[:, :3].mean(1) - 5
    data[left, 3:] = np.nan
    posterior = quick(data, covariates=people, by="arm", transform=None, warmup=100, draws=50)
    usual = left & (abs(past) < 1.5)  # a past that no placebo patient has is partly put down to a large scale
    slopes = [np.polyfit(past[usual], own.mean()[usual, 4], 1)[0] for own in (posterior, posterior.assuming(**JUMP))]
    assert_allclose(slopes, [own**2 / (own**2 + 1 / 3) for own in (4.0, 0.4)], atol=0.15)


def test_a_second_table_takes_nothing_from_a_jump():
    rng, (drug, people) = np.random.default_rng(1), arms(160)
    state, left = rng.normal(size=(160, 5)) + 20 * drug[:, None] * np.arange(5) / 4, np.arange(160) % 6 < 2
    marker, score = state + 0.2 * rng.normal(size=(2, 160, 5))
    score[left, 2:] = np.nan
    posterior = quick({"marker": marker, "score": score}, covariates=people, transform=None, warmup=60, draws=30)
    assert abs(posterior.table("score").assuming(**JUMP).mean()[drug & left, -1].mean()) < 2  # of an effect of 20


@pytest.mark.parametrize("name", ["covariates", "until", "censored"])
def test_labelled_arrays_are_matched_by_their_labels(name):
    ids, rng = [f"p{n:02}" for n in range(12)], np.random.default_rng(0)
    data = xr.DataArray(gappy(12, 4), {"subject": ids, "time": np.arange(4.0)})
    given = {
        "covariates": xr.DataArray(rng.normal(size=12), {"subject": ids}, name="age"),
        "until": xr.DataArray(np.where(np.arange(12) < 4, 3.5, 9), {"subject": ids}),
        "censored": -1 * (data < 0),
    }[name]
    found = [
        quick(data, **{name: own}).predict(time=[0.0, 5.0]).mean() for own in (given, given.sel(subject=ids[::-1]))
    ]
    assert_array_equal(*found)
