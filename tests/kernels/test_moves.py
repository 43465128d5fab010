"""The kernels that take Metropolis steps, shift along ridges and make random numbers, against dense densities."""

import numpy as np
import pytest
import scipy.stats
import torch
from torch.distributions import InverseGamma, MultivariateNormal, Normal

from torch_bamifun.kernels.operands import Chance, Hyperprior, Rotations, Spectra, Variances
from torch_bamifun.kernels.reference.streams import random_words
from torch_bamifun.numerics.random import Random

from support.kernel_cases import SHAPES, Case, gaussian


@pytest.fixture
def case():
    return Case(*SHAPES["one slot"])


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def some(accepted):
    return 0 < accepted.sum() < accepted.numel()


@pytest.mark.parametrize("size", [1, 19])
def test_moves_of_the_spectra(backend, case, size):
    shape, whole = (2, 9, 3), 3 * size + 2  # two further entries of the vector stay where they are
    centre, variance = case.normal(2, 1, 3, 3), 0.1 + case.uniform(2, 1, 3, 3)
    state = case.normal(*shape, size), 0.5 * case.normal(*shape, 3)
    root, linear, rest = case.normal(2, 9, whole, 9), case.normal(2, 9, whole), case.normal(2, 9, 2)
    precision, frequency, floor = root @ root.mT, torch.arange(1, size + 1).double(), 0.3 * case.uniform(3, size)
    chance = Chance(case.normal(2, *shape, 3), case.uniform(2, *shape, 2))

    def prior(spectrum):
        amplitude, cutoff, steepness = spectrum.exp()[..., None].unbind(-2)
        return amplitude**2 / (1 + (frequency / cutoff) ** steepness) + 1e-9 + floor

    def vector(coefficients):
        return torch.cat([coefficients.flatten(2), rest], -1)

    def density(coefficients, spectrum):
        data = (vector(coefficients) * (linear - 0.5 * times(precision, vector(coefficients)))).sum(-1)
        data += Normal(centre, variance.sqrt()).log_prob(spectrum).sum((2, 3))
        return data + Normal(0, prior(spectrum).sqrt()).log_prob(coefficients).sum((2, 3))

    backend.check(backend.spectrum_variance(state[1], frequency.log()), prior(state[1]) - floor)
    given = Spectra(*state, centre, variance), precision, linear, vector(state[0]), frequency.log(), floor, chance
    found = backend.move_spectra(*given)
    information = precision.diagonal(dim1=2, dim2=3)[..., :-2].view_as(state[0])
    for turn, curve in np.ndindex(2, 3):
        step = 0.1 * 10 ** chance.uniform[turn, ..., :1] * variance.sqrt().clamp_max(0.8) * chance.normal[turn]
        proposal = state[1] + step * (torch.arange(3) == curve)[:, None]
        stretch = ((information + 1 / prior(state[1])) / (information + 1 / prior(proposal))).sqrt()
        moved = state[0] * stretch, proposal
        ratio = density(*moved) - density(*state) + stretch.log().sum((2, 3))
        accepted = chance.uniform[turn, :, :, curve, 1].log() < ratio
        assert some(accepted)
        state = [torch.where(accepted[..., None, None], *pair) for pair in zip(moved, state, strict=True)]
    backend.check(torch.cat(found, -1), torch.cat(state, -1))


