"""Values are imputed in kind: bounds, heaps, levels, counts and limits."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf
from torch_bamifun.data.cohort import Cohort
from torch_bamifun.data.inputs import observe
from torch_bamifun.observation.layer import Asked, Observation

from support.helpers import as_table, gappy, quick
from support.kinds import KINDS, MEDIUM, hide, latent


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


@pytest.fixture(scope="module")
def mixed():
    z = latent(80, len(KINDS), 10)
    complete = np.stack(
        [function(own) for (function, *_), own in zip(KINDS.values(), z.swapaxes(0, 1), strict=True)], 1
    )
    with warnings.catch_warnings(action="error", category=bf.DataWarning):
        return complete, hide(complete), bf.impute(hide(complete), **MEDIUM)


def assert_possible(values):
    for (*_, possible), own in zip(KINDS.values(), np.moveaxis(np.asarray(values), -2, 0), strict=True):
        assert possible(own).all()


def test_each_feature_is_imputed_in_kind(mixed):
    complete, data, posterior = mixed
    drawn, hidden = posterior.imputations(40), np.isnan(data)
    for values in (drawn, posterior.median(), *posterior.interval()):
        assert_possible(values)
    for number, (_, words, _) in enumerate(KINDS.values()):
        assert posterior.kinds.str.contains(words)[number], posterior.kinds[number]
        for statistic in (np.positive, lambda x, own=number: x <= np.median(complete[:, own])):
            gaps = ((statistic(drawn).mean(0) - statistic(complete)) * hidden)[:, number].sum(1)
            assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(len(gaps))
    assert "features" in repr(posterior)


def test_the_mean_is_that_of_the_draws(mixed):
    _, data, posterior = mixed
    drawn = posterior.imputations(600)
    scores = ((drawn.mean(0) - posterior.mean()) / (drawn.std(0) + 1e-3 * np.nanstd(data, (0, 2))[:, None]))[
        np.isnan(data)
    ]
    assert abs(np.median(scores)) < 0.02 and np.median(abs(scores)) < 0.06
    chances = posterior.mean("curve")[:, -1]
    assert 0 <= chances.min() < 0.1 < 0.6 < chances.max() <= 1


def test_kinds_survive_saving_predicting_and_pipelines(mixed, tmp_path):
    _, data, posterior = mixed
    posterior.save(tmp_path / "model")
    assert_array_equal(bf.load(tmp_path / "model").imputations(2), posterior.imputations(2))
    assert_possible(posterior.predict(data[:4]).imputations(2))
    assert_possible(pickle.loads(pickle.dumps(bf.nn.ImputationDataset(posterior, dtype=torch.float64)))[0][0])
    for training in (True, False):
        batch = torch.tensor(data[:6], requires_grad=True)
        filled = bf.nn.Imputer(posterior, 4).train(training)(batch)
        filled[batch.isnan()].sum().backward()
        moves = (batch.grad.abs().sum((0, 2)) > 0).tolist()  # a score's level or a flag only names an interval
        assert batch.grad.isfinite().all() and moves == [True] * 5 + [False] * 2
        if training:
            assert_possible(filled.detach())


def test_a_run_with_latent_values_resumes_exactly(tmp_path):
    data, execution = (gappy(12, 2, 10) > 0.3) + 0 * gappy(12, 2, 10), bf.Execution(checkpoint=tmp_path / "run")
    quick(data, execution=execution)
    assert_array_equal(quick(data, draws=16, execution=execution).imputations(4), quick(data, draws=16).imputations(4))


@given(st.sampled_from(list(KINDS)), st.integers(0, 999), st.integers(2, 40))
def test_every_value_comes_back_from_its_latent_value(name, seed, subjects):
    data = observe(KINDS[name][0](latent(subjects, 8, seed=seed)))
    with warnings.catch_warnings(action="ignore"):
        observation, data = Observation.prepare(data, Asked(outliers="keep"), Cohort.alone(data))
    latent_values = torch.from_numpy(np.nan_to_num(observation.latent(data)[0].table().T))
    found = observation.values.complete(observation.values.back(latent_values), "value").T
    assert_allclose(found, data.table(), rtol=1e-7, atol=1e-9)


def test_the_choice_can_be_overridden_by_feature():
    table = as_table(np.exp(gappy(20, 3, 8)))
    kinds = quick(table, transform={"f0": None, "f1": "log"}, bounds={"f2": (0, None)}, rank=1).kinds
    assert list(kinds[:2]) == ["normal", "normal as logarithms"] and "at least 0" in kinds["f2"]
    assert quick(gappy(30, 10)).kinds.tolist() == ["normal"]


def test_bounds_hold_and_a_value_outside_them_is_named():
    data = hide(np.clip(5 + 2 * latent(30, 8), 0, 9))
    for transform in ("auto", None):
        posterior = quick(data, bounds=(0, 9), transform=transform)
        assert 0 <= posterior.imputations(50).min() < posterior.imputations(50).max() == 9
    with pytest.raises(bf.InputError, match=r"subject '\d+' at time \d is .* outside the bounds 0 to 8"):
        quick(data, bounds=(0, 8))
    with pytest.raises(bf.InputError, match="outside the bounds"):
        posterior.predict(data + 1)


@pytest.mark.parametrize("transform", ["auto", "log"])
def test_a_censored_cell_is_imputed_beyond_its_limit(transform):
    complete = np.exp(latent(150, 6))
    flags = (complete > 4) * 1 - (complete < 0.6)
    posterior = bf.impute(complete.clip(0.6, 4), censored=flags, transform=transform, **MEDIUM)
    for values in (*posterior.imputations(5), posterior.mean(), *posterior.interval()):
        assert (values[flags < 0] <= 0.6).all() and (values[flags > 0] >= 4).all() and (values >= 0).all()
        assert_array_equal(values[flags == 0], complete[flags == 0])
    assert abs(posterior.mean()[flags < 0].mean() / complete[flags < 0].mean() - 1) < 0.15
    assert_array_equal(posterior.to_frame()["observed"], flags.ravel() == 0)


def test_limits_are_read_from_files_under_a_flag(tmp_path):
    (path := tmp_path / "lab.csv").write_text("subject,time,value\na,0,<0.5\na,1,2\nb,0,>= 400\nb,1,3\n")
    with pytest.raises(bf.InputError, match="--censored"):
        bf.read(path)
    table = bf.read(path, censored=True)
    assert table[["value", "censored"]].to_numpy().T.tolist() == [[0.5, 2, 400, 3], [-1, 0, 1, 0]]
    assert quick(table).mean()[1, 0] > 400


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": (3, 1)}, "rising pair"),
        ({"bounds": {"a": (0, 1)}}, "have none"),
        ({"censored": np.ones((4, 5), bool)}, "which side"),
        ({"censored": np.ones((4, 5))}, "has no value"),
        ({"censored": np.ones(3)}, "shape"),
        ({"transform": "composition"}, "two features"),
        ({"bounds": (-9, 9), "method": "published"}, "hierarchical"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(bf.InputError, match=message):
        quick(gappy(4, 5), **settings)


def test_a_table_s_flags_follow_its_rows():
    table = as_table(gappy(6, 2, 5)).assign(side=lambda own: -1 * (own["value"] < -0.5))
    first, second = (quick(own, censored="side", rank=1).to_frame() for own in (table, table[::-1]))
    pd.testing.assert_frame_equal(first, second)
    assert first["observed"].sum() == (table["side"] == 0).sum() < len(table)
