"""Models and checkpoints of format 4 open, and give the answers that they gave when saved. This test stays."""

import shutil

import numpy as np
import pytest

import torch_bamifun as bf

from fixtures.make_format_four import FOLDER, SHORT, answers, cases
from support.helpers import assert_sound
from support.saved import assert_same_stack

RECORDED = np.load(FOLDER / "answers.npz")


@pytest.mark.parametrize("name", cases())
def test_its_models_give_their_own_answers(name):
    assert_same_stack(answers(bf.load(FOLDER / f"{name}.bamifun")), RECORDED[name])


def test_its_models_keep_what_it_added():
    def view(name):
        return bf.load(FOLDER / f"{name}.bamifun")._view

    assert all(name in [term.name for term in view(name).model.terms] for name in ("lags", "classes"))
    assert view("rare").data.rare.shape[1] == 2
    assert [len(own) for own in view("sites").data.modes.levels] == [2, 5]


@pytest.mark.filterwarnings("ignore:.*another release")
def test_its_checkpoint_goes_on(tmp_path):
    for own in FOLDER.glob("modes.checkpoint*"):
        shutil.copy(own, tmp_path)
    saving = bf.Execution(checkpoint=tmp_path / "modes.checkpoint")
    longer = bf.impute(cases()["modes"][0], **SHORT | {"draws": 12}, execution=saving)
    assert longer.diagnostics().draws == 12
    assert_sound(longer)
