"""The rough part between observations, against dense algebra."""

import numpy as np
import torch
from torch.testing import assert_close

from torch_bamifun.models.hierarchical.conditionals import fitted
from torch_bamifun.models.hierarchical.interpolate import draws_last
from torch_bamifun.models.hierarchical.reconstruct import Reconstruction
from torch_bamifun.models.hierarchical.scene import build_grid
from torch_bamifun.observation.noise import Noise

from support import reference


def test_interpolation_is_the_gaussian_conditional():
    sampler = reference.small_sampler("some cells", 1)
    state = reference.draw_prior(sampler, reference.sizes_for("matrix"), reference.stream(1))
    (block,), (local,), cells = sampler.context.blocks, state.locals, state.shared.cells
    grid = build_grid(sampler.context.design, np.arange(4))
    precision = sampler.context.covariate_precision
    found = Reconstruction(sampler.terms, block, grid, state.shared, local, precision, Noise(), None)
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
        assert_close(found.moments("fit", *tile), torch.stack([mean[tile], variance[tile]]), atol=1e-6, rtol=1e-6)
        assert_close(found.mean("fit", *tile), mean[tile].mean(-1), atol=1e-6, rtol=1e-6)
    random, count = reference.stream(2), 600
    scores = (torch.stack([found.draw("fit", random) for _ in range(count)]) - mean) / variance.sqrt()
    assert scores.mean(0).abs().max() * count**0.5 < 5
    assert (scores.square().mean(0) - 1).abs().max() * (count / 2) ** 0.5 < 5
