"""Several tables of the same subjects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf
from torch_bamifun.numerics import ridge

from support.helpers import SHORT, as_table, coverage_error, gappy, relative_error

SETTINGS = {"seed": 0, "warmup": 40, "draws": 40, "transform": None}


def study(strength):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(150, 1, 6))
    first, second = (rng.normal(size=(150, n, 1)) + 0.5 * rng.normal(size=(150, n, 6)) for n in (3, 2))
    complete = {"first": first + shared, "second": second + strength * shared}
    return complete, {name: np.where(rng.random((150, 1, 6)) < 0.3, np.nan, own) for name, own in complete.items()}


@pytest.fixture(scope="module")
def related():
    complete, data = study(1.0)
    return complete, data, bf.impute(data, **SETTINGS)


def test_a_related_table_helps_and_intervals_still_cover(related):
    complete, data, both = related
    own, truth, hidden = both.table("second"), complete["second"], np.isnan(data["second"])
    alone = bf.impute(data["second"], **SETTINGS)
    assert relative_error(truth, own.mean(), hidden) < 0.7 * relative_error(truth, alone.mean(), hidden)
    assert coverage_error(truth, own.interval(), hidden) < 3.5 < coverage_error(truth, own.interval(0.8), hidden)
    assert_array_equal(own.mean()[~hidden], truth[~hidden])


def test_an_unrelated_table_changes_nothing():
    data = study(0.0)[1]
    both, alone = bf.impute(data, **SETTINGS), bf.impute(data["second"], **SETTINGS)
    assert_allclose(both.table("second").mean(), alone.mean(), atol=0.05)
    assert set(both.decisions.query("rule == 'borrow'")["table"]) == {"first", "second"}


def test_imputations_are_joint_draws(related):
    complete, data, both = related
    lacking = np.isnan(data["first"][:, 0]) & np.isnan(data["second"][:, 0])
    drawn = both.imputations(60)
    spread = [np.array([own[name].mean(1)[lacking] for own in drawn]) for name in data]
    assert np.corrcoef(*((own - own.mean(0)).ravel() for own in spread))[0, 1] > 0.5

    def covariance(tables):
        products = np.prod([own[:, 0] - own[:, 0].mean(1, keepdims=True) for own in tables.values()], 0).mean(1)
        return products.mean(), products.var() / len(products)

    pooled = bf.analyse(both, covariance)
    assert abs(pooled.estimate - covariance(complete)[0]) < 3 * pooled.standard_error
    apart = bf.impute(data, **SETTINGS, execution=bf.Execution(rules_off=["borrow"]))
    assert bf.analyse(apart, covariance).estimate < covariance(complete)[0] - 3 * pooled.standard_error


def test_they_are_saved_together(related, tmp_path):
    both = related[2]
    both.save(tmp_path / "both")
    back = bf.load(tmp_path / "both")
    for name in both.names:
        assert_array_equal(back.table(name).imputations(3), both.table(name).imputations(3))
    with pytest.raises(bf.InputError, match="Save them together"):
        both.table("second").save(tmp_path / "one")


def test_tables_are_aligned_by_id_and_time():
    first, second = as_table(gappy(6, 5)), as_table(np.exp(gappy(8, 2, 7, seed=1)))
    both = bf.impute({"a": first[first["subject"] != "s02"], "b": second}, transform={"b": "log"}, **SHORT)
    assert both.table("a").shape == (8, 7) and both.table("b").imputations(2).min() > 0
    seen = both.table("a").to_frame().query("observed").merge(first, on=["subject", "time"])
    assert len(seen) == (first["subject"] != "s02").sum() and (seen["mean"] == seen["value"]).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"a": gappy(6, 5), "b": gappy(7, 5)}, {}, "same subjects"),
        ({"a": gappy(6, 5), "b": gappy(6, 5)}, {"transform": {"c": "log"}}, "keys of transform"),
        ({"a": gappy(6, 5), "b": gappy(6, 5)}, {"transform": {"b": "log"}}, "In the table 'b'"),
        (dict(pd.DataFrame(columns=["subject", "time", "value"])), {}, "DataFrame"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.impute(data, **options, **SHORT)


def test_the_ridge_spares_outcomes_that_it_cannot_predict():
    rng = np.random.default_rng(0)
    columns, outcomes = rng.normal(size=(400, 10)), rng.normal(size=(400, 20))
    outcomes[:, 0] += 2 * columns[:, 0]
    found = ridge.cross_validated(columns, outcomes, np.arange(400) // 4)
    assert abs(found.slopes[0, 0] - 2) < 0.2 and np.abs(found.slopes[:, 1:]).max() < 0.03
    assert abs(found.explained[0] - 0.8) < 0.06
