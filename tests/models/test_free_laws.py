"""The free laws against dense algebra, and in the analyses that need them."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose

import torch_bamifun as bf
from torch_bamifun.fitting import freeing
from torch_bamifun.models.hierarchical.free import classes, lags
from torch_bamifun.models.hierarchical.free.law import Table, wishart_root
from torch_bamifun.numerics.random import Random

FIT = {"seed": 0, "warmup": 30, "draws": 20}


def stream():
    return Random([0], torch.device("cpu"), torch.float64)


def table_of(rng, subjects, cells):
    seen = torch.tensor(rng.random((subjects, cells)) < 0.6)
    return Table(
        torch.tensor(rng.normal(size=(1, subjects, cells))) * seen, seen, torch.ones(1, subjects, 1).double(), ()
    )


def assert_conditions(given, table, means, covariances, df):
    """Each class's mean, variance and density, for each subject."""
    for subject, (values, seen) in enumerate(zip(table.values[0].numpy(), table.seen.numpy(), strict=True)):
        for own, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen][:, ~seen]).T
            found = given.means[0, own, subject, : len(seen)], given.variances()[0, own, subject, : len(seen)]
            assert_allclose(found[0][~seen], mean[~seen] + gain @ (values - mean)[seen], atol=1e-8)
            assert_allclose(found[1][~seen], np.diag(covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen]))
            density = scipy.stats.multivariate_t(mean[seen], covariance[np.ix_(seen, seen)], df).logpdf(values[seen])
            shift = seen.sum() * np.log(2 * np.pi) / 2 - np.log(len(means))
            assert_allclose(given.by_class(given.df)[0, own, subject], density + shift)


@pytest.mark.parametrize("subjects", [7, 200])
def test_classes_condition_as_a_dense_mixture_does(subjects):
    rng = np.random.default_rng(0)
    roots, means, table = rng.normal(size=(5, 6, 9)), rng.normal(size=(5, 6)), table_of(rng, subjects, 6)
    table.seen[:, 0] |= ~table.seen.any(1)  # scipy has no density of nothing
    parts = means[:, None], roots @ roots.mT, np.full(5, 0.2), np.zeros((2, 5, 0)), np.array(6.0)
    law = classes.Classes(tuple(range(6)))
    given = law.condition(mixture := classes.Mixture(*(torch.tensor(own)[None] for own in parts)), table)
    assert_conditions(given, table, means, roots @ roots.mT, 6)
    memory = law.memory(mixture, subjects)
    for node in range(6):
        one = table._replace(values=table.values[..., node, None], seen=table.seen[:, node, None])
        memory, mean, _, _ = law.filter(mixture, memory, one, torch.full((subjects,), node))
    assert_allclose(mean[..., 0], given.moments()[0][..., -1])


