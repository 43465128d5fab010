"""Held-out checks."""

import numpy as np
import pandas as pd
import pytest

import torch_bamifun as bf

from support.helpers import as_table, gappy


@pytest.mark.parametrize("hide", ["visits", "cells", "blocks"])
def test_validate_scores_hidden_values_only(tensor, hide):
    result = bf.validate(as_table(tensor.data), hide=hide, rank=2, warmup=30, draws=15)
    summary, cells = result.summary(), result.cells
    assert len(cells) / np.sum(~np.isnan(tensor.data)) == pytest.approx(0.2, abs=0.08)
    assert len(cells.merge(as_table(tensor.data))) == len(cells)
    assert (cells["lower"] < cells["upper"]).all()
    assert 0.02 < summary.loc["model", "error"] < summary.loc["linear interpolation", "error"]
    assert abs(summary.loc["model", "coverage"] - 0.95) < 4 * max(summary.loc["model", "coverage_se"], 0.014)
    assert len(result.summary("feature")) == 12


def test_validate_hides_repeats_together():
    table = as_table(gappy(10, 8))
    cells = bf.validate(pd.concat([table, table]), warmup=5, draws=5).cells
    assert (cells["mean"] != cells["value"]).all() and cells.duplicated(keep=False).all()


pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


def test_validation_scores_within_features():
    noise = np.random.default_rng(0).normal(size=(30, 3, 8)) + np.array([0, 10, 20])[:, None]
    assert bf.validate(noise, warmup=8, draws=6, rank=1).summary()["error"].min() > 0.9
