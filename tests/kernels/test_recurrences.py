"""Every kernel of every back end against dense algebra in float64."""

from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.stats
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_bamifun import kernels
from torch_bamifun.kernels.operands import Coefficients, Covariance, Rough, Smooth, Terms
from torch_bamifun.kernels.reference.markov import scan
from torch_bamifun.models.hierarchical.interpolate import find_reach

from support import reference
from support.kernel_cases import BASIS, CORE, DEVIATIONS, FACTORS, SHAPES, Case, gaussian

INTERPRETED = {("odd sizes", torch.float32), ("packed", torch.float64), ("one slot", torch.float32)}


@pytest.fixture(scope="module", params=SHAPES)
def case(request):
    return Case(*SHAPES[request.param])


@pytest.fixture(autouse=True)
def within_the_interpreters_reach(request):
    if {"case", "backend"} <= set(request.fixturenames):
        own, shape = request.getfixturevalue("backend"), request.node.callspec.params["case"]
        if own.is_interpreted and (shape, own.dtype) not in INTERPRETED:
            pytest.skip("Triton's interpreter is slow; a GPU runs this")


def test_every_kernel_has_a_compiled_twin_and_a_test():
    names = {name for name, value in vars(kernels).items() if hasattr(value, "__wrapped__")}
    assert names == set(kernels.dispatch.compiled(torch.float32))
    text = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    assert not [name for name in names if f"backend.{name}(" not in text]


def test_levels(backend, case):
    covariance, noise = backend.build_covariance(case.panel, case.law), case.normal(*case.shape)
    prior = case.law.level_variance[..., None]
    spread = prior - prior**2 * case.inverse.sum((3, 4))
    level = prior * (case.inverse.sum(3) * case.values.mT).sum(-1) + spread.sqrt() * noise
    found = backend.draw_level(covariance, case.values, noise)
    backend.check(found[0], level)
    backend.check(found[1], case.values - level[:, :, None])


def test_white_noise(backend, case):
    covariance, (rough, white) = backend.build_covariance(case.panel, case.law), case.parts(case.law)
    mean, precision = backend.split_noise(case.law, covariance, case.values, None)
    backend.check(mean, case.values - (rough @ case.bare_inverse @ case.values.mT[..., None])[..., 0].mT)
    backend.check(precision * case.law.weight, case.panel.mask / white.diagonal(dim1=3, dim2=4).mT)
    if (slots := mean.shape[2]) < 20:  # a draw is linear in its noise, so unit vectors give a root of its covariance
        units = torch.eye(slots).double()[:, None, None, :, None].expand(-1, *mean.shape)
        root = torch.stack([backend.split_noise(case.law, covariance, case.values, own)[0] - mean for own in units], -1)
        backend.check(root.transpose(2, 3) @ root.transpose(2, 3).mT, rough - rough @ case.bare_inverse @ rough)


def test_latent_values(backend, case):
    """Each is the quantile of its dense conditional, given the new values before it and the old ones after."""
    shape = case.values.shape
    latent, room, uniform = case.normal(*shape), 2 * case.uniform(2, *shape), 0.01 + 0.98 * case.uniform(*shape)
    room = room.where(case.uniform(2, *shape) < 0.6, torch.inf).where(case.uniform(*shape) < 0.7, 0)
    limits = torch.stack([latent - room[0], latent + room[1]])
    residual, moved = backend.draw_latent(
        backend.build_covariance(case.panel, case.law), case.values, latent, limits, uniform
    )
    backend.check(residual - case.values, moved - latent)
    backend.check(moved * (1 - case.panel.mask), latent * (1 - case.panel.mask))
    precision = case.bare_inverse + torch.diag_embed(1 - case.panel.mask.mT)
    pull = (precision.tril(-1) @ residual.mT[..., None] + precision.triu() @ case.values.mT[..., None])[..., 0].mT
    spread = precision.diagonal(dim1=3, dim2=4).mT.rsqrt()
    mean = latent - pull * spread**2
    free = (room[0] > 0) & (case.panel.mask > 0)
    ends = ((limits - mean) / spread)[:, free]
    wanted = scipy.stats.truncnorm.ppf(
        uniform[free].where(ends.sum(0).nan_to_num() >= 0, 1 - uniform[free]), *ends.numpy()
    )
    backend.check(moved, latent.masked_scatter(free, mean[free] + spread[free] * torch.from_numpy(wanted)))


