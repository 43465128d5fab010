"""Each conditional of the hierarchical model against the dense joint density, differentiated by autograd."""

import pytest
import torch
from optree import tree_map
from torch.testing import assert_close

from torch_bamifun.kernels.reference.variances import correlation_parts
from torch_bamifun.models.hierarchical.conditionals import (
    centring,
    components,
    core,
    features,
    fitted,
    process,
    scores,
    shifts,
    visits,
)
from torch_bamifun.models.hierarchical.conditionals.covariance import build_curves
from torch_bamifun.numerics.gaussian import Gaussian
from torch_bamifun.observation.noise import Student

from support import reference
from support.reference import (
    PATTERNS,
    coefficient_variance,
    covariance_parts,
    inverse_covariance,
    low_rank_terms,
    stream,
)

TENSORS = list(PATTERNS)[1:]
CLOSE = {"rtol": 1e-6, "atol": 1e-6}


class Problem:
    """One chain at a draw from the prior, with data drawn given it."""

    def __init__(self, pattern, **sizes):
        self.sampler = sampler = reference.small_sampler(pattern, 1, student=True)
        state = reference.draw_prior(sampler, reference.sizes_for(pattern)._replace(**sizes), stream(4))
        reference.draw_data(sampler, state, stream(5))
        (self.block,), (self.local,), self.shared = sampler.context.blocks, state.locals, state.shared
        (self.cells,) = sampler.context.cell_curves(state)
        self.smoothness = sampler.context.log_frequency, sampler.context.prior.effects.floor
        self.parts = self.block, self.shared, self.local
        self.inverse = inverse_covariance(self.block.cells, self.shared.cells, self.local.scale, self.local.weights)
        self.factor_inverse = inverse_covariance(self.block.visits, self.shared.factors, self.local.factor_scale, 1.0)

    def likelihood(self, shared, local):
        return quadratic(self.block.values - low_rank_terms(self.block, shared, local), self.inverse)

    def joint(self, shared, local):
        """Every term of the log density that holds a coefficient, a score, a factor or a covariate."""
        total = self.likelihood(shared, local) + quadratic(local.factors, self.factor_inverse)
        for splines, floor in ((shared.mean, self.smoothness[1]), (shared.components, 0)):
            variance = coefficient_variance(splines.spectrum, self.sampler.context.frequency) + floor
            total = total - 0.5 * (splines.coefficients.square() / variance).sum()
        centre, variance = shared.loading_population
        total = total - 0.5 * ((shared.loadings - centre).square() / variance).sum()
        total = total - 0.5 * (local.covariates @ self.sampler.context.covariate_precision * local.covariates).sum()
        return total - 0.5 * (local.scores.square().sum() + local.deviations.square().sum())


def quadratic(values, inverse):
    return -0.5 * torch.einsum("cjsi,cjist,cjti->", values, inverse, values)


def expand(log_density, *shape):
    """The precision and the linear term of a quadratic log density."""
    zero = torch.zeros(shape, dtype=torch.float64).flatten()

    def flat(vector):
        return log_density(vector.view(shape))

    return Gaussian(-torch.func.jacrev(torch.func.grad(flat))(zero), torch.func.grad(flat)(zero))


def assert_same(found, dense):
    size = found.linear.shape[-1]
    assert_close(torch.block_diag(*found.precision.reshape(-1, size, size)), dense.precision, **CLOSE)
    assert_close(found.linear.flatten(), dense.linear, **CLOSE)


def with_components(shared, coefficients):
    return shared._replace(components=shared.components._replace(coefficients=coefficients))


