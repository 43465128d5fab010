"""Models and checkpoints of format 2 open, and give the answers that they gave when saved. This test stays."""

import numpy as np
import pytest

import torch_bamifun as bf

from fixtures.make_format_two import CHECKPOINTS, FOLDER, SHORT, answers, cases
from support.saved import assert_goes_on, assert_same_stack

RECORDED = np.load(FOLDER / "answers.npz")


@pytest.mark.parametrize("name", cases())
def test_its_models_give_their_own_answers(name):
    assert_same_stack(answers(bf.load(FOLDER / f"{name}.bamifun")), RECORDED[name])


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_its_checkpoints_go_on(name, tmp_path):
    data, settings = cases()[name]
    assert_goes_on(FOLDER / f"{name}.checkpoint", tmp_path, data, SHORT | settings)