@pytest.mark.parametrize(("lower", "upper"), [(8, np.inf), (-np.inf, -8), (8, 8.5), (30, np.inf), (-1, 9)])
def test_latent_values_far_into_a_tail(backend, lower, upper):
    one, count = torch.ones(1, 1, 1, 200).double(), 200
    covariance = Covariance(one, 0 * one, one, one, one, one[0], one[0, 0, :, :1])
    uniform, start = (torch.arange(count).double() + 0.5).view_as(one) / count, one * min(max(0, lower), upper)
    drawn = backend.draw_latent(covariance, start, start, torch.stack([lower * one, upper * one]), uniform)[1]
    wanted = scipy.stats.truncnorm.ppf(uniform.flatten(), lower, upper)
    np.testing.assert_allclose(drawn.flatten().sort().values, wanted, atol=2e-5)


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 1.2), (-1.1, 3), (-np.inf, np.inf), (-0.5, np.inf)])
def test_reflected_latent_values_keep_their_law(backend, lower, upper):
    one, law = torch.ones(1, 1, 1, 4000).double(), scipy.stats.truncnorm(lower, upper)
    covariance, rng = Covariance(one, 0 * one, one, one, one, one[0], one[0, 0, :, :1]), np.random.default_rng(0)
    new = torch.from_numpy(law.rvs(one.shape, rng))
    for _ in range(8):
        old, given = new, (torch.stack([lower * one, upper * one]), torch.from_numpy(rng.random(one.shape)))
        new = backend.draw_latent(covariance, old, old, *given, 0.95)[1]
    assert scipy.stats.kstest(new.flatten(), law.cdf).pvalue > 1e-3
    correlation = np.corrcoef(old[old.abs() < 1], new[old.abs() < 1])[0, 1]
    assert correlation < -0.5 if lower < -1 else abs(correlation) < 4 / 2000**0.5
    assert ((new - old)[old.abs() > 2].abs() > 1e-4).double().mean() > 0.9


def test_the_likelihoods_of_profile_and_kernel(backend, case):
    covariance, law, values = (
        backend.build_covariance(case.panel, case.law),
        case.law,
        case.values.mT * case.panel.mask.mT,
    )

    def dense(law):
        matrix = case.dense(law, level=False)
        return matrix.logdet(), (values * torch.linalg.solve(matrix, values)).sum(-1)

    other = law._replace(share=law.share / 2, length=law.length * 1.5)
    (rise, squares), old, new = (
        backend.correlation_likelihood(case.panel, other, covariance, case.values),
        *map(dense, (law, other)),
    )
    backend.check(rise, new[0] - old[0])
    backend.check(squares, new[1])
    profile = (law.profile + 0.3).requires_grad_()
    new = dense(law._replace(profile=profile))
    before = backend.profile_likelihood(case.panel, law, covariance, case.values)[0]
    after, squares = backend.profile_likelihood(
        case.panel, law._replace(profile=profile.detach()), covariance, case.values
    )
    gain = -0.5 * (sum(new) - sum(old)).sum(-1)
    backend.check(after[..., 0] - before[..., 0], gain.detach())
    backend.check(after[..., 1:], torch.autograd.grad(gain.sum(), profile)[0])
    backend.check(squares, new[1].detach())


def test_scales(backend, case):
    squares, count, uniform = (
        9 * case.uniform(*case.shape),
        case.panel.mask.sum(1).clamp_max(9),
        case.uniform(*case.shape),
    )
    scales, weights = torch.tensor([0.3, 1.0, 2.5]).double(), case.uniform(4, 3)
    likelihood = (-0.5 * (squares[..., None] / scales + count[..., None] * scales.log())).exp()
    found, dense = backend.scale_evidence(squares, count, scales, weights), (likelihood @ weights.T).log().sum((1, 2))
    backend.check(found.diff(), dense.diff())
    mass = (likelihood * weights[: len(squares), None, None]).cumsum(-1)
    drawn = backend.draw_scales(squares, count, scales, weights[: len(squares)], uniform)
    backend.check(drawn, scales[(mass / mass[..., -1:] < uniform[..., None]).sum(-1)])


