"""The module that fills a batch."""

import numpy as np
import pytest
import torch

import torch_bamifun as bf

from support.helpers import coverage_error, gappy, quick, relative_error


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
