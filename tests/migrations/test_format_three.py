"""Models and checkpoints of format 3 open, and give the answers that they gave when saved. This test stays."""

import numpy as np
import pytest
from optree import tree_leaves

import torch_bamifun as bf

from fixtures.make_format_three import CHECKPOINTS, FOLDER, SHORT, answers, cases
from support.saved import assert_goes_on, assert_same_stack

RECORDED = np.load(FOLDER / "answers.npz")


@pytest.mark.parametrize("name", cases())
def test_its_models_give_their_own_answers(name):
    assert_same_stack(answers(bf.load(FOLDER / f"{name}.bamifun")), RECORDED[name])


def test_a_model_that_lost_its_scale_is_found():
    posterior = bf.load(FOLDER / "routines.bamifun")
    for tensor in tree_leaves(posterior._view.fit.draws[0].shared.cells):
        tensor.mul_(0.1)
    with pytest.raises(AssertionError):
        assert_same_stack(answers(posterior), RECORDED["routines"])


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_its_checkpoints_go_on(name, tmp_path):
    data, settings = cases()[name]
    assert_goes_on(FOLDER / f"{name}.checkpoint", tmp_path, data, SHORT | settings)