def test_residuals(backend, case):
    own = Coefficients(case.normal(*case.shape[:2], 2, BASIS), case.loadings, case.normal(*case.shape[:2], FACTORS))
    found = backend.at_visits(own.mean[..., :1, :3], case.panel.basis)
    backend.check(found, (own.mean[..., :1, :3, None, None] * case.panel.basis[:3]).sum(3))
    vector = torch.cat([part.flatten(2) for part in own], -1)
    parts = (case.columns() * vector[:, :, None, None]).transpose(2, 3)
    backend.check(backend.residual(case.panel, case.values, case.terms, own), case.values - parts.sum(-1))
    found = backend.residual(
        case.panel, case.values, Terms(factors=case.terms.factors), own._replace(mean=None, components=None)
    )
    backend.check(found, case.values - parts[..., -FACTORS:].sum(-1))


def test_the_products_of_each_feature(backend, case):
    covariance = backend.build_covariance(case.panel, case.law)
    found = backend.feature_products(case.panel, covariance, case.values, case.terms, BASIS)
    backend.check(found, case.products(case.columns()).sum(2))


@pytest.mark.parametrize("deviations", [0, DEVIATIONS])
def test_the_products_of_each_subject(backend, case, deviations):
    covariance, count = backend.build_covariance(case.panel, case.law), CORE + deviations
    columns = (case.slots(case.terms.functions) * case.loadings[:, :, None, None])[..., :count]
    extra = case.terms.factors[:, None, :1] * case.loadings[:, :, :1, None, None]
    every = case.products(
        columns[..., CORE:],
        columns[..., :CORE],
        case.slots(case.terms.factors[:, :1]) * case.loadings[:, :, None, None, :1],
    )
    own, cross = every[..., :deviations, :deviations] + torch.eye(deviations), every[..., :deviations, deviations:]
    given = case.panel, covariance, case.values
    found = backend.subject_products(*given, case.terms.functions, case.loadings[..., :count], CORE, extra)
    backend.check(found, (every[..., deviations:, deviations:] - cross.mT @ torch.linalg.solve(own, cross)).sum(1))
    if deviations:
        noise = case.normal(*case.terms.deviations.shape)
        found = backend.draw_deviations(*given, case.terms.functions[:, CORE:], case.loadings[..., CORE:], noise)
        backend.check(found, gaussian(own, cross[..., -1], noise.mT).mT)


def test_the_products_of_the_cores_loadings(backend, case):
    covariance, functions = backend.build_covariance(case.panel, case.law), case.slots(case.terms.functions)
    every = case.products(
        (functions * case.loadings[:, :, None, None])[..., CORE:],
        (functions * case.weights()[..., None, :])[..., :CORE],
    )
    own, cross = every[..., :DEVIATIONS, :DEVIATIONS] + torch.eye(DEVIATIONS), every[..., :DEVIATIONS, DEVIATIONS:]
    given = case.panel, covariance, case.values, case.terms.functions, case.terms.scores, case.loadings[..., CORE:]
    dense = every[..., DEVIATIONS:, DEVIATIONS:] - cross.mT @ torch.linalg.solve(own, cross)
    backend.check(backend.loading_products(*given), dense.sum(2))


def test_the_products_of_the_components(backend, case):
    covariance, chosen = backend.build_covariance(case.panel, case.law), torch.tensor([3, 0, 1])
    weights = (case.weights() * case.loadings[:, :, None])[..., chosen]
    dense = case.products(
        (weights[..., None, :, None] * case.slots(case.panel.basis[None])[..., None, :]).flatten(-2)
    ).sum((1, 2))
    packed, slopes = backend.component_products(
        case.panel, covariance, case.values, case.terms, case.loadings, chosen, BASIS
    )
    backend.check(backend.unpack_products(packed, 3, BASIS), dense[:, :-1, :-1])
    backend.check(slopes.flatten(1), dense[:, -1, :-1])


