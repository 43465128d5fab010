"""The promises of every method; awkward and bad input."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf

from support.helpers import as_table, assert_sound, gappy, quick

METHODS = ["hierarchical", "published", "bamita"]
SHAPES = [(12, 10), (12, 3, 10)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", METHODS)
def test_the_contract(method, shape, device, tmp_path, monkeypatch):
    monkeypatch.setattr("torch_bamifun.posterior.view.subject_blocks", lambda fit: list(np.arange(12)[:, None]))
    data = gappy(*shape)
    seen, kept = ~np.isnan(data), data.copy()
    state = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads(), torch.get_default_dtype()
    posterior = quick(data, method=method, rank=2, device=device)
    assert_sound(posterior)
    mean, limits, draws = posterior.mean(), posterior.interval(), posterior.imputations(3)
    for result in (mean, *limits, *draws):
        assert_array_equal(result[seen], data[seen])
    assert (draws[0] != draws[1])[~seen].all()
    assert (posterior.interval(0.5)[1] < limits[1])[~seen].all()
    assert_array_equal(data, kept)
    assert torch.equal(torch.get_rng_state(), state[0]) and (np.random.get_state()[1] == state[1]).all()
    assert (torch.get_num_threads(), torch.get_default_dtype()) == state[2:]
    table = posterior.to_frame()
    assert list(table) == ["subject", *["feature"] * (len(shape) - 2), "time", "observed", "mean", "lower", "upper"]
    assert_array_equal(table[["observed", "mean", "lower"]].T, [seen.ravel(), mean.ravel(), limits[0].ravel()])
    pd.testing.assert_frame_equal(
        pd.concat([block.to_frame() for block in posterior.blocks()], ignore_index=True), table
    )
    assert method in repr(posterior) and "converged" in repr(posterior)
    posterior.save(tmp_path / "model")
    for same in (posterior, quick(data, method=method, rank=2, device=device), bf.load(tmp_path / "model", device)):
        assert_array_equal(same.imputations(3), draws)
        assert_array_equal(same.interval(), limits)
    assert (quick(data, method=method, rank=2, seed=1).mean() != mean).any()


def test_tensors_in_give_tensors_out(device):
    data = torch.tensor(gappy(8, 10), dtype=torch.float32, device=device)
    mean = quick(data).mean()
    assert (mean.dtype, mean.device) == (data.dtype, data.device)


def test_every_form_of_input_gives_one_answer():
    data = gappy(8, 3, 10)
    wanted = quick(data, rank=2).mean()
    masked = np.ma.masked_array(np.nan_to_num(data, nan=99), np.isnan(data))
    for form in (masked, torch.tensor(data), as_table(data), as_table(data).sample(frac=1, random_state=0)):
        assert_array_equal(quick(form, rank=2).mean(), wanted)


def test_threads_do_not_change_the_result():
    data = gappy(900, 100, share=0.2)
    alone = quick(data, warmup=1, draws=4).imputations(1)
    torch.set_num_threads(2)
    try:
        assert_array_equal(quick(data, warmup=1, draws=4).imputations(1), alone)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    data, settings = gappy(10, 12), {"dtype": torch.float64}
    scaled = quick(data * unit, np.arange(12) * 7 + 2000, **settings)
    assert_allclose(np.array(scaled.interval()) / unit, quick(data, **settings).interval(), atol=1e-4)


def changed(data, index, value):
    data[index] = value
    return data


AWKWARD = {
    "a subject with none": (changed(gappy(8, 10), 0, np.nan), None),
    "a subject with one": (changed(gappy(8, 3, 10, share=0), (0, slice(None), slice(1, None)), np.nan), None),
    "one observation each": (np.where(np.eye(6, dtype=bool), np.arange(6.0), np.nan), None),
    "one observation in all": (changed(np.full((3, 4), np.nan), (1, 1), 2.0), None),
    "one subject": (gappy(1, 2, 10, share=0.2), None),
    "a time with none": (changed(gappy(8, 10), (..., 4), np.nan), None),
    "repeated and unsorted times": (gappy(8, 5), [0.5, 0.1, 0.5, 2.25, 0.1]),
    "one time": (gappy(8, 1), None),
    "two times": (gappy(8, 2), None),
    "three times": (gappy(8, 2, 3), None),
    "one feature": (gappy(8, 1, 10), None),
    "a constant feature": (changed(gappy(8, 3, 10), (slice(None), 1), 5.0), None),
    "all constant": (gappy(8, 10) * 0, None),
    "identical features": (gappy(8, 1, 10).repeat(2, 1), None),
    "nothing missing": (gappy(8, 10, share=0), None),
    "features never seen together": (
        np.where(np.arange(12) % 3 == np.arange(3)[:, None], gappy(8, 3, 12, share=0), np.nan),
        None,
    ),
}


@pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data(name):
    posterior = bf.impute(*AWKWARD[name], seed=0, warmup=25, draws=6)
    assert_sound(posterior)
    assert np.isfinite(posterior.components().functions).all()


@pytest.mark.parametrize("rank", [1, 30])
def test_any_rank(rank):
    posterior = quick(gappy(4, 5), rank=rank)
    assert posterior.rank == rank
    assert_sound(posterior)


def test_ids_stay_apart_and_repeats_can_be_shuffled():
    table = pd.DataFrame(
        {"subject": ["007", "7", "NA"] * 4, "time": [0, 0, 0, 1, 1, 1, 1, 2, 2, 3, 3, 3], "value": np.arange(12.0)}
    )
    posterior = quick(table)
    assert list(posterior.subjects) == ["007", "7", "NA"]
    assert posterior.mean()[0, 1] == 4.5
    pd.testing.assert_frame_equal(quick(table[::-1]).to_frame(), posterior.to_frame())


def test_dates_come_back_as_dates():
    days = pd.date_range("2020-02-27", periods=10)
    assert (quick(as_table(gappy(6, 10), days)).to_frame()["time"].unique() == days).all()


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (changed(gappy(4, 5), (1, 2), np.inf), {}, "nfinit"),
        (np.full((4, 5), np.nan), {}, "Nothing was observed"),
        (
            as_table(gappy(4, 2, 5)).assign(value=lambda t: t["value"].where(t["feature"] != "f1")),
            {},
            "'f1' have no value",
        ),
        (gappy(4, 5), {"time": [1, 2]}, "5 times"),
        (as_table(gappy(4, 5)).rename(columns={"time": "day"}), {}, "no column 'time'.*'day'"),
        (gappy(4, 5), {"device": "cuda:99"}, "not available"),
        (np.ones(5), {}, "shape"),
        (gappy(4, 5), {"rank": 0}, "rank"),
        (gappy(4, 5), {"method": "pace"}, "hierarchical"),
        (gappy(4, 5), {"transform": "log"}, "above 0"),
        (gappy(4, 5), {"transform": "logit"}, "between 0 and 1"),
        (gappy(4, 5), {"method": "published", "noise": "student"}, "no Student noise"),
        (gappy(4, 5), {"covariates": np.ones(3)}, "one row for each"),
    ],
)
def test_bad_input_is_named(data, settings, message):
    with pytest.raises(bf.InputError, match=message):
        quick(data, **settings)


def test_a_numerical_failure_names_the_sweep(monkeypatch):
    monkeypatch.setattr(
        "torch_bamifun.models.hierarchical.conditionals.components.prior_variance",
        lambda own, logs, _: -1e-9 + 0 * own[..., :1] * logs,
    )
    with pytest.raises(bf.NumericalError, match=r"sweep 1: .* not finite"):
        quick(gappy(6, 8))


def test_a_short_run_warns_and_a_bar_can_be_shown(capsys):
    with pytest.warns(bf.ConvergenceWarning, match="extend") as caught:
        assert not quick(gappy(6, 8), progress=True).diagnostics().converged
    assert caught.pop(bf.ConvergenceWarning).filename == quick.__code__.co_filename  # the caller's line
    assert "sweeps" in capsys.readouterr().err
