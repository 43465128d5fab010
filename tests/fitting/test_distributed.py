"""Two real processes, joined by gloo on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support import distributed_worker
from support.helpers import quick


def launch(folder, task):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    commands = ([sys.executable, "-m", distributed_worker.__name__, str(rank), folder, task] for rank in range(2))
    processes = [
        subprocess.Popen(command, cwd=Path(__file__).parent.parent, env=environment, stderr=subprocess.PIPE, text=True)
        for command in commands
    ]
    try:
        return [(process.communicate(timeout=200)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.long
def test_two_processes_equal_one(tensor, tmp_path):
    outcomes = launch(tmp_path, "fit")
    assert [status for _, status in outcomes] == [0, 0], outcomes
    parts = [np.load(tmp_path / f"{rank}.npz") for rank in range(2)]
    alone, found = distributed_worker.run(tensor.data, tensor.time, False)
    for part in parts:
        assert_allclose(part["precision"], found["statistics"].precision, atol=1e-8)
        assert_allclose(part["linear"], found["statistics"].linear, atol=1e-8)
        assert part["sizes"][0] == part["sizes"][1] > 0
    hidden, (lower, upper) = np.isnan(tensor.data), alone.interval()
    errors = (upper - lower)[hidden] / 3.92 * np.sqrt(1 / alone.diagnostics().ess + 1 / parts[0]["ess"])
    scores = (np.concatenate([part["mean"] for part in parts]) - alone.mean())[hidden] / errors
    assert np.sqrt(np.mean(scores**2)) < 1 and np.quantile(abs(scores), 0.99) < 4  # 5% of cells have a smaller ESS
    widths = np.concatenate([np.diff(part["limits"], axis=0)[0] for part in parts])
    assert abs(np.mean(widths[hidden] / (upper - lower)[hidden]) - 1) < 0.05


@pytest.mark.long
def test_a_dead_worker_ends_the_job(tmp_path):
    (message, status), (_, killed) = launch(tmp_path, "die")
    assert (status, killed) == (1, 9) and "Connection" in message


@pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
@pytest.mark.long
def test_processes_decide_refuse_and_resume_as_one(tmp_path):
    outcomes = launch(tmp_path, "agree")
    assert [status for _, status in outcomes] == [0, 0], outcomes
    alone = [distributed_worker.choices(quick(table)) for table in distributed_worker.rich_table()]
    assert all(word in str(alone) for word in ("find_cycles", "outliers", "window"))
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert [first[f"choices {number}"] for number in range(2)] == alone
    for found in (first, second):
        assert "settings differ: rank" in found["settings"] and "infinite" in found["input"]
        assert "separate_groups" in str(found["arms"]) and "some of every group" in found["an arm each"]
        assert np.isfinite(found["empty"]).all() and found["resumed"][0] == found["resumed"][1]
