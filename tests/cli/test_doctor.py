"""`bamifun doctor`."""

import torch

from torch_bamifun import kernels
from torch_bamifun.cli import doctor
from torch_bamifun.cli.main import main


def test_the_doctor_passes_and_finds_a_planted_fault(capsys, monkeypatch):
    assert main(["doctor"]) == 0
    assert "back end numba" in capsys.readouterr().out
    compiled = kernels.dispatch.compiled(torch.float32)
    sound = compiled["split_noise"]
    monkeypatch.setitem(compiled, "split_noise", lambda *given: [1.01 * part for part in sound(*given)])
    monkeypatch.setattr(doctor, "_short_fit", lambda device: ("numba", 1.0, 0.2))
    assert main(["doctor"]) == 1
    assert "failed on cpu" in capsys.readouterr().err
