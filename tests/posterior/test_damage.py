"""A saved model or a checkpoint whose parts disagree is refused before any kernel sees it."""

import io
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_bamifun as bf
from torch_bamifun.models.published import setup

from support.helpers import gappy, quick

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
DOSES = pd.DataFrame({"subject": np.arange(18) // 2, "time": np.arange(18) % 2 * 3, "dose": np.arange(18.0)})
CASES = {
    "counts": (np.exp(gappy(9, 4, 7)).round(), {"noise": "student", "covariates": DOSES.assign(arm=DOSES.subject % 2)}),
    "curves": (gappy(9, 7).clip(-0.5), {"censored": -1 * (gappy(9, 7) < -0.5), "until": np.full(9, 6)}),
    "published": (gappy(9, 3, 7, share=0.1), {"method": "published"}),
}
CHANGES = {
    "shorter": lambda array, axis: np.delete(array, 0, axis),
    "longer": lambda array, axis: np.concatenate([array, array], axis),
    "empty": lambda array, axis: array.take([], axis),
    "flat": lambda array, axis: array.sum(axis).astype(array.dtype),
    "far index": lambda array, axis: array + 100 if array.dtype.kind == "i" else array,
    "fractional index": lambda array, axis: array + 0.5 if array.dtype.kind == "i" else array,
}


@pytest.fixture(scope="module", autouse=True)
def one_start():
    """The published method starts from the same FPCA in every example, so it is computed once."""
    real, found = setup.pace, []

    def once(*given, **settings):
        if not found:
            found.append(real(*given, **settings))
        return found[0]

    with mock.patch.object(setup, "pace", once):
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    for name, (data, options) in CASES.items():
        execution = bf.Execution(checkpoint=folder / f"{name}.checkpoint")
        quick(data, rank=2, execution=execution, **options).save(folder / f"{name}.model")
    return folder


@settings(max_examples=400)
@given(
    st.sampled_from(list(CASES)), st.sampled_from(["model", "checkpoint"]), st.sampled_from(list(CHANGES)), st.data()
)
def test_any_changed_shape_or_index_is_refused(folder, case, kind, change, choices):
    with zipfile.ZipFile(folder / f"{case}.{kind}") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = choices.draw(st.sampled_from([own for own in members if own.endswith(".npy")]))
    array = np.load(io.BytesIO(members[name]))
    axis = choices.draw(st.integers(0, array.ndim - 1))
    is_free = name in ("observation.fixed.npy", "observation.rules.npy", "changing.grid.npy") or (name, axis) in (
        ("trace.npy", 2),
        ("observation.knots.npy", 2),
    )
    if is_free or not array.size or np.array_equal(changed := CHANGES[change](array, axis), array, equal_nan=True):
        return
    if (name, change) == ("data.grid.npy", "longer"):  # it only asks for more times
        return
    np.save(buffer := io.BytesIO(), changed)
    with zipfile.ZipFile(path := folder / "changed", "w") as archive:
        for own, content in (members | {name: buffer.getvalue()}).items():
            archive.writestr(own, content)
    data, options = CASES[case]
    with pytest.raises(bf.InputError, match="changed is damaged"):
        bf.load(path) if kind == "model" else quick(data, rank=2, execution=bf.Execution(checkpoint=path), **options)
