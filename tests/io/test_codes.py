"""Numbers that stand for a missing value."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import torch_bamifun as bf
from torch_bamifun.io.codes import note_codes


@pytest.mark.parametrize(("times", "is_noted"), [(1, False), (3, True)])
def test_among_zeros_only_a_repeated_code_is_noted(times, is_noted):
    features = {"cigarettes": [0] * 30 + [2, 5, 10] + [99] * times, "platelets": range(100, 400, 10)}
    table = pd.concat(pd.DataFrame({"feature": name, "value": list(own)}) for name, own in features.items())
    note_codes(table, notes := [])
    assert any("99" in note and "cigarettes" in note for note in notes) == is_noted


def following_the_advice(path):
    with warnings.catch_warnings(record=True, action="always") as said:
        bf.read(path)
        advice = re.findall(r"give --missing (.*?) \(missing=", " ".join(str(own.message) for own in said))
        return bf.read(path, missing=shlex.split(" ".join(advice)))


@pytest.mark.parametrize("layout", ["long", "a row a visit", "wide"])
def test_the_advice_spares_the_same_number_in_another_feature(layout, tmp_path):
    table = pd.DataFrame({"subject": np.repeat(list("abcdefgh"), 3), "time": [0, 4, 8] * 8})
    table = table.assign(**{"heart rate": np.arange(76.0, 100), "blood glucose": np.linspace(4, 7, 24)})
    table.loc[[2, 9], "blood glucose"] = 99
    long = table.melt(["subject", "time"], var_name="feature")
    wide = long.pivot(index=["subject", "feature"], columns="time", values="value").reset_index()
    {"long": long, "a row a visit": table, "wide": wide}[layout].to_csv(path := tmp_path / "data.csv", index=False)
    values = following_the_advice(path).groupby("feature", observed=True)["value"]
    assert values.max().to_dict() == {"heart rate": 99, "blood glucose": 7}
    assert values.count().to_dict() == {"heart rate": 24, "blood glucose": 22}


@pytest.mark.parametrize("code", [99, 9.969209968386869e36])
def test_the_advice_takes_the_code_and_spares_a_day_of_that_number(code, tmp_path):
    table = pd.DataFrame({"id": "a", "day": range(90, 110), "score": [*np.linspace(1, 5, 18), code, code]})
    table.to_csv(path := tmp_path / "data.csv", index=False)
    assert following_the_advice(path).dropna()["time"].tolist() == list(range(90, 108))