@pytest.mark.parametrize("features", [1, 101])
def test_factors_at_each_visit(backend, features):
    case = Case(*SHAPES["odd sizes"])
    loadings, white = case.normal(2, features, FACTORS), case.normal(2, features, 19)
    precision = case.uniform(2, features, 19) * (case.uniform(1, features, 1) < 0.97)
    own_white, own_precision, noise = (
        case.normal(2, FACTORS, 19),
        0.1 + case.uniform(2, FACTORS, 19),
        case.normal(2, FACTORS, 19),
    )
    gram = torch.einsum("cjf,cjv,cjg->cvfg", loadings, precision, loadings) + torch.diag_embed(own_precision.mT)
    linear = torch.einsum("cjf,cjv->cvf", loadings, precision * white) - (own_white * own_precision).mT
    found = backend.draw_visits(loadings, white, precision, own_white, own_precision, noise, None)
    backend.check(found, gaussian(gram, linear, noise.mT).mT)
    feature = case.uniform(features, 19).argsort(0)  # each visit names its features, in an order of its own
    white, precision = (own.gather(1, feature.expand_as(own)) for own in (white, precision))
    found = backend.draw_visits(loadings, white, precision, own_white, own_precision, noise, feature)
    backend.check(found, gaussian(gram, linear, noise.mT).mT)


@pytest.mark.parametrize("shape", [*map(SHAPES.get, ["odd sizes", "one slot", "many curves"]), (2, 3, 40, 5, False)])
def test_whole_paths_of_factors(backend, shape):
    case, chosen = Case(*shape), torch.tensor([2, 0])
    (chains, features, subjects), visits = case.shape, case.values.shape[2]
    own = Case(chains, FACTORS, visits, subjects, False)
    present = case.panel.mask.amax(0, keepdim=True)
    own.panel, own.law = own.panel._replace(mask=present), own.law._replace(weight=present[None])
    loadings, noise, prior = (
        case.normal(chains, features, FACTORS),
        case.normal(chains, 2, visits, subjects),
        own.invert(own.law),
    )
    picked, identity = loadings[..., chosen], torch.eye(2).double()
    precision = torch.einsum("cjf,cjg,cjist->cifsgt", picked, picked, case.inverse)
    precision += torch.einsum("fg,cfist->cifsgt", identity, prior[:, chosen] + torch.diag_embed(1 - present.mT))
    linear = torch.einsum("cjf,cjist,cjti->cifs", picked, case.inverse, case.values)
    linear -= torch.einsum("cfist,cfti->cifs", prior[:, chosen], own.values[:, chosen])
    dense = gaussian(precision.flatten(4).flatten(2, 3), linear.flatten(2), noise.flatten(1, 2).mT)
    cells, factors = (backend.build_covariance(part.panel, part.law) for part in (case, own))
    found = backend.draw_paths(cells, case.values, loadings, factors, own.values, chosen, noise)
    backend.check(found, dense.mT.reshape(noise.shape) * present)


@given(size=st.integers(1, 90), batch=st.sampled_from([(1,), (2, 3), (2, 37), (2, 1, 9)]), lanes_last=st.booleans())
def test_gaussian_draws(backend, size, batch, lanes_last):
    size, batch = (1 + size % 9, batch[:1]) if backend.is_interpreted else (size, batch)
    generator = torch.Generator().manual_seed(size)
    root, linear, noise = (torch.randn(*batch, size, n, generator=generator).double() for n in (2 * size + 3, 1, 1))
    precision, linear, noise = root @ root.mT, linear[..., 0], noise[..., 0]
    given = precision.movedim(-3, -1).contiguous().movedim(-1, -3) if lanes_last else precision
    backend.check(backend.draw_gaussian(given, linear, noise), gaussian(precision, linear, noise))
    backend.check(backend.draw_gaussian(given, linear, None), torch.linalg.solve(precision, linear))
    mean, variance, current = noise.flip(-1), 0.1 + linear.square(), linear.flip(-1)
    precision, pull = precision + torch.diag_embed(1 / variance), linear + mean / variance
    wanted = gaussian(precision, pull, 0.6 * noise) + 0.8 * (torch.linalg.solve(precision, pull) - current)
    backend.check(backend.overrelax(given, linear, noise, mean, variance, current, 0.8), wanted)


