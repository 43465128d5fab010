"""New subjects, saved files, checkpoints and longer runs."""

import json
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import as_table, assert_sound, coverage_error, gappy, quick, relative_error, shared_visits
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf
from torch_bamifun.models.blocks import Design

FIXTURES = Path(__file__).parent / "fixtures"


def test_new_curves_are_as_good_as_fitted_ones(curves, fitted):
    hidden = np.isnan(curves.data)
    again = relative_error(curves.complete, fitted.predict(curves.data).mean(), hidden)
    assert again < 1.05 * relative_error(curves.complete, fitted.mean(), hidden)
    new = bf.simulate_curves(150, points=40, seed=9)
    assert coverage_error(new.complete, fitted.predict(new.data).interval(), np.isnan(new.data)) < 4


def test_an_absent_feature_is_imputed(fitted_tensor):
    new = shared_visits(40, seed=3)
    new.data[:, 1] = np.nan
    posterior = fitted_tensor.predict(new.data)
    assert coverage_error(new.complete, posterior.interval(), np.isnan(new.data)) < 4
    assert relative_error(new.complete[:, 1], posterior.mean()[:, 1], ~np.isnan(new.data[:, 0])) < 0.25


def test_features_align_by_name():
    table = as_table(gappy(8, 3, 10) + np.array([0, 100, 200])[:, None])
    posterior = quick(table, rank=1)
    new = posterior.predict(table[table["feature"] == "f2"])
    assert list(new.features) == ["f0", "f1", "f2"]
    assert_allclose(new.mean().mean((0, 2)), [0, 100, 200], atol=2)
    with pytest.raises(bf.InputError, match="does not know the features 'other'"):
        posterior.predict(table.replace({"f2": "other"}))


def test_new_times(curves, fitted):
    assert_allclose(fitted.predict(time=curves.time[[7, 3]]).mean("curve"), fitted.mean("curve")[:, [7, 3]], atol=0.3)
    with pytest.raises(bf.InputError, match="outside the fitted range"):
        fitted.predict(time=[0.5, 1.5])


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


def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    path, data = tmp_path / "checkpoint", gappy(10, 3, 10)
    np.save(tmp_path / "data.npy", data)
    code = (
        "import numpy, torch, torch_bamifun as bf; torch.set_num_threads(1); bf.impute(numpy.load('data.npy'), seed=0, "
        "warmup=60, draws=10**6, execution=bf.Execution(checkpoint='checkpoint', checkpoint_seconds=1e-9))"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    done = json.loads(zipfile.ZipFile(path).read("header.json"))["run"]["sweeps"]
    settings = {"warmup": 60, "draws": max(30, done)}
    resumed = quick(data, **settings, execution=bf.Execution(checkpoint=path))
    assert_array_equal(resumed.imputations(4), quick(data, **settings).imputations(4))
    with pytest.raises(bf.InputError, match="other data or settings"):
        quick(data + 1, **settings, execution=bf.Execution(checkpoint=path))


def test_a_checkpoint_keeps_its_own_blocks(tmp_path, monkeypatch):
    data, execution = gappy(10, 3, 10), bf.Execution(checkpoint=tmp_path / "run")
    with monkeypatch.context() as patch:
        patch.setattr(Design, "partition", lambda *_: [np.arange(0, 10, 2), np.arange(1, 10, 2)])
        quick(data, execution=execution)
        longer = quick(data, draws=16).imputations(4)
    assert_array_equal(quick(data, draws=16, execution=execution).imputations(4), longer)
    assert not np.array_equal(quick(data, draws=16).imputations(4), longer)


@pytest.mark.parametrize("method", ["hierarchical", "published"])
def test_extending_equals_a_longer_run(method, tmp_path):
    data, settings = (
        gappy(10, 10),
        {"method": method, "rank": 2, "execution": bf.Execution(checkpoint=tmp_path / "run")},
    )
    longer = quick(data, method=method, rank=2, draws=16).imputations(4)
    short = quick(data, **settings)
    assert_array_equal(quick(data, **settings, draws=16).imputations(4), longer)
    assert_array_equal(short.extend(10).imputations(4), longer)
    assert short.diagnostics().draws == 6


def test_a_fit_without_a_core_resumes_saves_and_predicts(tmp_path):
    rng, execution = np.random.default_rng(0), bf.Execution(checkpoint=tmp_path / "run")
    data = rng.normal(size=(30, 1, 8)) * rng.normal(size=(6, 1)) + 0.3 * rng.normal(size=(30, 6, 8))
    data[rng.random(data.shape) < 0.2] = np.nan
    posterior = quick(data, warmup=40, execution=execution)
    assert posterior.rank == 1 and "rank" not in repr(posterior)
    longer = quick(data, warmup=40, draws=16, execution=execution)
    assert_array_equal(longer.imputations(2), quick(data, warmup=40, draws=16).imputations(2))
    posterior.save(tmp_path / "saved")
    assert np.isfinite(bf.load(tmp_path / "saved").predict(data[:3]).mean()).all()
    assert np.isfinite(posterior.components(1).functions).all()