@pytest.mark.parametrize("chunk", [4, 64])
def test_lags_condition_and_draw_as_a_dense_autoregression_does(chunk, monkeypatch):
    monkeypatch.setattr(lags, "CHUNK", chunk)
    rng, law, table = np.random.default_rng(1), lags.Lags(14, (1, 5)), table_of(np.random.default_rng(2), 3, 28)
    weights, variances = 0.3 * rng.normal(size=(3, 2, 3, 2)), rng.uniform(0.5, 2, (3, 2))
    weights[:, :, 0], weights[0, :, 1:], weights[1, :, 2] = np.tril(weights[:, :, 0], -1), 0, 0
    system, runs = np.eye(28).reshape(14, 2, 14, 2), np.searchsorted(law.starts, range(14), "right") - 1
    for time, run in enumerate(runs):
        for n, lag in enumerate(own for own in (0, 1, 5) if own <= time):
            system[time, :, time - lag] -= weights[run, :, n]
    root, level = (
        np.linalg.inv(system.reshape(28, 28)) * variances[runs].ravel() ** 0.5,
        np.array([[1, 0.3], [0.3, 0.5]]),
    )
    parts = weights.reshape(3, 2, 6), variances, level, np.array(10.0)
    own = lags.Autoregression(*(torch.tensor(part)[None] for part in parts))
    assert_conditions(
        given := law.condition(own, table), table, [np.zeros(28)], [root @ root.T + np.tile(level, (14, 14))], 10
    )
    memory, ones = law.memory(own, 3), torch.ones(3, dtype=torch.long)
    for time in range(14):  # the filter gives what conditioning on the times so far does
        now, seen = slice(2 * time, 2 * time + 2), table.seen & (torch.arange(28) < 2 * time + 2)
        memory, *found, _ = law.filter(own, memory, Table(table.values[..., now], seen[:, now], None, ()), time * ones)
        wanted = law.condition(own, table._replace(values=table.values * seen, seen=seen)).moments()
        for mine, right in zip(found, wanted, strict=True):
            assert_allclose(mine[0][~seen[:, now]], right[0, :, now][~seen[:, now]], rtol=1e-3, atol=1e-3)
    many = law.condition(lags.Autoregression(*(part.expand(2000, *part.shape[1:]) for part in own)), table)
    drawn, gaps = many.draw(stream()).values[..., :28][:, ~table.seen], ~table.seen
    mean, variance = (part[0, :, :28][gaps] for part in given.moments())
    for scale, holds in ((1, True), (1.15, False)):  # the second is a planted fault
        squares = (scale * (drawn - mean)).square().div(variance).mean(1)
        assert (abs(squares.mean() - 1) < 4 * scipy.stats.sem(squares)) == holds


def test_wishart_draws_have_their_mean():
    scale = torch.tensor([[2.0, 0.6], [0.6, 1.0]]).double()
    root = wishart_root(torch.full((4000,), 5.0).double(), torch.linalg.cholesky(scale).expand(4000, 2, 2), stream())
    errors = ((root @ root.mT).mean(0) - 5 * scale) / (root @ root.mT).std(0) * 4000**0.5
    assert errors.abs().max() < 4


def test_a_lag_between_features_is_imputed(tmp_path):
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(60, 14))
    complete = np.stack([shocks[:, 2:], 0.8 * shocks[:, :-2] + 0.6 * rng.normal(size=(60, 12))], 1)
    data = np.where(rng.random(complete.shape) < 0.25, np.nan, complete)

    def lagged(own):
        products = (own[:, 1, 2:] * own[:, 0, :-2]).ravel()
        return products.mean(), products.var() / len(products)

    posterior = bf.impute(data, **FIT)
    posterior.save(tmp_path / "model")
    plain = bf.impute(data, execution=bf.Execution(rules_off=["try_free_laws"]), **FIT)
    found = [bf.analyse(own, lagged, check=False) for own in (bf.load(tmp_path / "model"), plain)]
    errors = [abs(own.estimate - lagged(complete)[0]) / own.standard_error for own in found]
    assert errors[0] < 3 < errors[1]
    filled = bf.nn.Imputer(posterior).eval()(torch.tensor(data[:8], dtype=torch.float32))
    assert_allclose(filled, posterior.predict(data[:8]).mean(), atol=0.25)


def test_a_product_of_covariates_is_imputed():
    rng, people = np.random.default_rng(0), pd.DataFrame({"a": np.arange(240) % 2, "b": np.arange(240) // 2 % 2})
    complete = rng.normal(size=(240, 3)) + np.outer(people["a"] * people["b"], [0, 0, 4])
    posterior = bf.impute(np.where(rng.random((240, 3)) < 0.5, np.nan, complete), covariates=people, **FIT)
    contrast = (2 * people["a"] - 1) * (2 * people["b"] - 1) / 60
    found = bf.analyse(posterior, lambda own: (own[:, -1] @ contrast, 4 / 60))
    assert abs(found.estimate - complete[:, -1] @ contrast) < 4 * found.between**0.5


def test_one_odd_subject_does_not_decide_for_lags():
    gains = 30 * scipy.stats.norm.ppf(np.arange(0.5, 200) / 200)
    assert freeing.total_gain(np.r_[gains, 4000], True) < 0 < freeing.total_gain(gains + 5, True)
    assert freeing.total_gain(np.array([7.0]), True) == 7
