import numpy as np
import pytest
import reference
import scipy.integrate
import scipy.stats
import tensorly
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_bamifun.models.hierarchical.prediction.interpolate import Span, draws_last
from torch_bamifun.models.hierarchical.prediction.reconstruct import Reconstruction, build_grid
from torch_bamifun.models.hierarchical.terms import fitted
from torch_bamifun.numerics import products, splines, symmetric, tensors
from torch_bamifun.numerics.gaussian import MANY_SYSTEMS, Gaussian, cholesky
from torch_bamifun.numerics.markov import build_filter, scan
from torch_bamifun.posterior import diagnostics
from torch_bamifun.posterior.mixture import mixture_quantiles


def test_the_penalty_is_the_integral_of_second_derivatives():
    knots, time = splines.even_knots(7), np.linspace(0, 1, 4001)
    second = splines.bsplines(knots, time, 2)
    dense = scipy.integrate.simpson(second[:, :, None] * second[:, None], x=time, axis=0)
    np.testing.assert_allclose(splines.inner_products(knots, 2), dense, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("basis", [splines.smooth_basis(np.linspace(0, 1, 30) ** 2, 9), splines.periodic_basis(9)])
def test_bases_are_orthonormal(basis):
    values = basis((np.arange(20_000) + 0.5) / 20_000)
    np.testing.assert_allclose(values.T @ values / len(values), np.eye(9), atol=1e-4)


@given(
    st.lists(st.tuples(st.sampled_from([0, 1e-6, 0.05, 0.4]), st.floats(0.01, 100)), min_size=1, max_size=9),
    st.floats(0.01, 5),
)
def test_the_filter_inverts_the_exponential_kernel(slots, length):
    gap, precision = torch.tensor(slots, dtype=torch.float64).T[..., None]
    time = gap.cumsum(0)
    gap[0] = torch.inf
    kalman = build_filter(gap, precision, torch.tensor(0.7).double(), torch.tensor(length, dtype=torch.float64))
    dense = torch.tensor(0.7).double() * (-(time - time.T).abs() / length).exp() + torch.diag(1 / precision[:, 0])
    assert_close(kalman.solve(dense), torch.eye(len(slots)).double(), atol=1e-6, rtol=0)
    assert_close(-kalman.weight.log().sum(), dense.logdet())


@given(st.integers(150, 400), st.booleans())
def test_a_long_recurrence_in_chunks_equals_the_plain_one(length, reverse):
    random = reference.stream(length)
    values, factors = random.normal(2, length, 3), random.uniform(2, length, 1) ** 0.1
    plain = scan(values.clone().requires_grad_(), factors, -2, reverse)
    assert_close(scan(values, factors, -2, reverse), plain)


def test_interpolation_is_the_gaussian_conditional():
    sampler = reference.small_sampler("some cells", 1)
    state = reference.draw_prior(sampler, reference.sizes_for("matrix"), reference.stream(1))
    (block,), (local,), cells = sampler.blocks, state.locals, state.shared.cells
    grid = build_grid(sampler.design, np.arange(4))
    found = Reconstruction(block, grid, state.shared, local, sampler.covariate_precision, None)
    slots, wanted = (
        block.values.shape[2],
        torch.searchsorted(block.cells.times, grid.times)[None, :, None].expand(1, -1, 4),
    )
    both = block.cells._replace(position=torch.cat([block.cells.position, wanted], 1))
    rough = reference.covariance_parts(both, cells, local.scale, 1.0)[1]
    inverse = reference.inverse_covariance(
        block.cells, cells._replace(level_variance=0 * cells.level_variance), local.scale, 1.0
    )
    gain = rough[..., slots:, :slots] @ inverse
    residual = fitted.residual(block, state.shared, found.local)
    residual = residual - sampler.covariances(state)[0].draw_level(residual, None)
    mean = draws_last((gain @ residual.mT[..., None])[..., 0].mT)
    variance = draws_last(
        (rough[..., slots:, slots:] - gain @ rough[..., :slots, slots:]).diagonal(dim1=-2, dim2=-1).mT
    )
    for tile in ((slice(None), slice(None)), (slice(1, 3), slice(2, 5))):
        assert_close(Span(found.cells, *tile).mean(), mean[tile], atol=1e-6, rtol=1e-6)
        assert_close(Span(found.cells, *tile).variance(), variance[tile], atol=1e-6, rtol=1e-6)
    random, count = reference.stream(2), 600
    drawn = torch.stack([found.cells.draw(random) for _ in range(count)])
    scores = (drawn - mean) / variance.sqrt()
    assert scores.mean(0).abs().max() * count**0.5 < 5
    assert (scores.square().mean(0) - 1).abs().max() * (count / 2) ** 0.5 < 5


@given(st.integers(0, 10**6), st.floats(0.01, 30), st.sampled_from([0.001, 0.025, 0.5, 0.975]))
def test_mixture_quantiles(seed, spread, probability):
    rng = np.random.default_rng(seed)
    means, deviations = spread * rng.normal(size=(40, 6)), np.exp(rng.normal(size=(40, 6)))
    found = mixture_quantiles(torch.tensor(means.T), torch.tensor(deviations.T**2), [probability])[0].numpy()
    mass = scipy.stats.norm.cdf(found, means, deviations).mean(0)
    np.testing.assert_allclose(scipy.stats.norm.ppf(mass), scipy.stats.norm.ppf(probability), atol=0.06)


@pytest.mark.parametrize("bad", [-1.0, np.inf])
def test_a_failed_factorisation_is_not_a_number(bad):
    factors = cholesky(torch.diag_embed(torch.tensor([[1.0, bad], [1.0, 4.0]])))
    assert factors[0].isnan().any() and factors[1, 1, 1] == 2


@pytest.mark.parametrize("bad", [-1.0, np.inf])
def test_a_failure_across_the_batch_is_not_a_number(bad):
    diagonal = torch.ones(MANY_SYSTEMS, 2).index_put((torch.tensor(3), torch.tensor(1)), torch.tensor(bad))
    found = Gaussian(torch.diag_embed(diagonal), torch.ones_like(diagonal)).draw(None)
    assert found.isnan().any(1).nonzero().tolist() == [[3]]


@given(st.integers(1, 12))
def test_solving_across_the_batch_equals_lapack(size):
    random = reference.stream(size)
    root, linear = random.normal(2, MANY_SYSTEMS, size, size + 3), random.normal(2, MANY_SYSTEMS, size)
    assert_close(Gaussian(root @ root.mT, linear).draw(None), torch.linalg.solve(root @ root.mT, linear))


@given(st.integers(1, 9))
def test_packed_symmetric_products(size):
    first, second = reference.stream(size).normal(2, 3, size)
    square, cross = first[:, :, None] * first[:, None], first[:, :, None] * second[:, None]
    assert_close(symmetric.products(first, 1), symmetric.pack(square))
    assert_close(symmetric.unpack(symmetric.cross_products(first, second, 1), size, 1), cross + cross.mT)


@pytest.mark.parametrize("shape", [(2, 150, 170), (1, 150, 170), (150, 170)])
@pytest.mark.parametrize("transposed", [False, True])
def test_large_products(shape, transposed, monkeypatch):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX512")  # it runs on others, only slower
    monkeypatch.setattr(products, "has_onednn", products.has_onednn.__wrapped__)
    left, right = reference.stream(1).normal(2, 150, 130).mT, reference.stream(2).normal(*shape)
    right = right.mT.contiguous().mT if transposed else right
    assert_close(products.product(left.float(), right.float()).double(), left @ right, atol=1e-4, rtol=1e-5)


def test_unfolding_and_khatri_rao_agree_and_leave_the_backend_alone():
    v, w, u = (reference.stream(n).normal(2, n, 3) for n in (4, 5, 6))
    whole = torch.einsum("cir,cjr,ckr->cijk", v, w, u)
    assert_close(tensors.unfold(whole, 2), u @ tensors.khatri_rao(v, w).mT)
    assert tensorly.get_backend() == "numpy"


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("chains", "draws", "memory"), [(2, 125, 0.0), (4, 200, 0.9), (3, 51, -0.4)])
def test_diagnostics_match_arviz(chains, draws, memory):
    import arviz

    trace = np.random.default_rng(0).standard_t(4, size=(chains, draws, 5))
    for step in range(1, draws):
        trace[:, step] += memory * trace[:, step - 1]
    trace[0, :, 0] += 2
    cells = trace.transpose(2, 0, 1)
    np.testing.assert_allclose(diagnostics.rhat(trace), [arviz.rhat(cell) for cell in cells], rtol=1e-8)
    np.testing.assert_allclose(diagnostics.ess(trace), [arviz.ess(cell) for cell in cells], rtol=1e-8)
    np.testing.assert_allclose(diagnostics.psrf(trace), [arviz.rhat(cell, method="identity") for cell in cells])