@pytest.mark.parametrize("pattern", PATTERNS)
def test_scores_deviations_and_covariate_gaps(pattern):
    problem = Problem(pattern, deviation=0 if pattern == "matrix" else 2)
    (block, shared, local), prior = problem.parts, problem.sampler.context.covariate_precision
    sizes = [local.scores.numel(), local.deviations.numel(), int(block.unknown is not None)]

    def density(vector):
        first, second, gap = vector.split(sizes)
        own = {"scores": first.view_as(local.scores), "deviations": second.view_as(local.deviations)}
        covariates = block.covariates[None] + (block.unknown * gap if len(gap) else 0)
        return problem.joint(shared, local._replace(**own, covariates=covariates))

    dense = expand(density, sum(sizes))
    covariance = torch.linalg.inv(dense.precision)
    own = core.CoreBlock(*problem.parts, problem.cells, None)
    conditional = own.score_conditional(prior)

    gaps = block.covariates.isnan() if block.unknown is None else block.unknown > 0

    def vector(own):
        return torch.cat([own.scores.flatten(1), own.deviations.flatten(1), own.covariates[:, gaps]], 1)

    assert_close(vector(own.draw_scores(conditional, None))[0], covariance @ dense.linear, **CLOSE)
    assert_close(torch.linalg.inv(conditional.precision)[0, 0, :2, :2], covariance[:2, :2], **CLOSE)

    count = 20_000
    shared, local = tree_map(lambda tensor: tensor.expand(count, *tensor.shape[1:]), (shared, local))
    cells = build_curves(block.cells, shared.cells, local.scale, local.weights)
    drawn = vector(scores.redraw(block, shared, local, cells.covariance, prior, stream(6)))
    errors = ((covariance.square() + covariance.diag().outer(covariance.diag())) / count).sqrt()
    assert ((drawn.T.cov() - covariance).abs() / errors).max() < 5


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("chosen", [[-1, 0], [1]], ids=str)
@pytest.mark.parametrize("deviation", [0, 2])
def test_components(pattern, chosen, deviation):
    problem = Problem(pattern, deviation=deviation)
    _, shared, local = problem.parts
    old, index = shared.components.coefficients, torch.arange(2 + deviation)[chosen]
    dense = expand(
        lambda change: problem.likelihood(with_components(shared, old.index_add(1, index, change)), local),
        1,
        len(index),
        5,
    )
    found = core.CoreBlock(*problem.parts, problem.cells, None).component_statistics(local, index)
    assert_same(components.component_likelihood(*found), dense)


@pytest.mark.parametrize("deviation", [0, 1])
def test_the_core_given_centred_factors(deviation):
    problem = Problem("many features", deviation=deviation)
    block, shared, local = problem.parts
    own, old = visits.factor_curves(*problem.parts), shared.components.coefficients
    projected = centring.projection(shared, 2, *centring.information(problem.cells, own))
    centred = centring.less_core(*problem.parts, -projected)
    found = core.CoreBlock(
        block, centring.centre_loadings(shared, projected), centred, problem.cells, core.Centred(own, projected)
    )

    def density(shared, local):
        moved = torch.einsum(
            "sil,crl,cir,cfr->cfsi",
            reference.slot_basis(block.visits)[0],
            shared.components.coefficients[:, :2],
            local.scores,
            projected[..., :2],
        )
        return problem.joint(shared, local._replace(factors=centred.factors - moved))

    def of_scores(vector):
        first, second = vector.split([local.scores.numel(), local.deviations.numel()])
        return density(shared, local._replace(scores=first.view(1, 4, 2), deviations=second.view_as(local.deviations)))

    mean = torch.linalg.solve(*expand(of_scores, local.scores.numel() + local.deviations.numel()))
    conditional = found.score_conditional(problem.sampler.context.covariate_precision)
    assert_close(conditional.draw(None).flatten(), mean[:8], **CLOSE)
    likelihood = components.component_likelihood(*found.component_statistics(centred, torch.arange(2 + deviation)))
    variance = coefficient_variance(shared.components.spectrum, problem.sampler.context.frequency).flatten(1)
    dense = expand(lambda change: density(with_components(shared, old + change), local), *old.shape)
    assert_same(likelihood.with_prior(-old.flatten(1), variance), dense)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_means_effects_and_loadings(pattern):
    problem = Problem(pattern)
    _, shared, local = problem.parts
    shape = features.feature_vector(shared).shape
    dense = expand(lambda vector: problem.joint(features.with_feature_vector(shared, vector), local), *shape)
    found = features.feature_likelihood(*problem.parts, problem.cells)
    assert_same(found.with_prior(*features.feature_prior(shared, *problem.smoothness)), dense)


@pytest.mark.parametrize("pattern", ["whole visits", "some cells"])
def test_visit_factors_jointly(pattern):
    problem = Problem(pattern)
    block, shared, local = problem.parts

    def density(change):  # (chain, subject, factor, visit); an empty slot is standard normal
        change, mask = change.permute(0, 2, 3, 1), block.visits.mask
        moved = local._replace(factors=local.factors + change * mask)
        return problem.joint(shared, moved) - 0.5 * (change * (1 - mask)).square().sum()

    own = visits.factor_curves(*problem.parts)
    found = visits.draw_factors_jointly(*problem.parts, problem.cells, own, torch.arange(2), Still()).factors
    mode = torch.linalg.solve(*expand(density, 1, 4, 2, len(block.rows)))
    assert_close((found - local.factors).permute(0, 3, 1, 2).flatten(), mode, **CLOSE)


