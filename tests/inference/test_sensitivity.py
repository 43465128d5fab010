"""Assumptions about dropout."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torch_bamifun as bf

MEDIUM = {"seed": 0, "warmup": 60, "draws": 100}
pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


@pytest.fixture(scope="module")
def trial():
    """The drug lowers the last of five visits by 2, and a third of the subjects drop out."""
    rng, time = np.random.default_rng(0), np.arange(5)
    people = pd.DataFrame({"arm": ["drug", "placebo"] * 60})
    complete = rng.normal(size=(120, 1)) - (people == "drug").to_numpy() * time / 2 + rng.normal(size=(120, 5)) / 2
    data = np.where(time > np.where(rng.random(120) < 1 / 3, rng.integers(0, 4, 120), 4)[:, None], np.nan, complete)
    return data, (people["arm"] == "drug").to_numpy(), bf.impute(data, covariates=people, **MEDIUM)


def test_delta_shifts_only_what_follows_dropout(trial):
    data, drug, posterior = trial
    shifted = posterior.assuming(delta={"arm": {"drug": 1.5}})
    for results in (lambda own: own.imputations(2), bf.Posterior.mean, lambda own: own.interval()[0]):
        change = results(shifted) - results(posterior)
        assert_allclose(change, np.broadcast_to(1.5 * np.isnan(data) * drug[:, None], change.shape), atol=1e-12)
    with pytest.raises(bf.InputError, match="as it was fitted"):
        shifted.save("never")
    with pytest.raises(bf.InputError, match="No subject has arm = 'other'"):
        posterior.assuming(reference={"arm": "other"})


def test_dropouts_jump_to_the_reference(trial):
    data, drug, posterior = trial
    change = posterior.assuming(reference={"arm": "placebo"}).mean() - posterior.mean()
    moved = np.isnan(data) & drug[:, None]
    assert not change[~moved].any()
    effect = bf.compare(posterior, "arm", imputations=100).over_time["estimate"].to_numpy()
    assert_allclose(change[moved], effect[np.nonzero(moved)[1]], atol=0.1)


def test_a_tipping_point(trial, tmp_path):
    _, drug, posterior = trial

    def analysis(completed):
        first, second = completed[drug, -1], completed[~drug, -1]
        return first.mean() - second.mean(), first.var(ddof=1) / 60 + second.var(ddof=1) / 60

    table = bf.tipping_point(posterior, analysis, [0, 2, 5], group={"arm": "drug"}, imputations=10)
    assert table["estimate"].is_monotonic_increasing and table["changed"].tolist() == [False, False, True]
    bf.plots.tipping_point(table).savefig(tmp_path / "picture.png")
