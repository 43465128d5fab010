"""Results in other forms, and the warnings that come with them."""

import sys

import numpy as np
import pytest
import torch

import torch_bamifun as bf
from torch_bamifun.posterior.posterior import view_of

from support.helpers import as_table, gappy, quick
from support.kinds import KINDS, MEDIUM, hide, latent


def test_a_result_too_large_for_memory_is_refused():
    table = as_table(gappy(300, 100, 1, share=0))
    with pytest.warns(bf.DataWarning, match="beyond every observation"):
        posterior = quick(table, np.linspace(0, 1, 100_000), rank=1, warmup=1, draws=4)
    with pytest.raises(bf.InputError, match=r"3e\+12 cells.*GB.*blocks\(\)"):
        posterior.imputations(1000)


def test_draws_that_do_not_look_like_the_data_get_a_warning():
    data = hide(KINDS["zeros"][0](latent(60, 10)) * 200)
    for transform, advice in ((None, "range"), ("log1p", "share of zeros")):
        with pytest.warns(bf.DataWarning, match=f'do not look like.*{advice}.*"auto"'):
            bf.impute(data, transform=transform, **MEDIUM)
    with pytest.warns(bf.DataWarning, match="do not look like"):
        assert "do not look like" in repr(bf.validate(data, transform=None, **MEDIUM))


def test_a_mean_that_does_not_exist_is_said_not_to():
    posterior = quick(np.exp(gappy(10, 8)), transform="log", noise="student")
    with pytest.warns(bf.DataWarning, match="no mean.*median"):
        assert np.isfinite(posterior.mean()).all()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_xarray_and_arviz():
    import xarray

    coordinates = {"subject": list("abcdef"), "feature": ["y", "x"], "time": np.arange(8) / 2}
    array = xarray.DataArray(gappy(6, 2, 8), coordinates).transpose("time", "subject", "feature")
    posterior = quick(array, rank=1)
    xarray.testing.assert_equal(posterior.mean().where(array.notnull()), array)
    xarray.testing.assert_equal(posterior.to_xarray()["mean"], posterior.mean())
    assert "residual_scale" not in posterior.to_arviz().posterior


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_residual_scales_that_the_data_identify_are_exported_and_judged(monkeypatch):
    values = gappy(50, 2, 8)
    values[:, 0] = values[:, 0].clip(0)
    posterior = quick(values, rank=1, draws=40)
    scale = posterior.to_arviz().posterior["residual_scale"]
    assert scale.shape == (2, 40, 1) and scale["feature"].item() == 1
    assert posterior.diagnostics().variance_rhat < 1.3

    def apart(fit, draws):
        return 1 + 9.0 * (torch.arange(len(draws[0].scores)) % 2)[:, None]

    monkeypatch.setattr("torch_bamifun.models.hierarchical.fit.HierarchicalFit.residual_variance", apart)
    assert quick(values, rank=1, draws=40).diagnostics().variance_rhat > 1.3


def test_a_residual_scale_is_that_of_the_values_however_it_is_split_with_the_subjects_scales():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 30)) * np.exp(0.5 * rng.normal(size=(60, 1)))
    fit = view_of(quick(values, transform=None, warmup=40, draws=20)).fit
    (draw,), found = fit.draws, fit.residual_variance(fit.draws)
    assert abs(found.mean() - 1) < 0.15  # of standardised values
    cells = draw.shared.cells._replace(variance=4 * draw.shared.cells.variance)
    moved = draw._replace(shared=draw.shared._replace(cells=cells), scale=draw.scale / 4)
    torch.testing.assert_close(fit.residual_variance((moved,)), found)


def test_an_absent_extra_gives_the_install_command(fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r'pip install ".\[arviz\]"'):
        fitted.to_arviz()