@pytest.mark.parametrize("pattern", TENSORS)
def test_visit_factors_given_the_white_noise(pattern):
    problem, random = Problem(pattern), stream(7)
    block, shared, local = problem.parts
    white, precision = random.normal(*block.values.shape), random.uniform(*block.values.shape) * block.cells.mask
    own = covariance_parts(block.visits, shared.factors, local.factor_scale, 1.0)[2]
    own_white = (own @ problem.factor_inverse @ local.factors.mT[..., None])[..., 0].mT

    def density(change):
        moved = low_rank_terms(block, shared, local._replace(factors=local.factors + change))
        cells = precision * (white - moved + low_rank_terms(*problem.parts)).square()
        return -0.5 * (cells.sum() + ((own_white + change).square() / own.diagonal(dim1=3, dim2=4).mT).sum())

    found = visits.draw_change(*problem.parts, white, precision, visits.factor_curves(*problem.parts), Still())
    assert_close(found.flatten(), torch.linalg.solve(*expand(density, *found.shape)), **CLOSE)


class Still:
    """A stream with no noise, so that a draw is its conditional's mean."""

    device = reference.CPU

    def normal(self, *shape, subjects=None):
        return torch.zeros(shape, dtype=torch.float64)


def test_the_shift_of_the_factors_keeps_the_fit_and_finds_the_mode():
    problem = Problem("some cells")
    block, shared, local = problem.parts
    products = shifts.factor_products(*problem.parts, visits.factor_curves(*problem.parts))
    moved, shift = shifts.shift_features(shared, products, *problem.smoothness, Still())
    fit = low_rank_terms(block, moved, shifts.shift_factors(block, moved, local, shift))
    assert_close(fit, low_rank_terms(*problem.parts))

    def density(own):
        change = torch.nn.functional.pad(fitted.factor_loadings(shared) @ own, (0, 3))
        other = features.with_feature_vector(shared, features.feature_vector(shared) + change)
        return problem.joint(other, shifts.shift_factors(block, shared, local, own))

    assert_close(shift.flatten(), torch.linalg.solve(*expand(density, *shift.shape)), **CLOSE)


def test_the_shift_of_the_means_keeps_the_fit_and_finds_the_mode():
    problem = Problem("matrix")
    block, shared, local = problem.parts
    moved, shift = shifts.shift_means(shared, shifts.score_statistics(local), *problem.smoothness, Still())
    assert_close(low_rank_terms(block, moved, shifts.shift_scores(local, shift)), low_rank_terms(*problem.parts))

    def density(own):
        mean = shared.mean.coefficients + (own[:, 0] * shared.loadings @ shared.components.coefficients)[:, None]
        return problem.joint(
            shared._replace(mean=shared.mean._replace(coefficients=mean)), shifts.shift_scores(local, [own])
        )

    assert_close(shift[0].flatten(), torch.linalg.solve(*expand(density, *shift[0].shape)), **CLOSE)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_likelihoods_of_correlation_variance_and_profile(pattern):
    problem = Problem(pattern)
    block, shared, local = problem.parts
    cells, mask = shared.cells, block.cells.mask.mT
    part = process.about_level(problem.cells, fitted.residual(*problem.parts), stream(8))

    def dense(own):
        covariance = sum(covariance_parts(block.cells, own, local.scale, local.weights)[1:])
        covariance = covariance * mask[..., None] * mask[..., None, :] + torch.diag_embed(1 - mask)
        values = part.values.mT * mask
        return -0.5 * (covariance.logdet() + (values * torch.linalg.solve(covariance, values)).sum(-1)).sum(-1)

    other = cells._replace(correlation=cells.correlation + 0.7)
    determinant, squares = process.correlation_likelihood(
        part, cells.profile, *correlation_parts(other.correlation, cells.least_share)
    )
    old, before = process.profile_likelihood(part, cells.profile)
    assert_close(-0.5 * (determinant + squares - before).sum(-1), dense(other) - dense(cells), **CLOSE)
    other = cells._replace(profile=cells.profile + 0.2)
    new = process.profile_likelihood(part, other.profile)[0]
    assert_close((new - old)[..., 0], dense(other) - dense(cells), **CLOSE)
    gradient = torch.func.grad(lambda own: dense(cells._replace(profile=own)).sum())(cells.profile)
    assert_close(old[..., 1:], gradient, **CLOSE)


def test_student_weights_and_degrees_of_freedom():
    values, df, laws = torch.tensor([0.3, -2.0, 5.0]).double(), torch.tensor([3.5]).double(), torch.distributions
    squares, mask = values.square().view(1, 1, 3, 1), torch.ones(1, 3, 1)
    found = Student.likelihood(df, squares, mask) - Student.likelihood(2 * df, squares, mask)
    assert_close(found[0], (laws.StudentT(df).log_prob(values) - laws.StudentT(2 * df).log_prob(values)).sum())
    weights = torch.tensor([[0.5], [2.0]]).double()
    joint = laws.Gamma(df / 2, df / 2).log_prob(weights) + laws.Normal(0, weights.rsqrt()).log_prob(values)
    found = laws.Gamma(*(part.flatten() for part in Student.weight_conditional(df, squares, mask))).log_prob(weights)
    assert_close(found.diff(dim=0), joint.diff(dim=0))
