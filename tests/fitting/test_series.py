"""Sensor series: cycles, one long series, forecasts and patterns."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import torch_bamifun as bf
from torch_bamifun.data import cycles
from torch_bamifun.data.cohort import Cohort
from torch_bamifun.data.inputs import from_array
from torch_bamifun.models.hierarchical import sampler

from support.helpers import assert_sound, coverage_error, quick, relative_error


def find_cycles(data):
    return cycles.find_cycles(data, Cohort.alone(data))


def wander(rng, *shape, memory=0.9):
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=shape))


def module(posterior, data, **options):
    return bf.nn.Imputer(posterior, **options).eval()(torch.tensor(data)).numpy()


def choices(posterior):
    return posterior.decisions.set_index("rule")["choice"]


@pytest.mark.parametrize(("periods", "unit"), [((24,), 1), ((24, 168), 1), ((37.3,), 0.01), ((7,), 86400)])
def test_clear_cycles_are_found_in_any_unit(periods, unit):
    rng, steps = np.random.default_rng(0), np.arange(1400)
    values = 0.4 * wander(rng, 3, 1400) + sum(
        np.sin(2 * np.pi * steps / own) / (1 + n) ** 0.5 for n, own in enumerate(periods)
    )
    values[rng.random(values.shape) < 0.3] = np.nan
    assert_allclose(find_cycles(from_array(values, steps * unit)), np.multiply(periods, unit), rtol=2e-3)


@pytest.mark.parametrize("memory", [0, 0.8, 0.999])
def test_noise_has_no_cycle(memory):
    rng = np.random.default_rng(0)
    found = [find_cycles(from_array(wander(rng, 1 + n % 3, 600, memory=memory), None)) for n in range(40)]
    assert sum(own is not None for own in found) <= 1


def test_one_series_with_a_trend_and_a_cycle_is_filled_and_forecast():
    rng, hours = np.random.default_rng(0), np.arange(24 * 21)
    truth = hours / 200 + np.sin(2 * np.pi * hours / 24 + np.arange(3)[:, None]) + 0.2 * wander(rng, 1, 3, len(hours))
    hidden = np.repeat(rng.random((1, 3, 20)) < 0.15, 24, -1)
    past, future = truth[..., :480], truth[..., 480:]
    posterior = quick(np.where(hidden, np.nan, past), warmup=60, draws=40)
    assert "period 24 " in choices(posterior)["find_cycles"]
    assert "no smooth core" in choices(posterior)["leave_out_core"]
    assert relative_error(past, posterior.mean(), hidden) < 0.1
    ahead = posterior.predict(time=hours[480:])
    width = np.subtract(*ahead.interval()[::-1])
    assert np.mean((ahead.mean() - future) ** 2) < 0.3 * future.var()
    assert (width[..., -1] > width[..., 0]).all()
    assert "find_cycles" not in choices(quick(past, basis=bf.Basis(period=())))


def test_a_long_series_with_no_gaps_is_judged_by_its_forecasts():
    values = wander(np.random.default_rng(0), 1, 600)
    posterior = quick(values, draws=40)
    assert "forecasts" in choices(posterior)["judge_by_forecasts"]
    assert posterior.diagnostics().cells == 12
    assert "judge_by_forecasts" not in choices(quick(np.where(np.arange(600) == 9, np.nan, values)))


def test_periods_may_be_durations():
    times = pd.date_range("2024-01-01", periods=24 * 21, freq="h")
    values = np.sin(np.arange(len(times)) * np.pi / 12) + (times.day_of_week >= 5) + np.arange(len(times)) / 300
    values = values + 0.1 * np.random.default_rng(0).normal(size=(2, len(times)))
    hidden = np.broadcast_to(times.day == 13, values.shape)
    posterior = quick(np.where(hidden, np.nan, values), times, basis=bf.Basis(period=("24h", "7D")), warmup=40)
    assert relative_error(values, posterior.mean(), hidden) < 0.3


def test_forecasts_of_growth_cover():
    rng, ages = np.random.default_rng(0), np.arange(12)
    truth = (
        80 + rng.normal(0, 4, (150, 1)) + rng.normal(6, 0.5, (150, 1)) * ages + 0.7 * wander(rng, 150, 12, memory=0.5)
    )
    ahead = quick(truth[:, :10], warmup=100, draws=100).predict(time=ages[10:])
    (lower, upper), future = ahead.interval(), truth[:, 10:]
    assert np.mean((lower <= future) & (future <= upper)) > 0.95 - 3 * (0.05 * 0.95 / 150) ** 0.5
    assert np.mean(upper - lower) < 2.5 * 3.92 * np.std(ahead.mean() - future)
    assert abs(np.mean(ahead.mean() - future)) < 1.5


def test_a_long_curve_has_two_time_scales():
    rng = np.random.default_rng(0)
    truth = wander(rng, 30, 600, memory=0.99) + wander(rng, 30, 600, memory=0.6)
    hidden = np.repeat(rng.random((30, 30)) < 0.1, 20, 1)
    posterior = quick(np.where(hidden, np.nan, truth), warmup=80, draws=60)
    assert "second_time_scale" in choices(posterior)
    totals = posterior.imputations(100).reshape(100, 30, 30, 20).sum(-1)
    limits = np.quantile(totals, [0.025, 0.975], axis=0, method="weibull")
    assert coverage_error(truth.reshape(30, 30, 20).sum(-1), limits, hidden[:, ::20]) < 3
    assert_sound(posterior.predict(np.where(hidden, np.nan, truth)[:2]))


def test_extend_goes_on_in_float64(monkeypatch):
    values = np.where(np.eye(12)[:, None] > 0, np.nan, wander(np.random.default_rng(0), 12, 2, 12))
    posterior = quick(values, rank=1)
    monkeypatch.setattr(sampler, "FLOAT32_INFORMATION", 0)
    longer = posterior.extend(30)
    assert longer.diagnostics().draws == 36
    assert longer.decisions["choice"].str.contains("float64").any()


@pytest.fixture(scope="module")
def traffic():
    """Working days and rest days, each with its own jagged course at each site."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(2, 25, 40))[(np.arange(21) % 7 >= 5) * 1] + 0.2 * rng.normal(size=(21, 25, 40))
    return truth, rng.random(truth.shape) < 0.25


