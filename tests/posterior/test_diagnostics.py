"""R-hat and ESS, against ArviZ."""

import numpy as np
import pytest

from torch_bamifun.posterior import diagnostics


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
