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

from torch_bamifun.kernels.reference.markov import scan
from torch_bamifun.models.hierarchical.prediction.interpolate import draws_last
from torch_bamifun.models.hierarchical.prediction.reconstruct import Reconstruction, build_grid
from torch_bamifun.models.hierarchical.terms import fitted
from torch_bamifun.numerics import splines, tensors
from torch_bamifun.posterior import diagnostics


def test_the_penalty_is_the_integral_of_second_derivatives():
    knots, time = splines.even_knots(7), np.linspace(0, 1, 4001)
    second = splines.bsplines(knots, time, 2)
    dense = scipy.integrate.simpson(second[:, :, None] * second[:, None], x=time, axis=0)
    np.testing.assert_allclose(splines.inner_products(knots, 2), dense, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("basis", [splines.smooth_basis(np.linspace(0, 1, 30) ** 2, 9), splines.periodic_basis(9)])
def test_bases_are_orthonormal(basis):
    values = basis((np.arange(20_000) + 0.5) / 20_000)
    np.testing.assert_allclose(values.T @ values / len(values), np.eye(9), atol=1e-4)


@given(st.integers(150, 400), st.booleans())
def test_a_long_recurrence_in_chunks_equals_the_plain_one(length, reverse):
    random = reference.stream(length)
    values, factors = random.normal(2, length, 3), random.uniform(2, length, 1) ** 0.1
    plain = scan(values.clone().requires_grad_(), factors, reverse)
    assert_close(scan(values, factors, reverse), plain)


def test_interpolation_is_the_gaussian_conditional():
    sampler = reference.small_sampler("some cells", 1)
    state = reference.draw_prior(sampler, reference.sizes_for("matrix"), reference.stream(1))
    (block,), (local,), cells = sampler.context.blocks, state.locals, state.shared.cells
    grid = build_grid(sampler.context.design, np.arange(4))
    found = Reconstruction(block, grid, state.shared, local, sampler.context.covariate_precision, None)
    slots, times = block.values.shape[2], torch.cat([block.cell_times, grid.times[None, :, None].expand(1, -1, 4)], 1)
    basis = torch.cat([block.cells.basis, grid.basis.T[..., None].expand(-1, -1, 4)], 1)
    both = block.cells._replace(gap=times.diff(dim=1, prepend=times[:, :1]), basis=basis)
    rough = reference.covariance_parts(both, cells, local.scale, 1.0)[1]
    inverse = reference.inverse_covariance(
        block.cells, cells._replace(level_variance=0 * cells.level_variance), local.scale, 1.0
    )
    gain = rough[..., slots:, :slots] @ inverse
    residual = sampler.context.cell_curves(state)[0].draw_level(
        fitted.residual(block, state.shared, found.local), None
    )[1]
    smooth = torch.einsum("tl,jlid->jtid", *found.smooth[:2])
    mean = draws_last((gain @ residual.mT[..., None])[..., 0].mT) + smooth
    variance = draws_last(
        (rough[..., slots:, slots:] - gain @ rough[..., :slots, slots:]).diagonal(dim1=-2, dim2=-1).mT
    )
    for tile in ((slice(None), slice(None)), (slice(1, 3), slice(2, 5))):
        assert_close(found.moments("fit", None, *tile), torch.stack([mean[tile], variance[tile]]), atol=1e-6, rtol=1e-6)
        assert_close(found.mean("fit", *tile), mean[tile].mean(-1), atol=1e-6, rtol=1e-6)
    random, count = reference.stream(2), 600
    scores = (torch.stack([found.draw("fit", random) for _ in range(count)]) - mean) / variance.sqrt()
    assert scores.mean(0).abs().max() * count**0.5 < 5
    assert (scores.square().mean(0) - 1).abs().max() * (count / 2) ** 0.5 < 5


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
    trace[..., 1] = trace[..., 1].round()  # ties
    cells = trace.transpose(2, 0, 1)
    rhat, ess = diagnostics.rhat_and_ess(trace)
    np.testing.assert_allclose(rhat, [arviz.rhat(cell) for cell in cells], rtol=1e-8)
    np.testing.assert_allclose(ess, [arviz.ess(cell) for cell in cells], rtol=1e-8)
    np.testing.assert_allclose(diagnostics.psrf(trace), [arviz.rhat(cell, method="identity") for cell in cells])
