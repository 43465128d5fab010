"""The module that fills a batch."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bamifun as bf
from torch_bamifun.models.hierarchical import filtering
from torch_bamifun.nn import filling
from torch_bamifun.posterior.posterior import view_of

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


@pytest.fixture(scope="module")
def mixed():
    """Skewed, binary and zero-heaped features, which share a visit's factor, and a covariate."""
    rng = np.random.default_rng(0)
    arm = np.arange(60) % 2
    latent = rng.normal(size=(60, 1, 1)) + rng.normal(size=(60, 1, 8)) + 0.4 * rng.normal(size=(60, 3, 8))
    latent += 3 * arm[:, None, None] - 1.5
    data = np.stack([np.exp(latent[:, 0]), latent[:, 1] > 0, latent[:, 2].clip(0)], 1)
    data[rng.random(data.shape) < 0.4] = np.nan
    return torch.tensor(data[:6]).float(), quick(data, covariates=pd.DataFrame({"arm": np.where(arm, "b", "a")}))


@pytest.mark.parametrize("causal", [False, True])
def test_a_network_is_restored_from_its_checkpoint_alone(mixed, causal, tmp_path):
    batch, posterior = mixed
    network = torch.nn.Sequential(bf.nn.Imputer(posterior, causal=causal, std=True)).eval()
    wanted = network(batch)
    torch.save(network.state_dict(), tmp_path / "network.pt")
    state = torch.load(tmp_path / "network.pt", weights_only=True)
    network.load_state_dict(state)
    assert torch.equal(network(batch), wanted)
    assert torch.equal(bf.nn.Imputer.from_state_dict(state, "0.").eval()(batch), wanted)
    assert torch.equal(torch.compile(network, backend="eager", fullgraph=True)(batch), wanted)
    with pytest.raises(bf.InputError, match=r"Try '0\.'"):
        bf.nn.Imputer.from_state_dict(state)


@pytest.mark.parametrize("causal", [False, True])
def test_a_subject_is_filled_alike_alone_and_in_any_batch(mixed, causal):
    batch, module = mixed[0], bf.nn.Imputer(mixed[1], causal=causal).eval()
    together = module(batch)
    for subject in range(len(batch)):
        torch.testing.assert_close(module(batch[subject, None])[0], together[subject], rtol=1e-3, atol=1e-3)


def test_only_a_causal_module_is_blind_to_later_times(mixed):
    batch, posterior = mixed
    causal, usual = (bf.nn.Imputer(posterior, causal=own).eval() for own in (True, False))
    torch.testing.assert_close(causal(batch[..., :3]), causal(batch)[..., :3])
    assert (usual(batch[..., :3]) - usual(batch)[..., :3]).abs().max() > 0.1


def test_the_causal_pass_agrees_with_a_prediction_for_each_time(curves, fitted, monkeypatch):
    for name in ("FILTERS", "PAIRED_DRAWS"):
        monkeypatch.setattr(filling, name, 32)  # so that both average over the same parameters
    batch = torch.tensor(curves.data[:40])
    causal, usual = (bf.nn.Imputer(fitted, causal=own, std=True).eval() for own in (True, False))
    found = causal(batch)
    for time in (0, 7, 25, 39):
        wanted, gaps = usual(batch[:, : time + 1])[..., time], batch[:, time].isnan()
        errors = (found[..., time] - wanted)[gaps] / wanted[gaps, 1:]
        assert errors.square().mean(0).sqrt().max() < 0.2  # standard deviations


def test_the_two_beliefs_agree_without_factors(fitted, curves, monkeypatch):
    batch = torch.tensor(curves.data[:5])
    exact = bf.nn.Imputer(fitted, causal=True, std=True).double().eval()(batch)
    monkeypatch.setattr(filtering, "MOST_JOINT", 0)
    factored = bf.nn.Imputer(fitted, causal=True, std=True).double().eval()(batch)
    torch.testing.assert_close(factored, exact, rtol=1e-3, atol=1e-3)


