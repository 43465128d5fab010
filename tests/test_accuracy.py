"""Errors and coverage on simulated data. Coverage is judged in standard errors over subjects."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_table, coverage_error, gappy, quick, relative_error
from numpy.testing import assert_allclose

import torch_bamifun as bf
from torch_bamifun.models.hierarchical.terms import process
from torch_bamifun.posterior.posterior import view_of

MEDIUM = {"seed": 0, "warmup": 60, "draws": 40}


def test_curves_are_accurate_calibrated_and_converged(curves, fitted):
    hidden, (lower, upper) = np.isnan(curves.data), fitted.interval()
    assert fitted.diagnostics().converged
    pace = bf.baselines.pace(curves.data, curves.time).curves
    assert relative_error(curves.complete, fitted.mean(), hidden) < 1.03 * relative_error(curves.complete, pace, hidden)
    assert coverage_error(curves.complete, (lower, upper), hidden) < 4
    assert coverage_error(curves.signal, fitted.interval(of="curve"), hidden) < 4
    narrow = lower + 0.12 * (upper - lower), upper - 0.12 * (upper - lower)  # a planted fault
    assert coverage_error(curves.complete, narrow, hidden) > 4


def test_joint_draws_cover_the_area_and_bands_the_curve(curves, fitted):
    draws, everyone = fitted.imputations(200), np.ones(len(curves.data), bool)
    assert coverage_error(curves.complete.sum(1), np.quantile(draws.sum(2), [0.1, 0.9], 0), everyone, 0.8) < 4
    independent = np.random.default_rng(0).permuted(draws, axis=0)  # a planted fault
    assert coverage_error(curves.complete.sum(1), np.quantile(independent.sum(2), [0.1, 0.9], 0), everyone, 0.8) > 4
    lower, upper = fitted.interval(0.8, simultaneous=True)
    held = ((lower <= curves.complete) & (curves.complete <= upper)).all(1)
    assert abs(held.mean() - 0.8) < 4 * np.sqrt(0.16 / len(held))


@pytest.mark.parametrize("sign", [1, -1])
def test_sums_and_differences_at_a_hidden_visit_cover(tensor, fitted_tensor, sign):
    draws, hidden = fitted_tensor.imputations(200), np.isnan(tensor.data[:, 0])
    limits = np.quantile(draws[:, :, 0] + sign * draws[:, :, 1], [0.1, 0.9], 0)
    assert coverage_error(tensor.complete[:, 0] + sign * tensor.complete[:, 1], limits, hidden, 0.8) < 4


def test_student_noise_shrugs_off_outliers(curves, fitted):
    rng, hidden = np.random.default_rng(0), np.isnan(curves.data)
    spoiled = curves.data + (rng.random(hidden.shape) < 0.02) * rng.choice([-40, 40], hidden.shape)
    robust, plain = (
        relative_error(curves.complete, bf.impute(spoiled, curves.time, noise=noise, **MEDIUM).mean(), hidden)
        for noise in ("student", "gaussian")
    )
    assert robust < 1.1 * relative_error(curves.complete, fitted.mean(), hidden) < plain


def test_a_periodic_basis_carries_one_cycle_to_the_next():
    rng, time = np.random.default_rng(0), np.arange(48.0)
    signal = rng.normal(2, 1, (30, 1)) * np.sin(2 * np.pi * time / 24)
    data = np.where(
        (time < 24) & (rng.random(signal.shape) < 0.5), signal + 0.2 * rng.normal(size=signal.shape), np.nan
    )
    mean = bf.impute(data, time, basis=bf.Basis(period=24), **MEDIUM).mean()
    assert relative_error(signal, mean, np.isnan(data) & (time >= 24)) < 0.02


@pytest.mark.parametrize(
    ("name", "inverse"),
    [("log", np.exp), ("log1p", lambda x: np.expm1(abs(x))), ("logit", lambda x: 1 / (1 + np.exp(-3 * x)))],
)
def test_transformed_results_stay_in_range(name, inverse):
    data = inverse(gappy(20, 12))
    posterior = quick(data, transform=name, warmup=20)
    for result in (posterior.mean(), *posterior.interval(0.999), *posterior.imputations(3)):
        assert (
            (result >= 0).all() and (name == "log1p" or (result > 0).all()) and (name != "logit" or (result < 1).all())
        )
        assert (result == data)[~np.isnan(data)].all()


def test_log_ratios_report_drops_and_give_compositions():
    counts = np.random.default_rng(0).poisson(np.array([50, 5, 1, 0.01])[:, None], (8, 4, 6)).astype(float)
    counts[0, :, 1], counts[1, :, 2] = np.nan, 0
    with pytest.warns(bf.DataWarning) as caught:
        posterior = quick(as_table(counts), transform="clr", rank=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert "1 of 47 samples" in said and "1 of 4 features" in said and "'f3'" in said
    logs = np.log(counts[2, :3] + 0.5)
    assert_allclose(posterior.mean()[2], logs - logs.mean(0))
    shares = posterior.compositions(3)
    assert (shares > 0).all()
    assert_allclose(shares.sum(2), 1)


def test_components_find_the_truth(tensor, fitted_tensor):
    found, function = fitted_tensor.components(2), np.cos(3 * tensor.time)
    assert abs(np.corrcoef(found.functions[0], function)[0, 1]) > 0.99
    assert_allclose(found.loadings[:, 0], np.array([1, -1, 0.5, 2]) / 1.25, atol=0.15)
    assert found.variance_explained[0] > 0.8 > found.variance_explained[1]
    assert (found.function_band[0][0] < found.functions[0]).all() and (
        found.functions[0] < found.function_band[1][0]
    ).all()
    mean = fitted_tensor.mean("curve")
    assert relative_error(mean - mean.mean(0), found.to_tensorly().to_tensor(), mean == mean) < 0.1


def test_covariates_help_and_are_matched_by_id():
    rng = np.random.default_rng(0)
    group = np.arange(60) % 3
    complete = 3.0 * group[:, None] * np.linspace(0, 1, 10) + 0.3 * rng.normal(size=(60, 10))
    table = as_table(np.where((np.arange(60)[:, None] >= 12) | (np.arange(10) == 0), complete, np.nan))
    people = pd.DataFrame(
        {"subject": [f"s{n:02}" for n in range(60)], "arm": np.array(list("abc"))[group], "age": rng.normal(size=60)}
    )
    people.loc[[20, 30], ["arm", "age"]] = None
    mean = bf.impute(table, covariates=people.sample(frac=1, random_state=0), **MEDIUM).mean()
    assert np.abs(mean - complete)[:12, -1].mean() < 0.6
    with pytest.raises(bf.InputError, match=r"ids do not match.*'s00'"):
        quick(table, covariates=people[1:])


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


def test_a_rough_part_does_not_pass_for_white_noise(monkeypatch):
    def lengths():
        data = np.random.default_rng(0).normal(size=(40, 4))
        posterior = bf.impute(data, seed=0, draws=600, transform=None)
        return np.quantile(view_of(posterior).fit.draws.shared.cells.kernel[:, 0, 1], 0.1)

    least = np.log(1 / 3) - process.SHORT_LENGTH
    assert lengths() > least - 0.7
    monkeypatch.setattr(process, "SHORT_LENGTH", 99.0)
    assert lengths() < least - 0.7


def test_slopes_that_short_series_hardly_show_are_not_shrunk_away():
    time, covered = np.arange(13), []
    for rng in map(np.random.default_rng, range(50, 58)):
        level, slope, start = rng.normal(size=(60, 1)), rng.normal(size=(60, 1)), rng.integers(0, 11, (60, 1))
        complete = 6 * time + 5 * level + 0.4 * time * slope + rng.normal(size=(60, 13)) / 2
        hidden = (time < start) | (time >= start + 3)
        lower, upper = bf.impute(np.where(hidden, np.nan, complete), seed=0, draws=100).interval()
        covered.append(((lower <= complete) & (complete <= upper))[hidden].mean())
    assert abs(np.mean(covered) - 0.95) < 3 * np.std(covered, ddof=1) / len(covered) ** 0.5 < 0.06
