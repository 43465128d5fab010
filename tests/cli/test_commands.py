import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torch_bamifun as bf
from torch_bamifun.cli.main import main

from support.helpers import SHORT_FLAGS, as_table, gappy, quick


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, rough_bands):
    monkeypatch.chdir(tmp_path)
    as_table(gappy(6, 8)).to_csv("data.csv", index=False)
    return tmp_path


def impute(*flags, file="data.csv"):
    return main(["impute", file, "--out", "out", *SHORT_FLAGS, *flags])


def test_help_does_not_load_the_heavy_libraries():
    code = (
        "import sys; from torch_bamifun.cli.main import build_parser; print(build_parser().format_help(), "
        "'numpy' in sys.modules)"
    )
    text = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "examples:" in text and text.endswith("False\n")


def test_impute_then_predict(folder, capsys):
    assert impute("--validate") == 0
    assert "not converged" in capsys.readouterr().err
    table, wanted = pd.read_csv("out/imputed.csv"), quick(bf.read("data.csv"))
    pd.testing.assert_frame_equal(table, wanted.to_frame(), check_dtype=False)
    completed = pd.read_csv("out/completed.csv")
    assert list(completed) == [".imp", ".id", "subject", "time", "value"]
    sets = completed.pivot(index=".imp", columns=".id", values="value").to_numpy()
    assert (np.isnan(sets[0]) == ~table["observed"]).all()
    assert_allclose(sets[1:], wanted.imputations(3).reshape(3, -1), rtol=1e-6)
    assert json.loads((folder / "out/diagnostics.json").read_text())["converged"] is False
    assert json.loads((folder / "out/settings.json").read_text())["model"]["seed"] == 0
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    assert "did NOT converge" in page and "Held-out check" in page and page.count("data:image/png") == 5
    assert "http:" not in page and "https:" not in page
    (folder / "new.csv").write_text("subject,time,value\nnew,2,0.5\n")
    assert main(["predict", "out/model.bamifun", "new.csv", "--out", "new", "--imputations", "0"]) == 0
    assert pd.read_csv("new/imputed.csv")["observed"].tolist() == [time == 2 for time in range(8)]


def test_a_feature_table_with_hostile_labels(folder):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(9, (20, 3)), columns=["=1+1", "<script>", r"$\bad$"])
    counts.rename_axis("sample").to_csv("counts.csv")
    people = np.repeat(["@a", "<b>", "c", "d"], 5)
    sheet = pd.DataFrame(
        {"subject": people, "time": np.arange(20) % 5 + (people == "c"), "arm": np.repeat(list("xyxy"), 5)}
    )
    sheet.rename_axis("sample").to_csv("samples.csv")
    flags = [
        "--metadata",
        "samples.csv",
        "--transform",
        "clr",
        "--rank",
        "1",
        "--times",
        "0:5:0.5",
        "--until-last-visit",
    ]
    assert impute(*flags, "--covariates", "samples.csv", "--covariate-columns", "arm", file="counts.csv") == 0
    table, page = pd.read_csv("out/imputed.csv"), (folder / "out/report.html").read_text(encoding="utf-8")
    assert table.groupby("subject")["time"].max().to_dict() == {"'@a": 4, "<b>": 4, "c": 5, "d": 4}
    assert "'=1+1" in set(table["feature"]) and "<script>" not in page and "&lt;script&gt;" in page
    shares = pd.read_csv("out/compositions.csv").query("`.imp` > 0")
    assert_allclose(shares[["'=1+1", "<script>", r"$\bad$"]].sum(axis=1), 1, atol=1e-5)


def test_results_are_not_overwritten_or_left_half_written(folder, monkeypatch, capsys):
    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr("torch_bamifun.report.page.render", fail)
    assert impute() == 2 and "fitted model is in" in capsys.readouterr().err
    (kept,) = (folder / "out").iterdir()
    assert bf.load(kept / "model.bamifun").shape
    (folder / "out/imputed.csv").write_text("old")
    assert impute() == 2 and "--overwrite" in capsys.readouterr().err
    assert impute("--overwrite") == 2
    assert [path.read_text() for path in (folder / "out").glob("*.*")] == ["old"]
    monkeypatch.setattr("torch_bamifun.report.page.render", lambda *_: "")
    assert impute("--overwrite", "--method", "published", "--rank", "1") == 0
    assert impute("--overwrite", "--value", "mean", file="out/imputed.csv") == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--time", "day"], "'subject', 'time', 'value'"),
        (["--times", "5:1:1"], "--times"),
        (["--level", "95"], "0.95"),
        (["--min-depth", "5"], "clr"),
    ],
)
def test_refusals_are_one_line(flags, message, capsys):
    assert impute(*flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_validate_and_pool(folder, capsys):
    assert main(["validate", "data.csv", *SHORT_FLAGS[:4]]) == 0
    assert "linear interpolation" in capsys.readouterr().out
    pd.DataFrame({"term": "x", "estimate": range(13, 18), "std.error": np.sqrt(range(3, 8))}).to_csv("fits.csv")
    assert main(["pool", "fits.csv"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["df"].item() == pytest.approx(28.444444)


def test_demo(folder, capsys):
    (folder / "bamifun-demo.png").write_text("old")
    assert main(["demo"]) == 0
    assert "Coverage" in capsys.readouterr().out
    assert (folder / "bamifun-demo-2.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("time", [pd.date_range("2020-01-01", periods=8), pd.to_timedelta(np.arange(8) * 90, "min")])
@pytest.mark.filterwarnings("ignore:Columns of")
def test_dates_and_clock_times_round_trip(time):
    from torch_bamifun.io.writing import write_csv

    with open("timed.csv", "w") as file:
        write_csv(as_table(gappy(6, 8), time), file)
    assert impute(file="timed.csv") == 0
    assert (bf.read("out/imputed.csv", value="mean")["time"].unique() == time).all()


def test_a_label_that_the_console_lacks_ends_nothing(tmp_path, monkeypatch):
    as_table(gappy(6, 2, 8)).replace({"f0": "IL-1\u03b2"}).to_csv(tmp_path / "data.csv", index=False)
    with open(tmp_path / "log", "w", encoding="cp1252") as log:
        monkeypatch.setattr("sys.stdout", log)
        assert main(["inspect", str(tmp_path / "data.csv")]) == 0


def test_inspecting_a_table_does_not_load_torch(tmp_path):
    (path := tmp_path / "visits.csv").write_text("subject,time,value\nAna,0,1\nAna.,0,2\n")
    code = f"import sys, torch_bamifun.cli.main as m; m.main(['inspect', {str(path)!r}]); print('torch' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "Ana" in printed and printed.split()[-1] == "False"


def test_the_gaps_of_a_device_that_wrote_no_rows_are_imputed(capsys, blank_pictures):
    stamps = pd.date_range("2026-03-01", periods=100, freq="5min")
    table = pd.DataFrame({"time": stamps, "value": np.random.default_rng(0).normal(size=100).cumsum()})
    table.drop(range(40, 52)).to_csv("device.csv", index=False)
    assert impute(file="device.csv") == 0 and "12 times that have no row" in capsys.readouterr().err
    found = pd.read_csv("out/imputed.csv", parse_dates=["time"])
    assert list(found["time"]) == list(stamps) and found["observed"].sum() == 88
    assert impute("--times", "observed", "--overwrite", file="device.csv") == 0
    assert len(pd.read_csv("out/imputed.csv")) == 88