def test_a_stream_gives_the_causal_pass_and_goes_on(mixed, tmp_path):
    batch, posterior = mixed
    module, state, steps = bf.nn.Imputer(posterior, causal=True, std=True).eval(), None, []
    for time in range(40):
        filled, state = module.step(batch[..., time % 8], state, reset=torch.arange(6) == (0 if time == 16 else -1))
        torch.save(state, tmp_path / "state.pt")
        state, steps = torch.load(tmp_path / "state.pt", weights_only=True), [*steps, filled]
    steps, whole = torch.stack(steps, -1), module(batch)
    torch.testing.assert_close(steps[..., :8], whole, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(steps[0, :, 16:24], whole[0], rtol=1e-4, atol=1e-4)
    assert (steps[1, :, 16:24] - whole[1]).abs().max() > 0.01
    assert steps.isfinite().all()
    with pytest.raises(bf.InputError, match="these 2 subjects"):
        module.step(batch[:2, :, 0], state)
    with pytest.raises(bf.InputError, match="causal=True"):
        bf.nn.Imputer(posterior).step(batch[..., 0])


@pytest.mark.parametrize("causal", [False, True])
def test_gradients_pass_through_scales_and_intervals(mixed, causal):
    batch, module = mixed[0][:2].double(), bf.nn.Imputer(mixed[1], 2, causal=causal).double().eval()
    free = (batch > 0) & (torch.arange(3) != 1)[:, None]
    change = torch.randn(batch.shape, generator=torch.Generator().manual_seed(0)).double() * free * batch.nan_to_num()

    def total(values):
        return module(values)[batch.isnan()].sum()

    (gradient,) = torch.autograd.grad(total(given := batch.clone().requires_grad_()), given)
    wanted = (total(batch + 2e-3 * change) - total(batch - 2e-3 * change)) / 4e-3
    assert (gradient * change).sum().item() == pytest.approx(wanted.item(), rel=0.05)


@pytest.mark.parametrize("shape", [(12, 6), (12, 3, 6)])
@pytest.mark.parametrize("training", [False, True])
def test_gradients_reach_the_values_under_student_noise(shape, training):
    module = bf.nn.Imputer(quick(data := gappy(*shape), noise="student"), 2).train(training)
    batch = torch.tensor(data, dtype=torch.float32, requires_grad=True)
    module(batch)[batch.isnan()].sum().backward()
    assert batch.grad.isfinite().all() and batch.grad.any()


@pytest.mark.parametrize("transform", ["auto", "two-part", "composition"])
def test_latent_values_on_a_device_are_those_of_a_fit(transform):
    counts = np.random.default_rng(0).poisson([[300], [20], [1], [0.3]], (30, 4, 5)).astype(float)
    counts[::3, :, 2] = np.nan
    view = view_of(quick(counts, transform={2: transform} if transform == "two-part" else transform))
    found = view.model.observation.values.intervals(torch.tensor(counts))
    entries, values, limits = view.model.observation.working(view.data)
    for own, wanted in zip(found, map(entries.table, (values, *limits)), strict=True):
        np.testing.assert_allclose(own[view.data.subject, :, view.data.column], wanted, atol=1e-6)


def test_batches_as_networks_have_them(mixed):
    batch, posterior = mixed
    wanted = bf.nn.Imputer(posterior, std=True).eval()(batch)
    assert torch.equal(wanted[:, 3:] > 0, batch.isnan())
    module, lengths = bf.nn.Imputer(posterior, std=True, time_first=True).eval(), [8, 3, 5, 0, 8, 1]
    assert torch.equal(module(batch.mT), wanted.mT)
    padded = module(batch.mT, lengths)
    torch.testing.assert_close(padded[1, :3], module(batch.mT[1:2, :3])[0], rtol=1e-3, atol=1e-3)
    assert all(not own[length:].any() for own, length in zip(padded, lengths, strict=True))
    with pytest.raises(bf.InputError, match="time_first"):
        module(batch)


def test_covariates_by_name_or_by_position(mixed):
    module, empty = bf.nn.Imputer(mixed[1]).eval(), mixed[0][:3] * torch.nan
    named = module(empty, covariates={"arm": ["a", None, "b"]})
    assert torch.equal(named, module(empty, covariates=torch.tensor([0, torch.nan, 1])))
    assert (named[:, 1].mean(1).diff() > 0.1).all()
