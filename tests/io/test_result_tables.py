import importlib.util

import numpy as np
import pandas as pd
import pytest

from torch_bamifun.cli import commands
from torch_bamifun.cli.main import main
from torch_bamifun.io.result_tables import appending

from support.helpers import SHORT_FLAGS, as_table, gappy

pytest.importorskip("pyarrow")


def awkward(seed):
    rng = np.random.default_rng(seed)
    labels = ["plain", "a,b", 'say "so"', "two\nlines", "=1+1", "IL-1\u03b2", " padded ", None]
    values = rng.normal(size=40) * 10.0 ** rng.integers(-30, 30, 40)
    return pd.DataFrame({
        "subject": rng.permutation(np.array(labels * 5, object)),
        "time": pd.date_range("2024-01-01", periods=40, freq=["D", "90min"][seed % 2]),
        "observed": rng.random(40) < 0.5,
        "count": rng.integers(-5, 5, 40),
        "value": np.where(rng.random(40) < 0.2, np.nan, values),
        "category": None,
    })  # fmt: skip


@pytest.mark.parametrize("seed", range(4))
def test_a_csv_file_holds_the_same_with_and_without_arrow(seed, tmp_path, monkeypatch):
    def written(name):
        with appending(tmp_path / name) as append:
            for rows in (slice(0), slice(15), slice(15, None)):
                append(awkward(seed)[rows])
        return pd.read_csv(tmp_path / name, converters={"value": lambda text: float(text.replace("NA", "nan"))})

    found = written("arrow.csv")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    pd.testing.assert_frame_equal(found, written("pandas.csv"), check_exact=True)
    np.testing.assert_array_equal(found["value"], awkward(seed)["value"])
    assert "'=1+1" in set(found["subject"])


def test_parquet_holds_what_csv_does_and_is_suggested_for_large_results(tmp_path, monkeypatch, capsys, rough_bands):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "LARGE_TABLES", 1000)
    as_table(gappy(6, 2, 8)).to_csv("data.csv", index=False)
    for kind in ("csv", "parquet"):
        assert main(["impute", "data.csv", "--out", kind, "--format", kind, *SHORT_FLAGS]) == 0
        assert ("--format parquet" in capsys.readouterr().out) == (kind == "csv")
    for name in ("imputed", "completed"):
        found = pd.read_parquet(f"parquet/{name}.parquet")
        pd.testing.assert_frame_equal(found, pd.read_csv(f"csv/{name}.csv"), check_dtype=False)
    assert "completed.parquet" in (tmp_path / "parquet/report.html").read_text(encoding="utf-8")
