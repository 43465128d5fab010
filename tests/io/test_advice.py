"""Advice that is followed reads the file rightly, and `bamifun pool` accounts for every column."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import torch_bamifun as bf
from torch_bamifun.io.estimates import pool_file

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
DECOYS = {
    "rid": lambda rng, rows: np.arange(1, rows + 1),
    "bedtime": lambda rng, rows: [f"{own // 60}:{own % 60:02}" for own in rng.integers(1260, 1440, rows)],
    "lasted": lambda rng, rows: rng.gamma(3, 9, rows).round(2),
    "rating": lambda rng, rows: rng.integers(1, 4, rows),
}


@settings(max_examples=40)
@given(st.integers(0, 999), st.sets(st.sampled_from(list(DECOYS))), st.sampled_from(["night", "wave", "seen on"]))
def test_only_the_time_is_taken_or_offered_as_the_time(tmp_path_factory, seed, decoys, name):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("advice") / "data.csv"
    subjects, visits = rng.integers(8, 30), rng.integers(5, 9)
    times = pd.date_range("2020-01-01", periods=visits).astype(str) if name == "seen on" else range(visits)
    table = pd.MultiIndex.from_product([range(subjects), times], names=["id", name]).to_frame(index=False)
    table = table.assign(**{own: DECOYS[own](rng, len(table)) for own in sorted(decoys)}, y=rng.normal(size=len(table)))
    table[rng.permutation(table.columns)].to_csv(path, index=False)
    try:
        found = bf.read(path, value="y")
    except bf.InputError as refusal:
        found = bf.read(path, value="y", time=shlex.split(re.findall(r"--time (.*?) \(", str(refusal))[-1]))
    assert (found["subject"].nunique(), found["time"].nunique()) == (subjects, visits)


ROWS = "".join(f"{who},{n},{n * who + 0.5}\n" for who in (7, 8) for n in range(4))


@pytest.mark.parametrize(
    "text",
    ["".join(f"Setting {n}:,on\n" for n in range(300)) + f"id,day,kg\n{ROWS}" + ROWS * 8, f"id,day,kg\n,d,kg\n{ROWS}"],
    ids=["a long preamble", "a row of units"],
)
def test_what_stands_above_the_data_is_passed_over(text, tmp_path):
    (path := tmp_path / "data.csv").write_text(text)
    assert bf.read(path).groupby("time")["value"].mean().tolist() == [0.5, 8, 15.5, 23]


@pytest.mark.parametrize(
    ("zones", "hours"),
    [(["+0200 [Europe/Oslo]", "+0100[Europe/Oslo]"], 2), ([" CET"] * 2, 1), ([" CEST", " CET"], None)],
)
def test_a_zone_s_name(zones, hours, tmp_path):
    (path := tmp_path / "data.csv").write_text(
        "id,time,y\n" + "".join(f"a,2021-10-31 0{n}:30{own},1\n" for n, own in enumerate(zones, 1))
    )
    if hours is None:
        with pytest.raises(bf.InputError, match="another zone"):
            bf.read(path)
    else:
        assert bf.read(path)["time"].diff()[1] == pd.Timedelta(hours=hours)


def test_no_header_and_numbered_items_are_refused_for_that_cause(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "data.csv"
    pd.DataFrame(rng.normal(50, 8, (9, 4)).round(1), list("abcdefghi")).to_csv(path, header=False)
    with pytest.raises(bf.InputError, match="no header"):
        bf.read(path)
    index = pd.MultiIndex.from_product([range(5), range(1, 4), range(1, 4)], names=["id", "daynr", "prompt"])
    pd.DataFrame(rng.integers(99, size=(45, 3)), index).add_prefix("mood").to_csv(path)
    with pytest.raises(bf.InputError, match="--time daynr prompt"):
        bf.read(path)
    assert bf.read(path, time=["daynr", "prompt"])["time"].nunique() == 9


def test_words_are_categories_and_durations_keep_their_days(tmp_path):
    (path := tmp_path / "data.csv").write_text("id,t,feature,value\nA,0,job,none\nA,1,job,farm\nA,1,kg,70\n")
    assert bf.read(path)["value"].tolist() == ["none", "farm", 70]
    table = pd.DataFrame({"subject": 1.0, "time": [3600.0, 26 * 3600], "value": 2.0})
    pytest.importorskip("pyreadstat").write_sav(
        table, str(path := tmp_path / "data.sav"), variable_format={"time": "TIME8"}
    )
    assert bf.read(path)["time"].max() == pd.Timedelta(hours=26)


def pooled(tmp_path, **columns):
    pd.DataFrame(columns).to_csv(tmp_path / "fits.csv", index=False)
    return pool_file(tmp_path / "fits.csv", None, 0.95, None).set_index("term")


def test_pooling_uses_labels_and_degrees_of_freedom(tmp_path):
    found = pooled(tmp_path, term="time", outcome=["a", "b"] * 4, estimate=np.arange(8.0), se=1.0, df=6, n=40)
    assert found["estimate"].to_dict() == {"time, outcome a": 3, "time, outcome b": 4} and (found["df"] < 6).all()


@pytest.mark.parametrize("shown", [["statistic"], ["lower", "upper"], ["p"]])
@pytest.mark.parametrize("is_ratio", [False, True])
def test_ratios_are_pooled_as_logarithms(tmp_path, shown, is_ratio):
    logs, scale = np.array([0.3, 0.35, 0.4]), np.exp if is_ratio else np.positive
    others = {
        "statistic": logs / 0.2,
        "lower": scale(logs - 0.392),
        "upper": scale(logs + 0.392),
        "p": [0.134, 0.08, 0.046],
    }
    found = pooled(tmp_path, estimate=scale(logs), se=0.2, **{name: others[name] for name in shown})
    assert_allclose(found[["estimate", "p_value"]].iloc[0], [scale(0.35), bf.pool(logs, [0.04] * 3).p_value])
    with pytest.raises(bf.InputError, match="do not follow"):
        pooled(tmp_path, estimate=logs, se=0.2, statistic=40.0)
