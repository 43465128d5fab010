"""One command from a study's files to its finding."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torch_bamifun as bf
from torch_bamifun.cli.main import main

from support.helpers import SHORT_FLAGS, as_table, gappy, gut_study

IDS = [f"ACGT{n}" * 12 for n in range(8)]
GUT = ["counts.csv", "--metadata", "sheet.csv", "--transform", "composition"]


def impute(*flags):
    return main(["impute", *flags, "--out", "out", "--overwrite", *SHORT_FLAGS])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, rough_bands):
    monkeypatch.chdir(tmp_path)
    counts = gut_study(0, subjects=12, taxa=8)[0]
    subject, time = np.nonzero(~np.isnan(counts[:, 0]))
    index = pd.Index([f"x{n}" for n in range(len(time))], name="sample")
    table = pd.DataFrame(counts[subject, :, time], index, IDS)
    table.assign(rare=np.eye(len(time))[0] * 50).to_csv("counts.csv")
    about = {"subject": subject, "time": time, "arm": subject % 2 + 1, "site": np.where(time % 2, "gut", "skin")}
    pd.DataFrame(about, index).to_csv("sheet.csv")
    with zipfile.ZipFile("taxonomy.qza", "w") as archive:
        rows = "".join(f"{own}\tk__Bacteria; g__Inventa; s__{'longa' if n < 2 else ''}\n" for n, own in enumerate(IDS))
        archive.writestr("id/data/taxonomy.tsv", f"Feature ID\tTaxon\n{rows}")
    return table


def test_a_microbiome_study(files, request):
    biom = pytest.importorskip("biom")
    flags = ["--taxonomy", "taxonomy.qza", "--min-prevalence", "0.1", "--compare", "arm", "--reference", "2"]
    assert impute(*GUT, *flags, "--format", "biom", "--saved-draws", "4") == 0
    page, compared = Path("out/report.html").read_text(encoding="utf-8"), pd.read_csv("out/comparison.csv")
    assert "Inventa longa [" in page and "Ordination" in page and "Fold change" in page and IDS[0] not in page
    assert compared.groupby("statistic")["outcome"].nunique().to_dict() == {
        "abundance": 8,
        "presence": 8,
        "richness": 1,
        "shannon": 1,
    }
    assert set(compared["group"]) == {1}
    table, sheet = biom.load_table("out/completed-03.biom"), pd.read_csv("out/samples.tsv", sep="\t", index_col=0)
    assert set(table.ids("observation")) == {*IDS, "(rare features)"} and list(table.ids()) == list(sheet.index)
    assert table.metadata(IDS[0], "observation")["taxonomy"][-1] == "s__longa"
    first = table.to_dataframe(dense=True).loc[IDS, sheet["observed"]].iloc[:, 0]
    assert_allclose(first, files.iloc[0] / (files.iloc[0].sum() + 50))  # the remainder keeps shares true
    assert len(bf.load("out/model.bamifun").to_arviz()["posterior"]["draw"]) == 2
    assert (
        "Inventa longa"
        in bf.read("out/completed-01.biom", metadata="out/samples.tsv", taxonomy="out/completed-01.biom")[
            "feature"
        ].cat.categories.str[:13]
    )
    request.getfixturevalue("blank_pictures")
    assert impute(*GUT) == 0  # and nothing of the earlier run stays beside it
    assert not list(Path("out").glob("*.biom")) and Path("out/compositions.csv").samefile("out/completed.csv")


def test_several_tables(capsys, blank_pictures):
    visits = as_table(gappy(12, 4))
    visits.assign(subject=visits["subject"].str[1:].astype(int)).to_csv("crp.csv", index=False)
    assert impute(*GUT, "--tables-by", "site", "--table", "crp.csv") == 0
    assert sorted(bf.load("out/model.bamifun").names) == ["crp", "gut", "skin"]
    assert 'href="crp.report.html"' in Path("out/report.html").read_text(encoding="utf-8")
    assert set(pd.read_csv("out/gut.imputed.csv").query("observed")["time"]) == {1, 3}
    assert (
        main(["predict", "out/model.bamifun", "crp.csv", "--out", "new"]) == 2
        and "--model-table" in capsys.readouterr().err
    )
    assert main(["predict", "out/model.bamifun", "crp.csv", "--out", "new", "--model-table", "crp"]) == 0


def test_a_trial(capsys, request):
    scores = gappy(30, 4, share=0)
    scores[:12, 2:] = np.nan
    table = as_table(scores).rename(columns={"value": "pain"})
    table.assign(arm=np.where(table["subject"].str[1:].astype(int) % 2, "drug", "sugar")).to_csv(
        "trial.csv", index=False
    )
    Path("events.csv").write_text("subject,time,strategy,delta\ns01,2,copy,\ns03,3,,5\n")
    flags = ["trial.csv", "--value", "pain", "--compare", "arm", "--strategy", "jump", "--tipping-point", "0:4:2"]
    assert impute(*flags) == 2 and "--reference" in capsys.readouterr().err
    assert impute(*flags, "--reference", "sugar", "--by", "arm") == 0
    assert "pain drug" in " ".join(capsys.readouterr().out.split())  # a row of the comparison
    assert_allclose(pd.read_csv("out/tipping_point.csv")["estimate"].diff()[1:], 2 * 6 / 15)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "The effect on pain at time 3" in page and "6 (40%)" in page and "Carpenter" in page
    request.getfixturevalue("blank_pictures")
    assert impute(*flags[:5], "--reference", "sugar", "--events", "events.csv") == 0
    assert len(pd.read_csv("out/sensitivity.csv")) == 2
    assert "tipping_point.csv" not in json.loads(Path("out/settings.json").read_text())["files"]


def test_the_verdict_names_far_values_that_are_kept(blank_pictures):
    rng = np.random.default_rng(0)
    fevers = 37 + 0.1 * rng.normal(size=(40, 12)) + np.eye(40, 12) * rng.uniform(2.5, 4, 12)
    as_table(fevers).to_csv("ward.csv", index=False)
    for flags, words in (([], "taken for real spikes"), (["--rules-off", "keep_spikes"], "look like errors")):
        assert impute("ward.csv", *flags) == 0
        assert words in Path("out/report.html").read_text(encoding="utf-8").split("</div>")[0]


def test_a_formula_with_a_part_of_the_id_as_clusters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = pd.MultiIndex.from_product([range(16), ["left", "right"], ["V1", "V2", "V3"]], names=["id", "eye", "visit"])
    rows, rng = rows.to_frame(index=False), np.random.default_rng(0)
    rows = rows.assign(arm=np.where(rows["id"] % 2, "=b", "a"), late=1 * (rows["visit"] == "V3"), y=rng.normal(size=96))
    rows.drop(index=[4, 11, 50]).to_csv("eyes.csv", index=False)
    flags = "eyes.csv --subject id eye --time visit --visits V1=0 V2=4 V3=9 --value y --clusters id --format biom"
    assert impute(*flags.split(), "--formula", "value ~ arm * late") == 0
    found = pd.read_csv("out/regression.csv")
    assert (
        len(found) == 4 and found["df"].max() < 15 and "Regression: value" in Path("out/report.html").read_text("utf-8")
    )
    assert "\t=" not in Path("out/samples.tsv").read_text()
