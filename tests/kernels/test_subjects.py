"""The filter over all of a subject's terms, against its dense covariance and autograd."""

import pytest
import torch

from torch_bamifun.kernels.operands import Series, System, state_count

from support.kernel_cases import Backend

SIZES = {  # features, core, deviations, factors, visits, subjects
    "matrix": (1, 3, 0, 0, 6, 19),
    "tensor": (3, 2, 1, 2, 5, 7),
    "a curve alone": (1, 0, 0, 0, 6, 19),
    "one visit": (2, 1, 0, 1, 1, 3),
}
BACKENDS = [(name, dtype) for name in ("torch", "numba") for dtype in (torch.float32, torch.float64)]
BACKENDS += [("triton", torch.float32)]
pytestmark = [
    pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES),
    pytest.mark.parametrize("way", BACKENDS, ids=str),
]


def case(features, core, deviations, factors, visits, subjects):
    """With gaps, repeated times, weights, and a subject who was never seen."""
    generator, curves = torch.Generator().manual_seed(visits), features + factors

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    weight = normal(2, features, visits, subjects).exp() * (normal(features, visits, subjects) > -0.6)
    weight[..., 1] = 0
    gap = normal(1, visits, subjects).add(0.8).relu() / 2
    gap[:, 0] = torch.inf
    offset, scale = normal(2, factors, visits, subjects) if factors else None, normal(2, curves, subjects).div(3).exp()
    series = Series(normal(*weight.shape), weight, offset, gap, normal(5, visits, subjects), scale)
    parts = normal(2, curves, 7), normal(2, core + deviations, 4), normal(2, features, core + deviations + factors)
    return (
        series,
        System(*(own / 2 for own in parts), normal(2, curves).sigmoid() / 9, 1 + normal(2, curves).abs()),
        core,
    )


def dense(series, system, core):
    """The values, their covariance, and their covariances with the scores and factors: (chain, subject, ...)."""
    features, count, logs = series.values.shape[1], system.functions.shape[1], system.processes
    time, bound = series.gap[0].nan_to_num(posinf=0).cumsum(0).T, system.bound[:, None, :, None]
    profile = bound * (torch.einsum("ckl,lvi->cikv", logs[..., 4:], series.basis[1:4]) / bound).tanh()
    deviation = ((logs[:, None, :, :1] + profile).exp() * series.scale.mT[..., None]).sqrt()
    share = (system.least_share + (0.999 - system.least_share) * logs[..., 1].sigmoid())[:, None, :, None, None]
    length, level = logs[:, None, :, 2:, None, None].exp().unbind(3)[:2]
    weight = torch.cat(
        [series.weight, torch.ones_like(series.weight[:, :1]).expand(-1, logs.shape[1] - features, -1, -1)], 1
    )
    white = torch.diag_embed(1 / weight.clamp_min(1e-3).permute(0, 3, 1, 2))
    rough = (-(time[:, None, :, None] - time[:, None, None]).abs() / length).exp()
    curves = level + deviation[..., None] * deviation[..., None, :] * ((1 - share) * rough + share * white)
    smooth = torch.einsum("cjr,crl,lvi->cijvr", system.loadings[..., :count], system.functions, series.basis[:4])
    own, loadings = curves[:, :, :features] + smooth[..., core:] @ smooth[..., core:].mT, system.loadings[..., count:]
    seen = (series.weight > 0).permute(0, 3, 1, 2).flatten(2)
    by_factor = torch.einsum("cjf,cifvw->cifvjw", loadings, curves[:, :, features:])
    whole = torch.einsum("ckf,cifvjw->cikvjw", loadings, by_factor)
    whole = whole + torch.einsum("cijvw,jk->cijvkw", own, torch.eye(features, dtype=own.dtype))
    scores = smooth[..., :core].flatten(2, 3)
    whole = whole.flatten(4).flatten(2, 3) + scores @ scores.mT
    values = (
        series.values
        if series.offset is None
        else series.values - torch.einsum("cjf,cfvi->cjvi", loadings, series.offset)
    )
    whole = whole * seen[..., None] * seen[..., None, :] + torch.diag_embed(1.0 * ~seen)
    cross = torch.cat([scores.mT, by_factor.flatten(4).flatten(2, 3)], 2) * seen[:, :, None]
    return values.permute(0, 3, 1, 2).flatten(2)[..., None] * seen[..., None], whole, cross, curves[:, :, features:]


def test_the_likelihood_and_each_subjects_gradient(sizes, way):
    backend, (series, system, core) = Backend(*way), case(*sizes)
    parts = [own.clone().requires_grad_() for own in system[:3]]
    values, whole, _, _ = dense(series, System(*parts, *system[3:]), core)
    logs = -0.5 * (whole.logdet() + (values.mT @ torch.linalg.solve(whole, values))[..., 0, 0])
    each = [torch.autograd.grad(own.sum(), parts, retain_graph=True) for own in logs.T]
    wanted = torch.stack([torch.cat([part.flatten(1) for part in own], 1) for own in each], -1)
    backend.check(backend.subject_gradients(series, system, core), torch.cat([logs.detach()[:, None], wanted], 1))


def test_a_joint_draw_has_the_conditional_mean_and_covariance(sizes, way):
    sizes = sizes[0], max(1, sizes[1]), *sizes[2:]  # a curve alone has nothing to draw
    backend, (series, system, core) = Backend(*way), case(*sizes)
    features, _, _, factors, visits, subjects = sizes
    values, whole, cross, of_factors = dense(series, system, core)
    states, gain = state_count(features, system, core), torch.linalg.solve(whole, cross.mT).mT
    reached = (series.weight > 0).any(1).flip(1).cumsum(1).flip(1) > 0  # what follows a subject's last value is unused
    used = torch.cat([reached.new_ones(2, core, subjects), reached.repeat(1, factors, 1)], 1).mT

    def draw(*noise):
        found = backend.draw_subjects(series, system, core, *noise)
        return torch.cat([found[:, :core], found[:, states:]], 1).mT * used

    mean = draw(None, None)
    backend.check(mean, (gain @ values)[..., 0] * used)
    units = torch.eye(states + 2 * (features + factors) * visits).double()[:, None, :, None].expand(-1, 2, -1, subjects)
    root = torch.stack([draw(own[:, :states], own[:, states:].unflatten(1, (-1, visits))) - mean for own in units], -1)
    prior = torch.stack([torch.block_diag(torch.eye(core), *own) for own in of_factors.flatten(0, 1)])
    backend.check(
        root @ root.mT, (prior.unflatten(0, (2, -1)) - gain @ cross.mT) * used[..., None] * used[..., None, :]
    )
