"""The recipes of docs/architecture.md, followed exactly: one file and one line."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf
from torch_bamifun.cli.main import main
from torch_bamifun.models.hierarchical.terms import ADDED_TERMS
from torch_bamifun.observation import base, layer

from support.helpers import SHORT_FLAGS, as_table, gappy, quick, relative_error
from support.reference import documented


@pytest.fixture
def box_cox(monkeypatch):
    kind = documented("BoxCox")
    monkeypatch.setitem(layer.VALUES, kind.name, kind)
    return kind.invert(torch.tensor(4 + gappy(40, 2, 8))).numpy()


@pytest.mark.parametrize("transform", ["box_cox", {0: "box_cox"}], ids=["for all", "by feature"])
def test_a_kind_of_value(box_cox, transform, tmp_path):
    posterior, gaps = quick(box_cox, transform=transform, warmup=30, draws=40), np.isnan(box_cox[:, 0])
    assert "Box-Cox" in posterior.kinds[0]
    drawn, mean, median = (
        own[..., 0, :][..., gaps] for own in (posterior.imputations(400), posterior.mean(), posterior.median())
    )
    error = drawn.mean(1).std() / 20
    assert abs(mean.mean() - drawn.mean()) < 4 * error < mean.mean() - median.mean()
    latent = posterior._view.fit.design.data.of_feature(0).value
    assert pd.Series(latent).corr(pd.Series(posterior._view.data.of_feature(0).value ** 0.25)) > 0.9999
    posterior.save(tmp_path / "model")
    assert_array_equal(bf.load(tmp_path / "model").mean(), posterior.mean())
    with pytest.raises(bf.InputError, match="box_cox"):
        quick(-box_cox, transform=transform)


def test_the_command_line_takes_its_name(blank_pictures, box_cox, tmp_path):
    as_table(box_cox).to_csv(tmp_path / "data.csv", index=False)
    flags = ["--transform", "box_cox", "--out", str(tmp_path / "out"), *SHORT_FLAGS]
    assert main(["impute", str(tmp_path / "data.csv"), *flags]) == 0
    assert "Box-Cox" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_function_on_the_linear_base_class_is_refused():
    with pytest.raises(TypeError, match="Link"):
        type("Cube", (base.Values,), {"invert": staticmethod(lambda values: values**3)})


def test_a_term_with_latent_variables(tmp_path):
    rng, hours = np.random.default_rng(0), np.arange(0, 24 * 40, 17.0)
    truth = np.cos(2 * np.pi * hours / 24 + rng.uniform(0, 6.3, (30, 1, 1))) + 0.2 * rng.normal(
        size=(30, 2, len(hours))
    )
    hidden = np.broadcast_to(rng.random((30, 1, len(hours))) < 0.7, truth.shape)
    data, options = np.where(hidden, np.nan, truth), {"rank": 1, "warmup": 30, "basis": bf.Basis(size=6)}
    asking = options | {"basis": bf.Basis(size=6, period=24 * 40)}
    without = quick(data, hours, execution=bf.Execution(rules_off=["try_free_laws"]), **asking)  # lags carry a wave
    ADDED_TERMS.append(documented("DailyWave"))
    try:
        assert not quick(data, hours, **options | {"warmup": 1})._view.model.terms
        execution = bf.Execution(checkpoint=tmp_path / "run")
        quick(data, hours, execution=execution, **asking)
        posterior = quick(data, hours, execution=execution, draws=20, **asking)
        assert_array_equal(posterior.mean(), quick(data, hours, draws=20, **asking).mean())
        posterior.save(tmp_path / "model")
        assert_allclose(bf.load(tmp_path / "model").imputations(2), posterior.imputations(2))
        filled = posterior.mean(), posterior.predict(data).mean(), bf.nn.Imputer(posterior).eval()(torch.tensor(data))
    finally:
        ADDED_TERMS.pop()
    assert relative_error(truth, without.mean(), hidden) > 0.8
    assert all(relative_error(truth, np.asarray(own), hidden) < 0.15 for own in filled)