@given(size=st.integers(1, 14), subjects=st.sampled_from([1, 5, 37]))
def test_cells_are_conditioned_on_those_that_were_seen(backend, size, subjects):
    generator = torch.Generator().manual_seed(size)
    root, values = (torch.randn(2, size, n, generator=generator).double() for n in (2 * size + 3, subjects))
    covariance, seen, wanted = root @ root.mT / size, torch.rand(size, subjects, generator=generator) < 0.6, []
    for own, known in zip(values.unbind(2), seen.T, strict=True):
        block, own = covariance[:, known][..., known], own[:, known, None]
        gain = covariance[..., known] @ block.inverse()
        variance = (covariance - gain @ covariance[:, known]).diagonal(dim1=1, dim2=2)
        rows = block.logdet()[:, None], (own.mT @ block.inverse() @ own)[..., 0], (gain @ own)[..., 0], variance
        wanted.append(torch.cat(rows, 1))
    wanted = torch.stack(wanted, 2)
    backend.check(backend.condition_cells(values, seen.double(), covariance, True), wanted)
    backend.check(backend.condition_cells(values, seen.double(), covariance, False), wanted[:, : 2 + size])


@pytest.mark.parametrize("bad", [-1.0, np.inf, np.nan])
def test_a_failed_factorisation_is_not_a_number(backend, bad):
    diagonal = torch.ones(20, 2).index_put((torch.tensor(3), torch.tensor(1)), torch.tensor(bad))
    found = backend.draw_gaussian(torch.diag_embed(diagonal), torch.ones_like(diagonal), None)
    assert found.isnan().any(1).nonzero().tolist() == [[3]]


@pytest.mark.parametrize("shape", [*SHAPES.values(), (19, 2, 6, 3, False)], ids=[*SHAPES, "many draws"])
def test_interpolation(backend, shape):
    case = Case(*shape)
    (chains, features, subjects), law = case.shape, case.law
    times = torch.cat([torch.tensor([-0.1, 0.3, 0.31, 0.7, 5.0]), case.time[0, :1, 0]])
    deviation, noise = 0.5 + case.uniform(features, 6, chains), case.uniform(chains)
    smooth = Smooth(
        *(case.normal(*shape) for shape in ((6, 3), (features, 3, subjects, chains), (features, 2, chains))),
        case.uniform(2, 2, 6, subjects, chains),
    )
    standard, share, length = case.values / case.deviation(law).mT, law.share.T, law.length.T
    sides = backend.filter_sides(case.panel.gap, law.weight.movedim(0, -1), standard.movedim(0, -1), share, length)
    rough = Rough(sides, share, length, deviation, law.scale.sqrt().movedim(0, -1))
    found = backend.cell_moments(find_reach(case.time, times), rough, smooth, noise).permute(0, 4, 1, 3, 2)
    size, signal = deviation.permute(2, 0, 1)[:, :, None] * law.scale.sqrt()[..., None], 1 - law.share[..., None, None]
    cross = (-(times[:, None] - case.time.mT[:, :, None]).abs() / law.length[..., None, None, None]).exp()
    cross = cross * (signal * size)[..., None] * case.deviation(law)[..., None, :]
    mean = (cross @ case.bare_inverse @ case.values.mT[..., None])[..., 0] + torch.einsum("tl,jlic->cjit", *smooth[:2])
    variance = size**2 * (signal + noise[:, None, None, None] * (1 - signal)) - (cross @ case.bare_inverse * cross).sum(
        -1
    )
    mean += torch.einsum("jfc,ftic->cjit", smooth.loadings, smooth.factors[0])
    backend.check(found[0], mean)
    backend.check(backend.cell_means(find_reach(case.time, times), rough, smooth).mT, mean.mean(0))
    backend.check(found[1], variance + torch.einsum("jfc,ftic->cjit", smooth.loadings**2, smooth.factors[1]))


