"""Checkpoints and longer runs."""

import json
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import torch_bamifun as bf
from torch_bamifun.models.blocks import Design

from support.helpers import gappy, quick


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


@pytest.mark.parametrize("features", [1, 24])
def test_the_tuning_of_the_hamiltonian_step_is_resumed(features, tmp_path):
    data, saving = gappy(10, features, 5), bf.Execution(checkpoint=tmp_path / "run")
    quick(data, warmup=30, execution=saving)
    resumed = quick(data, warmup=30, draws=12, execution=saving)
    with np.load(tmp_path / "run") as saved:
        assert saved["state.0.tuning.step"].shape == (2, features)
    assert_array_equal(resumed.mean(), quick(data, warmup=30, draws=12).mean())
