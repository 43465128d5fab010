"""Saved models."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import torch_bamifun as bf

from support.helpers import as_table, assert_sound, gappy, quick

FIXTURES = Path(__file__).parent.parent / "fixtures"


def test_a_model_can_be_shared_without_its_subjects(tmp_path):
    table = as_table(np.exp(gappy(8, 2, 10)))
    people = pd.DataFrame({"arm": list("abababab")}, table["subject"].unique())
    posterior = quick(table, transform="log", noise="student", covariates=people, rank=1)
    posterior.save(tmp_path / "model", subjects=False)
    content = (tmp_path / "model").read_bytes()
    assert b"s03" not in content and not any(value.tobytes() in content for value in table["value"].to_numpy())
    bare = bf.load(tmp_path / "model")
    assert_array_equal(
        bare.predict(table, covariates=people).mean(), posterior.predict(table, covariates=people).mean()
    )
    with pytest.raises(bf.InputError, match="without its subjects"):
        bare.mean()


@pytest.mark.parametrize("method", ["hierarchical", "published"])
def test_format_version_one_opens(method):
    posterior = bf.load(FIXTURES / f"version1_{method}.bamifun")
    wanted = pd.read_csv(FIXTURES / f"version1_{method}.csv", dtype={"subject": str})
    pd.testing.assert_frame_equal(posterior.to_frame()[list(wanted)], wanted, check_dtype=False, rtol=1e-4)
    assert_sound(posterior)


def test_bad_files_are_named(tmp_path):
    content, path = (FIXTURES / "version1_published.bamifun").read_bytes(), tmp_path / "model"
    for damaged, message in ((content[:-200], "truncated"), (b"subject,time", "not a torch_bamifun")):
        path.write_bytes(damaged)
        with pytest.raises(bf.InputError, match=message):
            bf.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "torch_bamifun posterior", "version": 99}))
    with pytest.raises(bf.InputError, match="Upgrade"):
        bf.load(path)


def test_a_failed_save_keeps_the_old_file(fitted, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("disk full")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="disk full"):
        fitted.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
