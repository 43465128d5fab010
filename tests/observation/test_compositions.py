"""Counts and shares of a sample."""

import numpy as np
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf
from torch_bamifun.data.cohort import Cohort
from torch_bamifun.data.inputs import observe
from torch_bamifun.models.hierarchical.reconstruct import Reconstruction
from torch_bamifun.observation import composition
from torch_bamifun.observation.layer import Asked, Observation
from torch_bamifun.posterior import summaries
from torch_bamifun.posterior.posterior import view_of

from support.helpers import as_table, assert_sound, gut_study, quick


def test_log_ratios_report_drops_and_give_compositions():
    counts = np.random.default_rng(0).poisson(np.array([50, 5, 1, 0.01])[:, None], (8, 4, 6)).astype(float)
    counts[0, :, 1], counts[1, :, 2] = np.nan, 0
    with pytest.warns(bf.DataWarning) as caught:
        posterior = quick(as_table(counts), transform="clr", rank=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert "1 of 47 samples" in said and "1 of 4 features" in said and "'f3'" in said
    logs = np.log(counts[2, :3] + 0.5)
    assert_allclose(posterior.mean()[2], logs - logs.mean(0))
    shares = posterior.compositions(3)
    assert (shares > 0).all()
    assert_allclose(shares.sum(2), 1)


MEDIUM = {"seed": 0, "warmup": 60, "draws": 60}


def latent(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return 0.8 * rng.normal(size=(*shape[:-1], 1)) + 0.6 * rng.normal(size=shape)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    shares = np.exp(2 * latent(30, 12, 8) - np.arange(12)[:, None] / 1.5)
    depth = np.exp(rng.normal(6, 0.7, (30, 8))).astype(int)
    counts = rng.multinomial(depth, (shares / shares.sum(1, keepdims=True)).transpose(0, 2, 1)).transpose(0, 2, 1)
    return counts, np.where(rng.random((30, 1, 8)) < 0.25, np.nan, counts)


@pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
def test_compositions_have_real_zeros_and_the_right_richness(counts, tmp_path):
    complete, data = counts
    posterior, hidden = bf.impute(data, transform="composition", **MEDIUM), np.isnan(data[:, 0])
    drawn = posterior.compositions(30)
    assert_allclose(drawn.sum(2), 1)
    assert_allclose(posterior.mean().sum(1), 1, atol=1e-5)
    assert_allclose(
        drawn[0].swapaxes(1, 2)[~hidden], (complete / complete.sum(1, keepdims=True)).swapaxes(1, 2)[~hidden]
    )
    gaps = ((drawn > 0).sum(2).mean(0) - (complete > 0).sum(1))[hidden]
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(len(gaps))
    assert_sound(posterior)
    posterior.save(tmp_path / "model")
    assert_array_equal(bf.load(tmp_path / "model").compositions(2), posterior.compositions(2))
    for new in (data[:3], data[:3] / data[:3].sum(1, keepdims=True)):
        assert_allclose(posterior.predict(new).compositions(2).sum(2), 1)
    assert posterior.components().loadings.shape[0] == 12
    assert bf.nn.Imputer(posterior, 2)(torch.tensor(data[:3])).isfinite().all()
    assert len(bf.validate(data, transform="composition", warmup=8, draws=6).cells)


def test_a_zero_says_less_in_a_shallow_sample(counts):
    observation, data = Observation.prepare(data := observe(counts[1]), Asked("composition"), Cohort.alone(data))
    zeros = data.table()[:, 8] == 0
    entries, _, limits = observation.working(data)
    upper = entries.table(limits[1])[zeros, 8][np.argsort(data.limit[zeros])]
    assert (np.diff(upper) >= 0).all() and upper[-1] > upper[0] + 0.3


@pytest.mark.filterwarnings("ignore:Dropped")
def test_log_ratios_warn_about_diversity_and_refuse_shares_for_counts(counts):
    posterior = quick(counts[1], transform="clr", rank=1)
    with pytest.warns(bf.DataWarning, match="diversity"):
        posterior.compositions(2)
    with pytest.raises(bf.InputError, match="fitted on counts"):
        posterior.predict(counts[1] / counts[1].sum(1, keepdims=True))


@pytest.mark.parametrize(("mean", "depth"), [(0.4, 500), (1.0, 2000), (4.0, 30_000)])
def test_single_reads_are_not_lost_at_equal_depths(mean, depth):
    reads = np.random.default_rng(0).poisson(mean, 300)
    with np.errstate(divide="ignore"):
        shape = composition._share_shape(np.log(reads / depth), np.full(300, -np.log(depth)))
    drawn = np.interp(scipy.stats.norm.ppf(np.arange(0.5, 2000) / 2000), shape.latent, shape.value)
    assert abs(np.mean(drawn >= -np.log(depth) - composition.SLACK) - np.mean(reads > 0)) < 0.01
    assert_allclose(depth * np.exp(drawn).mean(), reads.mean(), rtol=0.1)


def test_summaries_that_reuse_draws_of_the_parameters_agree_with_the_imputations(monkeypatch):
    counts = gut_study(0, subjects=20, taxa=8)[0]
    monkeypatch.setattr(summaries, "WORK", 1)  # as in a large table
    posterior = bf.impute(counts, transform="composition", seed=0, warmup=10, draws=50)
    gaps, drawn = np.isnan(counts), posterior.imputations(400)

    def errors():
        """The mean's in standard deviations; and the share of the imputations above the interval."""
        mean, (_, upper) = (fresh := bf.Posterior(view_of(posterior))).mean(), fresh.interval()
        return ((mean - drawn.mean(0))[gaps] / drawn.std(0)[gaps]).std(), np.mean((drawn > upper)[:, gaps])

    noise, above = errors()
    assert noise < np.sqrt(1 / 100 + 1 / 400) and abs(above - 0.025) < 0.005  # at worst, reuse adds nothing
    real = Reconstruction.draws_at
    monkeypatch.setattr(Reconstruction, "draws_at", lambda *given: (0.8 * own for own in real(*given)))
    assert errors()[1] > 0.03
