"""Models and checkpoints of format 3 open, and give the answers that they gave when saved. This test stays."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import torch_bamifun as bf

from fixtures.make_format_three import FOLDER, SHORT, answers, cases

RECORDED = np.load(FOLDER / "answers.npz")


@pytest.mark.parametrize("name", cases())
def test_its_models_give_their_own_answers(name):
    assert_allclose(answers(bf.load(FOLDER / f"{name}.bamifun")), RECORDED[name], rtol=1e-3, atol=1e-3)


def test_its_checkpoint_resumes(tmp_path):
    (data, settings), path = cases()["cycles"], shutil.copy(FOLDER / "cycles.checkpoint", tmp_path)
    settings = SHORT | settings | {"execution": bf.Execution(checkpoint=path)}
    assert_allclose(answers(bf.impute(data, **settings)), RECORDED["cycles"], rtol=1e-3, atol=1e-3)
    assert bf.impute(data, **settings | {"draws": 12}).diagnostics().draws == 12
