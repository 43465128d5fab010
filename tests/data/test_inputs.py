"""Labels, times and the order of subjects."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import torch_bamifun as bf
from torch_bamifun.data.inputs import observe
from torch_bamifun.data.scaling import count_ties

from support.helpers import as_table, gappy, quick

pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


def test_an_array_that_meets_reordered_subjects_is_refused():
    table = as_table(gappy(12, 6)).assign(
        subject=lambda own: "P" + (own["subject"].str[1:].astype(int) + 1).astype(str)
    )
    with pytest.raises(bf.InputError, match=r"another order.*'P1', 'P10'"):
        quick(table, covariates=np.arange(12.0))
    with pytest.raises(bf.InputError, match="outcome is an array"):
        bf.sofr(quick(table), np.arange(12.0))
    with warnings.catch_warnings(action="error", category=bf.DataWarning):
        quick(as_table(gappy(12, 6)), covariates=np.arange(12.0))


def test_results_keep_the_user_s_labels(tmp_path):
    stamps = pd.date_range("2024-03-31 01:59:59.97", periods=10, freq="7812500ns", tz="Europe/Berlin", unit="ns")
    table = as_table(gappy(5, 10), stamps)
    (posterior := quick(table)).save(tmp_path / "model")
    for own in (posterior, bf.load(tmp_path / "model")):
        assert own.to_frame()["time"].dtype == stamps.dtype
        assert len(table.merge(own.to_frame(), on=["subject", "time"])) == len(table)
    assert (posterior.to_xarray().get_index("time") == stamps).all()
    bf.plots.curves(posterior).savefig(tmp_path / "picture.png")


def test_times_that_differ_by_rounding_are_one():
    data, exact = gappy(6, 10), np.arange(10) / 10
    for other in (np.arange(10) * 0.1, exact.astype(np.float32).astype(float)):
        table = as_table(data, exact).assign(
            time=lambda own, x=other: own["time"].where(own.index % 2 == 0, x[np.nonzero(~np.isnan(data))[1]])
        )
        np.testing.assert_allclose(quick(table).time, exact, rtol=1e-7)
        assert_array_equal(quick(table, other).mean()[~np.isnan(data)], data[~np.isnan(data)])
    assert len(quick(as_table(data, 1_700_000_000 + np.arange(10.0))).time) == 10


def test_a_period_follows_the_local_clock():
    stamps = pd.date_range("2024-03-29", periods=40, freq="3h", tz="Europe/Berlin")
    table = as_table(gappy(4, 40) / 9 + 10 * np.sin(2 * np.pi * stamps.hour.to_numpy() / 24), stamps)
    zoned, local = (
        quick(own, basis=bf.Basis(period="24h")).mean()
        for own in (table, table.assign(time=table["time"].dt.tz_localize(None)))
    )
    np.testing.assert_allclose(zoned, local, atol=0.3)
    with pytest.raises(bf.InputError, match="means 24 days"):
        quick(table, basis=bf.Basis(period=24))


def test_a_stray_time_and_an_unused_column_are_named():
    table = as_table(gappy(8, 10))
    with pytest.raises(bf.InputError, match="'s00' at time 2021 is far from all others in time"):
        quick(table.assign(time=table["time"].where(table.index > 0, 2021)))
    with pytest.warns(bf.DataWarning, match="'dose' are not used"):
        quick(table.assign(dose=1))


def test_ties_of_rounding_count_only_in_a_row_and_a_heap_always():
    values = np.random.default_rng(0).normal(70, 15, 2000)
    columns = [values.round(1), np.maximum(values, 60).round(1), 10 * (values / 10).round()]
    table = np.column_stack([columns[0], columns[1] + 200, columns[2] + 400])
    data = observe(table[:, :, None])
    fine, heap, coarse = count_ties(replace(data, time=np.arange(2000) % 5))
    assert fine == np.sum(np.diff(columns[0]) == 0) < count_ties(replace(data, time=np.arange(2000) % 50))[0]
    assert heap == np.sum(columns[1] == 60) - 1 and coarse > 300
