"""PyTorch, scikit-learn, xarray and ArviZ."""

import sys

import numpy as np
import pytest
import torch
from helpers import coverage_error, gappy, quick, relative_error
from numpy.testing import assert_array_equal
from torch.utils.data import DataLoader

import torch_bamifun as bf


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_the_dataset_is_fresh_each_epoch_whatever_the_workers():
    data = gappy(9, 10)
    posterior = quick(data)

    def epochs(**options):
        loader = DataLoader(bf.nn.ImputationDataset(posterior, np.arange(9)), 4, shuffle=True, **options)
        passes = [[torch.cat(part) for part in zip(*loader, strict=True)] for _ in range(2)]
        return [(values[labels.argsort()], masks[labels.argsort()]) for values, masks, labels in passes]

    (first, mask), (second, _) = alone = epochs()
    assert_array_equal(mask, ~np.isnan(data))
    assert_array_equal(first[mask], data[mask].astype("float32"))
    assert (first != second)[~mask].all()
    for persistent in (False, True):
        torch.testing.assert_close(epochs(num_workers=2, persistent_workers=persistent), alone)
    dataset = bf.nn.ImputationDataset(posterior)
    dataset.set_epoch(1)
    assert torch.equal(dataset[3][0], second[3])


def test_the_module_draws_in_training_and_averages_in_evaluation(curves, fitted, device):
    module, hidden = bf.nn.Imputer(fitted).to(device), np.isnan(curves.data)
    batch = torch.tensor(curves.data, dtype=torch.float32, device=device)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = torch.stack([module(batch) for _ in range(39)]).cpu().numpy()
    assert coverage_error(curves.complete, (draws.min(0), draws.max(0)), hidden) < 4  # 38 / 40 lie inside
    mean = module.eval()(batch)
    assert torch.equal(mean, module(batch)) and torch.equal(mean[~batch.isnan()], batch[~batch.isnan()])
    assert relative_error(curves.complete, mean.cpu().numpy(), hidden) < 1.05 * relative_error(
        curves.complete, fitted.mean(), hidden
    )


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize(("shape", "transform"), [((3, 6), "log"), ((3, 3, 6), None)])
def test_the_module_is_differentiable(shape, transform, training):
    posterior = quick(np.exp(gappy(10, *shape[1:], share=0.2)), rank=2, transform=transform)
    module, batch = bf.nn.Imputer(posterior, 2).double().train(training), torch.tensor(np.exp(gappy(*shape, seed=1)))
    seen = ~batch.isnan()

    def impute(values):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return module(batch.masked_scatter(seen, values))[~seen]

    assert torch.autograd.gradcheck(impute, batch[seen].requires_grad_(), fast_mode=True)


def test_the_state_dict_holds_the_whole_model():
    first, second = (bf.nn.Imputer(quick(gappy(8, 10, seed=seed) * (1 + seed), rank=2)).eval() for seed in (0, 1))
    batch = torch.tensor(gappy(3, 10))
    assert not torch.equal(first(batch), second(batch))
    second.load_state_dict(first.state_dict())
    assert torch.equal(first(batch), second(batch))
    assert first(batch * torch.nan).isfinite().all()


def test_the_transformer_works_in_cross_validation(curves):
    from sklearn.base import clone
    from sklearn.linear_model import RidgeCV
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline

    pipeline = make_pipeline(
        bf.sklearn.FunctionalImputer(curves.time, options={"warmup": 20, "draws": 10}), RidgeCV([10, 100])
    )
    assert cross_val_score(clone(pipeline), curves.data, curves.outcome, cv=2, error_score="raise").mean() > 0.5
    imputer = bf.sklearn.FunctionalImputer(options={"warmup": 2, "draws": 4, "rank": 1}).set_output(transform="pandas")
    assert imputer.fit(gappy(6, 2, 5)).transform(gappy(3, 2, 5)).shape == (3, 10)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_xarray_and_arviz():
    import xarray

    coordinates = {"subject": list("abcdef"), "feature": ["y", "x"], "time": np.arange(8) / 2}
    array = xarray.DataArray(gappy(6, 2, 8), coordinates).transpose("time", "subject", "feature")
    posterior = quick(array, rank=1)
    xarray.testing.assert_equal(posterior.mean().where(array.notnull()), array)
    xarray.testing.assert_equal(posterior.to_xarray()["mean"], posterior.mean())
    assert posterior.to_arviz().posterior["residual_scale"].shape == (2, 6, 2)


def test_an_absent_extra_gives_the_install_command(fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r'pip install ".\[arviz\]"'):
        fitted.to_arviz()
