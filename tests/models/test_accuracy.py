"""Errors and coverage of whole fits, in standard errors."""

import numpy as np
import pytest

import torch_bamifun as bf
from torch_bamifun.models.hierarchical.conditionals import process
from torch_bamifun.posterior.posterior import view_of

from support.helpers import coverage_error, relative_error

MEDIUM = {"seed": 0, "warmup": 60, "draws": 40}


def test_curves_are_accurate_calibrated_and_converged(curves, fitted):
    hidden, (lower, upper) = np.isnan(curves.data), fitted.interval()
    assert fitted.diagnostics().converged
    pace = bf.baselines.pace(curves.data, curves.time).curves
    assert relative_error(curves.complete, fitted.mean(), hidden) < 1.03 * relative_error(curves.complete, pace, hidden)
    assert coverage_error(curves.complete, (lower, upper), hidden) < 4
    least, most = fitted.interval(of="curve")  # the model allows for a rough part, which these curves lack
    assert 0.95 < np.mean(((least <= curves.signal) & (curves.signal <= most))[hidden]) < 0.99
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


def test_a_rough_part_does_not_pass_for_white_noise(monkeypatch):
    def lengths():
        data = np.random.default_rng(0).normal(size=(40, 4))
        posterior = bf.impute(data, seed=0, draws=600, transform=None)
        return np.quantile(view_of(posterior).fit.draws[0].shared.cells.correlation[:, 0, 1], 0.1)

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


def test_a_new_subject_is_as_variable_as_the_fitted_ones_where_ties_pull_their_scales():
    rng, steps = np.random.default_rng(0), []
    noise = rng.normal(size=(40, 4, 40)) * rng.lognormal(0, 0.3, (40, 1, 1))
    values = np.round(6 * rng.normal(size=(40, 4, 1)) + noise)
    for off in ([], ["learn_new_scales"]):
        execution = bf.Execution(rules_off=["try_free_laws", *off])
        posterior = bf.impute(values, transform=None, seed=0, warmup=60, draws=20, execution=execution)
        steps.append(np.diff(view_of(posterior).unseen(40).imputations(40)).std() / np.diff(values).std())
    assert abs(steps[0] - 1) < 0.2 and steps[1] > 1.5