def test_patterns_are_chosen_by_evidence_and_serve_everywhere(traffic, tmp_path):
    (truth, hidden), settings = traffic, {"warmup": 30, "transform": None}
    data, saving = np.where(hidden, np.nan, truth), bf.Execution(checkpoint=tmp_path / "run")
    quick(data[:18], execution=saving, **settings)
    posterior = quick(data[:18], execution=saving, draws=40, **settings)
    assert "scores on patterns" in choices(posterior)["try_patterns"]
    assert_array_equal(posterior.mean(), quick(data[:18], draws=40, **settings).mean())
    assert relative_error(truth[:18], posterior.mean(), hidden[:18]) < 0.08
    assert coverage_error(truth[:18], posterior.interval(), hidden[:18]) < 4
    posterior.save(tmp_path / "model", subjects=False)
    filled = bf.load(tmp_path / "model").predict(data[18:]).mean()
    for own in (filled, *(module(posterior, data[18:], causal=causal) for causal in (False, True))):
        assert relative_error(truth[18:], own, hidden[18:]) < 0.1
    lower, upper = posterior.predict(time=[39, 60]).interval()
    assert np.mean((upper - lower)[..., 1]) > 2.5 * truth.std()  # a jagged course says nothing of what follows


def test_a_useless_covariate_leaves_the_patterns_in(traffic):
    (truth, hidden), useless = traffic, np.random.default_rng(1).normal(size=21)
    posterior = quick(np.where(hidden, np.nan, truth), covariates=useless, warmup=30, draws=40, transform=None)
    assert "scores on patterns" in choices(posterior)["try_patterns"]
    assert relative_error(truth, posterior.mean(), hidden) < 0.08


@pytest.mark.parametrize("features", [1, 3])
def test_routines_serve_everywhere(features, tmp_path):
    """Each subject has a jagged day of its own, which no few smooth components can hold."""
    rng, basis = np.random.default_rng(0), bf.Basis(period=24)
    truth = np.tile(wander(rng, 16, features, 24, memory=0.6), 5) + 0.3 * rng.normal(size=(16, features, 120))
    hidden = np.repeat(rng.random((16, features, 20)) < 0.15, 6, -1)
    data, saving = np.where(hidden, np.nan, truth), bf.Execution(checkpoint=tmp_path / "run")
    quick(data[:12], basis=basis, execution=saving, warmup=60)
    posterior = quick(data[:12], basis=basis, execution=saving, warmup=60, draws=40)
    assert "a routine of its own" in choices(posterior)["give_routines"]
    assert_array_equal(posterior.mean(), quick(data[:12], basis=basis, warmup=60, draws=40).mean())
    assert relative_error(truth[:12], posterior.mean(), hidden[:12]) < 0.2
    lower, upper = posterior.interval()
    assert coverage_error(truth[:12], (lower, upper), hidden[:12]) < 4
    assert np.mean((upper - lower)[hidden[:12]]) < 1.5 * 3.92 * 0.3  # the noise alone would give a factor of 1
    posterior.save(tmp_path / "model", subjects=False)
    for own in (bf.load(tmp_path / "model").predict(data[12:]).mean(), module(posterior, data[12:])):
        assert relative_error(truth[12:], own, hidden[12:]) < 0.25
    causal, late = module(posterior, data[12:], causal=True), hidden[12:] & (np.arange(120) >= 48)
    daily = np.fft.rfft(np.nanmean(truth[12:].reshape(4, features, 5, 24), 2))
    smooth = np.tile(np.fft.irfft(daily * (np.arange(13) <= 3)), 5)  # the filter remembers three harmonics
    assert relative_error(truth[12:], causal, late) < 1.2 * relative_error(truth[12:], smooth, late)
    assert_allclose(causal[..., :60], module(posterior, data[12:, :, :60], causal=True), atol=1e-5)


def test_smooth_data_get_no_patterns():
    rng = np.random.default_rng(0)
    values = wander(rng, 12, 25, 40)
    hidden = rng.random(values.shape) < 0.2
    posterior = quick(np.where(hidden, np.nan, values), warmup=30, draws=20)
    assert not posterior._view.model.terms and "scores on patterns" not in "".join(choices(posterior))
    assert relative_error(values, posterior.mean(), hidden) < 0.2  # two seen neighbours leave 0.105


def test_a_harmonic_of_the_day_stands_for_the_day():
    hours, stamps = np.arange(480) / 2, pd.date_range("2026-03-01", periods=480, freq="30min")
    values = np.sin(2 * np.pi * hours / 6) + 0.3 * np.random.default_rng(0).normal(size=(1, 480))
    assert_allclose(find_cycles(from_array(values, stamps)), [1])
    assert_allclose(find_cycles(from_array(values, hours)), [6])
