"""The published method against the paper's formulas, with explicit Kronecker products; and the baselines."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torch_bamifun as bf
from torch_bamifun.models.published import sampler as published
from torch_bamifun.numerics import splines, tensors

from support.helpers import assert_sound, coverage_error, gappy, quick, relative_error

N, K, L, R = 7, 9, 5, 2


def close(found, wanted):
    np.testing.assert_allclose(np.asarray(found).reshape(np.shape(wanted)), wanted, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("J", [1, 3])
def test_each_conditional_is_the_papers(J):
    rng, knots = np.random.default_rng(J), splines.even_knots(L)
    X, V, W, B = (rng.normal(size=shape) for shape in ((N, J, K), (N, R), (J, R), (R, L)))
    W = np.ones_like(W) if J == 1 else W
    Theta, P, noise, smoothing = (
        splines.bsplines(knots, np.linspace(0, 1, K)).T,
        splines.inner_products(knots, 2),
        0.7,
        30.0,
    )
    U = (B @ Theta).T
    completed, *parts = (torch.tensor(np.array([part])) for part in (X, V, W, B, noise, smoothing))
    factors, basis, penalty = published.Factors(*parts), torch.tensor(Theta.T), torch.tensor(P)
    functions = published.functions_of(factors, basis)

    def check_rows(mode, first, second, design):
        """Vec of the unfolding is (design x I) Vec(rows) plus noise."""
        unfolded = np.moveaxis(X, mode, 0).reshape(X.shape[mode], -1, order="F")
        full = np.kron(design, np.eye(len(unfolded)))
        precision = full.T @ full / noise + np.eye(full.shape[1]) / 50
        found = published.row_conditional(tensors.unfold(completed, mode), first, second, factors.noise, 50.0)
        close(np.kron(found.precision[0].numpy(), np.eye(len(unfolded))), precision)
        close(found.linear[0].T, full.T @ unfolded.ravel("F") / noise)

    check_rows(0, factors.loadings, functions, scipy.linalg.khatri_rao(U, W))
    check_rows(1, factors.scores, functions, scipy.linalg.khatri_rao(U, V))
    design = np.kron(Theta.T, scipy.linalg.khatri_rao(W, V))
    found = published.coefficient_conditional(completed, factors, basis, penalty)
    close(found.precision, design.T @ design / noise + np.kron(P, np.eye(R)) / smoothing)
    close(found.linear, design.T @ X.ravel("F") / noise)
    squares = np.sum((X.ravel("F") - design @ B.ravel("F")) ** 2)
    shape, scale = published.noise_conditional(completed, published.reconstruct(factors, basis), (0.01, 0.02))
    close([shape, scale.item()], [N * J * K / 2 + 0.01, squares / 2 + 0.02])
    shape, scale = published.smoothing_conditional(factors.coefficients, penalty, (0.03, 0.04))
    close(
        [shape, scale.item()], [(L - 2) * R / 2 + 0.03, B.ravel("F") @ np.kron(P, np.eye(R)) @ B.ravel("F") / 2 + 0.04]
    )

    sampler = published.PublishedSampler(
        completed[0],
        R,
        bf.PublishedPriors(),
        chains=1,
        key=(0,),
        times=np.linspace(0, 1, K),
        basis=splines.plain_basis(L),
        smoothing=None,
    )
    rescaled = sampler.rescale(factors)
    close(published.reconstruct(rescaled, basis), published.reconstruct(factors, basis).numpy())
    norms = published.functions_of(rescaled, basis).norm(dim=1)
    for part in (rescaled.scores, rescaled.loadings):
        close(norms, np.ones(R) if J == 1 else part.norm(dim=1).numpy())


def test_cross_validation_finds_the_rank_and_the_intervals_cover():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 30)
    complete = rng.normal(size=(80, 2)) @ np.stack([np.sin(6 * time), np.cos(6 * time)]) + 0.3 * rng.normal(
        size=(80, 30)
    )
    hidden = rng.random(complete.shape) < 0.5
    posterior = bf.impute(
        np.where(hidden, np.nan, complete), time, method="published", rank=[1, 2], seed=0, warmup=100, draws=100
    )
    assert posterior.rank == 2
    assert posterior.cross_validation["error"].tolist()[0] > 2 * posterior.cross_validation["error"].tolist()[1]
    assert coverage_error(complete, posterior.interval(), hidden) < 4
    assert posterior.diagnostics().psrf < 1.1


def test_the_smoothing_variance_can_be_cross_validated():
    posterior = quick(gappy(20, 3, 12), method="published", rank=1, priors=bf.PublishedPriors(smoothing_variance="cv"))
    assert posterior.cross_validation["smoothing_variance"].tolist() == [0.2, 1, 10, 100]
    best = posterior.cross_validation.sort_values("error")["smoothing_variance"].iloc[0]
    assert (posterior._view.fit.draws.smoothing == best).all()


def test_assumption_one_is_checked():
    data = np.where(np.eye(8, dtype=bool), 1.0, np.nan) * np.arange(8)
    with pytest.raises(bf.InputError, match="Assumption 1"):
        quick(data, method="published", rank=2)


def test_a_diverging_rank_is_reported_and_passed_over(monkeypatch):
    monkeypatch.setattr(published.AugmentedSampler, "fault", lambda self, state: "a chain diverged" * (self.rank > 1))
    data = bf.simulate_tensor(30, points=20, seed=0).data
    with pytest.raises(bf.NumericalError, match=r"sweep 8.*diverged"):
        quick(data, method="published", rank=3)
    with pytest.warns(bf.DataWarning, match="passes over rank"):
        posterior = quick(data, method="published")
    assert posterior.rank == 1
    assert_sound(posterior)


def test_pace_recovers_the_covariance_and_covers_with_the_noise():
    truth = bf.simulate_curves(300, observed=20, seed=0)
    fit, hidden = bf.baselines.pace(truth.data, truth.time), np.isnan(truth.data)
    assert relative_error(truth.complete, fit.curves, hidden) < 0.25
    assert fit.noise_variance == pytest.approx(1, rel=0.3)
    assert fit.eigenvalues.sum() == pytest.approx(10.8, rel=0.15)
    assert (
        coverage_error(truth.complete, fit.interval(), hidden)
        < 4
        < coverage_error(truth.complete, fit.interval(of="curve"), hidden)
    )


def test_multilevel_fpca_separates_the_levels():
    truth = bf.simulate_tensor(150, low_rank=False, seed=0)
    fit = bf.baselines.mfpca(truth.data, truth.time)
    assert [own.sum() for own in fit.eigenvalues] == pytest.approx([3, 3.6], rel=0.3)
    assert relative_error(truth.complete, fit.curves, np.isnan(truth.data)) < 0.3