@pytest.mark.parametrize("points", [1, 37])
def test_a_table_is_interpolated_and_extended(backend, points):
    rng, across, down = np.random.default_rng(points), np.linspace(-8, 8, 9), np.linspace(0, 2, 5)
    table, mean, root = rng.normal(size=(3, 5, 9)), rng.uniform(-11, 11, (3, points)), rng.uniform(0.1, 3, (3, points))
    inside = mean.clip(-8, 8)
    wanted = [
        scipy.interpolate.interpn((down, across), own, (root[j].clip(max=2), inside[j]))
        + (mean[j] - inside[j]) * np.diff(own[0])[np.where(mean[j] < 0, 0, -1)] / 2
        for j, own in enumerate(table)
    ]
    backend.check(backend.look_up(*map(torch.tensor, (table, mean, root**4))), torch.tensor(np.array(wanted)))


def test_a_table_is_not_read_out_of_bounds(backend):
    odd = torch.tensor([[np.nan, np.inf, -np.inf, 1e30, 0.0]])
    found = backend.look_up(torch.ones(1, 5, 9), odd, odd.flip(1).abs())
    assert not found[0, :3].isfinite().any() and found[0, 3] == pytest.approx(1)


def test_paths_from_the_prior(backend):
    time, share, length = (
        torch.tensor([0, 0.1, 0.1, 0.5, 2]).double(),
        torch.tensor([[0.3, 0.6]]).double(),
        torch.tensor([[0.2, 1.0]]).double(),
    )
    units = torch.eye(5).double()[None, :, :, None].expand(-1, -1, -1, 2)
    root = backend.draw_prior_path(time.diff(prepend=time[:1] - torch.inf), share, length, units)[0].movedim(-1, 0)
    backend.check(
        root @ root.mT, (1 - share.T[..., None]) * (-(time - time[:, None]).abs() / length.T[..., None]).exp()
    )


@given(seed=st.integers(0, 10**6), spread=st.floats(0.01, 30), probability=st.sampled_from([1e-5, 0.025, 0.5, 0.975]))
@example(seed=0, spread=7.0, probability=0.975)  # Newton's method circles here
@example(seed=18734, spread=28.625, probability=0.025)  # and here a last step could cross a narrow component
def test_mixture_quantiles(backend, seed, spread, probability):
    rng = np.random.default_rng(seed)
    means, deviations = spread * rng.normal(size=(41, 19)), np.exp(rng.normal(size=(41, 19)))
    found = backend.mixture_quantiles(torch.tensor(means.T), torch.tensor(deviations.T**2), [probability])[0].numpy()
    # Between distant components the distribution function is flat, and at a narrow one it jumps.
    slack = 0.02 * np.sqrt(means.var(0) + np.mean(deviations**2, 0)) * np.array([-1, 1])[:, None, None]
    below, above = scipy.stats.norm.ppf(scipy.stats.norm.cdf(found + slack, means, deviations).mean(1))
    assert below.max() - 0.05 < scipy.stats.norm.ppf(probability) < above.min() + 0.05


@given(st.integers(150, 400), st.booleans())
def test_a_long_recurrence_in_chunks_equals_the_plain_one(length, reverse):
    random = reference.stream(length)
    values, factors = random.normal(2, length, 3), random.uniform(2, length, 1) ** 0.1
    plain = scan(values.clone().requires_grad_(), factors, reverse)
    assert_close(scan(values, factors, reverse), plain)


def test_piecewise_linear_functions(backend):
    generator = torch.Generator().manual_seed(0)
    for count in (2, 3, 16, 37):
        knots, values = torch.randn(2, 3, count, generator=generator, dtype=torch.float64).sort().values
        points = torch.cat([2 * torch.randn(3, 50, generator=generator, dtype=torch.float64), knots], 1)
        lines = (scipy.interpolate.make_interp_spline(*pair, k=1) for pair in zip(knots, values, strict=True))
        wanted = torch.stack([torch.tensor(line(own)) for line, own in zip(lines, points, strict=True)])
        backend.check(backend.interpolate(points, knots, values), wanted)