@pytest.mark.parametrize("count", [2, 19])
def test_rotations(backend, case, count):
    shape = (4, 3, count // 2)
    roots, pull, deviation = (
        case.normal(2, 3, count, count, 4),
        case.normal(3, count, count),
        0.5 + case.uniform(3, count),
    )
    forms, order = roots @ roots.mT, case.uniform(4, count).argsort()
    proposals = Rotations(
        order[:, : shape[2]], order[:, -shape[2] :], *(0.5 * case.normal(2, *shape)), case.uniform(*shape).log()
    )
    found, accepted = backend.rotate(*forms, pull, deviation, proposals), []

    def energy(chain, mixture):
        rows = torch.stack([mixture, torch.linalg.inv(mixture).T])
        return 0.5 * torch.einsum("kfg,kfgh,kfh->", rows, forms[:, chain], rows) - (pull[chain] * rows[1]).sum()

    for chain in range(3):
        mixture = torch.eye(count).double()
        for turn, pair in np.ndindex(4, shape[2]):
            f, g, generator = proposals.first[turn, pair], proposals.second[turn, pair], torch.zeros_like(mixture)
            (upper, lower, threshold), ratio = (
                (part[turn, chain, pair] for part in proposals[2:]),
                deviation[chain, f] / deviation[chain, g],
            )
            generator[f, g], generator[g, f] = upper * ratio, lower / ratio
            moved = torch.linalg.matrix_exp(generator) @ mixture
            accepted.append(threshold < energy(chain, mixture) - energy(chain, moved))
            mixture = moved if accepted[-1] else mixture
        backend.check(found[:, chain], torch.stack([mixture, torch.linalg.inv(mixture).T]))
    assert any(accepted) and not all(accepted)


def ridge(precision, linear, direction, offset, weight, noise):
    """A draw of s from a Gaussian, times the normal prior with this weight on offset + direction s."""
    weighted = direction.mT * weight[:, None]
    return gaussian(precision + weighted @ direction, linear - times(weighted, offset), noise)


@pytest.mark.parametrize("groups", [1, 3])
def test_shifts_of_the_means(backend, case, groups):
    mean, precision, root = case.normal(2, 3, 2, 19), case.uniform(2, 3, 2, 19), case.normal(2, 2, 5)
    loadings, functions, (products, noise) = (
        case.normal(2, 3, 4),
        case.normal(2, 4, 19),
        case.normal(2, 2, groups, 2, 4),
    )
    found = backend.shift_means(mean, precision, loadings, functions, root @ root.mT, products, noise)
    eye, owner = torch.eye(4).double(), torch.eye(groups).double().expand(3, -1)
    direction = torch.einsum("jg,pq,cjr,crl->cjplgqr", owner, eye[:2, :2], loadings, functions).reshape(2, 114, -1)
    scores = torch.einsum("gh,cpq,rs->cgprhqs", owner[:groups], root @ root.mT, eye).reshape(2, 8 * groups, -1)
    shift = ridge(scores, products.flatten(1), direction, mean.flatten(1), precision.flatten(1), noise.flatten(1))
    backend.check(found[1].flatten(1), shift)
    backend.check(found[0].flatten(1), mean.flatten(1) + times(direction, shift))


def test_shifts_of_the_features(backend, case):
    (vector, centre), precision, loadings = case.normal(2, 2, 3, 21), case.uniform(2, 3, 21), case.normal(2, 3, 3)
    root, noise = case.normal(2, 3, 20, 30), case.normal(2, 3, 19)
    products = root @ root.mT
    found = backend.shift_features(vector, centre, precision, loadings, products, noise, 2)
    for own in (slice(0, 2), slice(2, 3)):
        direction = torch.einsum("cjf,lm->cjlfm", loadings[..., own], torch.eye(21, 19).double()).reshape(2, 63, -1)
        gram = torch.stack([torch.block_diag(*each) for each in products[:, own, :-1, :-1]])
        given = (products[:, own, -1, :-1], vector - centre, precision, noise[:, own])
        linear, *others = (part.flatten(1) for part in given)
        shift = ridge(gram, linear, direction, *others)
        backend.check(found[1][:, own].flatten(1), shift)
        vector = vector + times(direction, shift).view_as(vector)
    backend.check(found[0], vector)


def variances(case, features, size):
    shapes = (2, features), (2, features, 2), (2, features), (2, 1, 2), (2, 1, 2), (2, features, size)
    own = Variances(*(0.1 + 0.8 * case.uniform(*shape) for shape in (*shapes, (2, 1, size), (2, 1, size))))
    return own, Chance(case.normal(2, features, 2 + size), case.uniform(2, features, 4))


@pytest.mark.parametrize("climb", [False, True])
def test_steps_of_the_profiles(backend, case, climb):
    (own, chance), root = variances(case, 21, 5), case.normal(21, 5, 7)
    gram, rate = root @ root.mT, 0.08 * 10 ** chance.uniform[..., :1]
    information = gram / 2 + torch.diag_embed(1 / own.profile_variance)

    def at(profile):
        """A likelihood, the log density, and the proposal from here."""
        likelihood = torch.cat([(30 * profile.sin()).sum(-1, keepdim=True), 30 * profile.cos()], -1)
        prior = Normal(own.profile_centre, own.profile_variance.sqrt()).log_prob(profile).sum(-1)
        gradient = likelihood[..., 1:] - (profile - own.profile_centre) / own.profile_variance
        mean = profile + rate * torch.linalg.solve(information, gradient)
        law = MultivariateNormal(mean, precision_matrix=information / (rate * (2 - rate))[..., None])
        return likelihood, likelihood[..., 0] + prior, law

    before, old, out = at(own.profile)
    proposal, correlation, share, length = backend.propose_variances(
        own, gram, before, 1000 + 0 * gram[:, 0, 0], chance, 0.1
    )
    backend.check(proposal, out.mean + gaussian(out.precision_matrix, 0 * proposal, chance.normal[..., 2:]))
    step = (2 * 10 ** chance.uniform[..., 1:2] / 510**0.5).clamp_min(0.1) * chance.normal[..., :2]
    backend.check(correlation, own.correlation + step @ torch.tensor([[1, 0.5], [1.5, -1.5]]).double())
    backend.check((share - own.least_share) / (0.999 - own.least_share), correlation[..., 0].sigmoid())
    backend.check(length.log(), correlation[..., 1])
    after, new, back = at(proposal)
    correction = back.log_prob(own.profile) - out.log_prob(proposal)
    accepted = chance.uniform[..., 2].log() < new - old + (correction.clamp_min(0) if climb else correction)
    found = backend.judge_profiles(own, gram, before, proposal, after, chance, climb)
    assert some(accepted) and (found[1][..., 0] == accepted).all()
    backend.check(found[0], torch.where(accepted[..., None], proposal, own.profile))


def test_steps_of_the_correlations(backend, case):
    (own, chance), proposal, sums = variances(case, 21, 1), case.normal(2, 21, 2), 5 * case.uniform(3, 2, 21)
    counts, scale, gamma = 9 * case.uniform(21), case.uniform(21), 0.5 + case.uniform(2, 21)
    correlation, variance, weights = backend.judge_correlations(
        own, proposal, sums, 2 + counts / 2, scale, gamma, chance
    )

    def evidence(correlation, squares):
        """The joint density over the variance's conditional, at a variance of one."""
        one, conditional = torch.ones(()).double(), InverseGamma(2 + counts / 2, scale + squares * own.variance / 2)
        joint = InverseGamma(2.0, scale).log_prob(one) - squares * own.variance / 2
        return (
            joint
            + Normal(own.correlation_centre, own.correlation_variance.sqrt()).log_prob(correlation).sum(-1)
            - conditional.log_prob(one)
        )

    accepted = chance.uniform[..., 3].log() < evidence(proposal, sums[2]) - sums[0] / 2 - evidence(
        own.correlation, sums[1]
    )
    assert some(accepted)
    squares = torch.where(accepted, sums[2], sums[1]) * own.variance
    backend.check(correlation, torch.where(accepted[..., None], proposal, own.correlation))
    backend.check(variance, (scale + squares / 2) / gamma)
    backend.check((weights[..., 0] * sums[1:]).sum(0), squares / variance)


@pytest.mark.parametrize("common", [False, True])
def test_populations(backend, case, common):
    members, normal, (old, gamma) = case.normal(2, 5, 3), case.normal(2, 1, 3), 0.5 + case.uniform(2, 2, 1, 3)
    prior, gamma = Hyperprior(*(0.2 + case.uniform(3, 3))), gamma[..., : 1 if common else 3]
    centre, variance = backend.draw_population(members, old, prior, normal, gamma)
    marginal = torch.diag_embed(old.mT.expand(-1, -1, 5)) + prior.variance[:, None, None]  # of a part's members
    gain = prior.variance[:, None] * torch.linalg.inv(marginal).sum(-1)
    mean, spread = prior.mean + (gain * (members - prior.mean).mT).sum(-1), prior.variance * (1 - gain.sum(-1))
    backend.check(centre, mean[:, None] + spread.sqrt()[:, None] * normal)
    squares = (members - centre).square().sum(1, keepdim=True) / 2
    squares = prior.scale * (squares / prior.scale).sum(2, keepdim=True) if common else squares
    backend.check(variance, (prior.scale + squares) / gamma)
    backend.check(backend.draw_population(members, old, prior, None, gamma)[0], prior.mean.expand_as(old))


def test_random_numbers_in_bulk(backend):
    assert random_words(torch.tensor([0, 0]), 1).flatten().tolist() == [0x6B200159, 0x99BA4EFE]  # Random123's test
    key, out = torch.tensor([2**32 - 5, 77]), torch.zeros(2, 1003)
    uniform = (random_words(key, 1003) // 512 + 0.5).double() / 2**23
    backend.check(backend.fill_random(out, key, False), uniform)
    wanted = torch.polar((-2 * uniform[0].log()).sqrt(), 2 * np.pi * uniform[1])
    backend.check(backend.fill_random(out, key, True), torch.view_as_real(wanted).T)


def test_a_bulk_stream_is_normal_and_never_repeats():
    random = Random([3], torch.device("cpu"), torch.float32)
    first, second = random.normal(3, 33_333).flatten(), random.normal(99_999)
    assert scipy.stats.kstest(first, "norm").pvalue > 1e-4 > scipy.stats.kstest(1.05 * first, "norm").pvalue
    for other in (second, first.roll(1), first.roll(50_000)):
        assert abs(np.corrcoef(first.square(), other.square())[0, 1]) < 4.5 / len(first) ** 0.5
