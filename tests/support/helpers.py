"""Small data sets, short runs and checks that several test files share."""

import os
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import torch_bamifun as bf

SHORT = {"seed": 0, "warmup": 8, "draws": 6}
SHORT_FLAGS = ["--warmup", "8", "--draws", "6", "--imputations", "3"]


def quick(data, time=None, **settings):
    return bf.impute(data, time, **(SHORT | settings))


def gappy(*shape, seed=0, share=0.4):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(*shape[:-1], 1)) + np.sin(np.arange(shape[-1]) / 3) + 0.3 * rng.normal(size=shape)
    return np.where(rng.random(shape) < share, np.nan, values)


def shared_visits(subjects, seed):
    """Four features, hidden a visit at a time; the first two share most of their noise."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 16)
    signal = rng.normal(size=(subjects, 1, 1)) * np.array([1, -1, 0.5, 2])[:, None] * np.cos(3 * time) + time
    noise = rng.normal(size=(subjects, 1, 16)) * np.array([0.6, 0.6, 0, 0])[:, None]
    complete = signal + noise + 0.25 * rng.normal(size=signal.shape)
    return SimpleNamespace(
        data=np.where(rng.random((subjects, 1, 16)) < 0.5, np.nan, complete), complete=complete, time=time
    )


def as_table(values, time=None):
    places = np.nonzero(~np.isnan(values))
    table = {"subject": [f"s{n:02}" for n in places[0]]}
    table |= {"feature": [f"f{n}" for n in places[1]]} if values.ndim == 3 else {}
    return pd.DataFrame({**table, "time": places[-1] if time is None else time[places[-1]], "value": values[places]})


def coverage_error(truth, limits, hidden, level=0.95):
    """How far coverage is from the level, in standard errors that treat subjects as independent.

    They are at least binomial, since a few subjects who are all covered show no spread.
    """
    inside = (limits[0] <= truth) & (truth <= limits[1])
    excess = ((inside - level) * hidden).reshape(len(truth), -1).sum(1)
    return abs(excess.sum()) / np.sqrt(max(excess.var() * len(excess), level * (1 - level) * np.sum(hidden)))


def relative_error(truth, estimate, hidden):
    return np.mean((truth - estimate)[hidden] ** 2) / truth[hidden].var()


def assert_sound(posterior):
    mean, (lower, upper), draws = posterior.mean(), posterior.interval(), posterior.imputations(2)
    assert all(np.isfinite(part).all() for part in (mean, lower, upper, draws))
    assert (lower <= upper).all()
    assert mean.shape == posterior.shape == draws.shape[1:]


def interpret_triton(monkeypatch):
    """The reference's loops run as Triton's, under its interpreter, with no fallback."""
    pytest.importorskip("triton", reason='Triton is not installed: pip install ".[gpu]"')
    if os.environ["TRITON_INTERPRET"] != "1":
        pytest.skip("Triton's interpreter is off")
    from torch_bamifun.kernels.gpu import checked

    monkeypatch.setattr(checked, "DEVICES", {"cpu"})
    monkeypatch.setattr(checked, "loop_for", lambda name, *_: checked.triton_loop(name))


def gut_study(seed, subjects=40, times=4, taxa=30, bloom=0.0, changed=0, deeper=1):
    """Counts with a quarter of the samples missing. In the second group the first taxon can bloom, `changed` others
    can be eight times as abundant, and the depth can be greater."""
    rng, second = np.random.default_rng(seed), np.arange(subjects) % 2
    logs = 0.7 * rng.normal(size=(subjects, 1, taxa)) + 0.7 * rng.normal(size=(subjects, times, taxa))
    logs -= np.arange(taxa) / 4
    logs[second == 1, :, 0] += bloom
    logs[second == 1, :, 8 : 8 + changed] += np.log(8)
    depth = 2000 * np.where(second, deeper, 1)[:, None] * np.exp(0.3 * rng.normal(size=(subjects, times)))
    counts = rng.multinomial(depth.astype(int), np.exp(logs) / np.exp(logs).sum(2, keepdims=True)).swapaxes(1, 2)
    return np.where(rng.random((subjects, 1, times)) < 0.25, np.nan, counts), pd.DataFrame({"group": second})


def persistent_arms(seed, subjects, times, memory):
    """The first arm's values keep 0.9 of the last, and the second's `memory`. Half of the late ones are missing."""
    rng, arm = np.random.default_rng(seed), np.arange(subjects) % 2
    values, kept = rng.normal(size=(subjects, times)), np.where(arm, memory, 0.9)
    for t in range(1, times):
        values[:, t] = kept * values[:, t - 1] + np.sqrt(1 - kept**2) * values[:, t]
    gone = (values[:, [times // 2]] > 0) & (np.arange(times) > times // 2)
    return 50 * values, gone, pd.DataFrame({"arm": np.array(["placebo", "drug"])[arm]})
