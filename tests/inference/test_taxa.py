"""Comparisons and ordinations of compositions."""

import numpy as np
import pandas as pd
import pytest
import scipy.special
from numpy.testing import assert_allclose

import torch_bamifun as bf
from torch_bamifun.data.inputs import observe
from torch_bamifun.inference import abundance, diversity
from torch_bamifun.inference.groups import Regressors, distance_test
from torch_bamifun.inference.permanova import _Tested
from torch_bamifun.inference.rows import Rows, Term
from torch_bamifun.inference.samples import Reads
from torch_bamifun.observation.samples import filter_samples

from support.helpers import as_table, gut_study

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
OPTIONS = {"imputations": 8, "check": False}


def fit(counts, people):
    return bf.impute(counts, covariates=people, transform="composition", seed=0, warmup=30, draws=12)


def scores(posterior, statistic, **options):
    table = bf.compare(posterior, "group", statistic, **OPTIONS, **options).overall
    return (table["estimate"] / table["standard_error"]).to_numpy()


@pytest.fixture(scope="module")
def changed():
    return fit(*gut_study(0, bloom=3.0, changed=3))


def test_rarefied_diversity_is_the_mean_over_subsamples():
    rng, counts = np.random.default_rng(0), np.array([500, 200, 60, 20, 9, 5, 3, 2, 1, 0])
    reads = Reads(counts[None] / 800, np.array([[800.0]]), *np.zeros((2, 1), int))
    drawn = rng.multivariate_hypergeometric(counts, 200, 20_000)
    assert_allclose(diversity.detection(reads, 200)[0], (drawn > 0).mean(0), atol=0.015)
    assert_allclose(diversity.entropy(reads, 200).sum(), scipy.special.entr(drawn / 200).sum(1).mean(), rtol=0.005)


def test_a_bloom_does_not_make_the_other_taxa_differ(changed):
    others = np.r_[1:8, 11:20]
    found, naive = scores(changed, "log"), scores(changed, "log", blooms=False)
    assert abs(found[others].mean()) < 1.2 and naive[others].mean() < -3
    table = bf.compare(changed, "group", "log", **OPTIONS).overall
    assert (abs(table["estimate"] - 3) < 4 * table["standard_error"])[8:11].all() and (
        table["q_value"][8:11] < 0.05
    ).all()
    assert_allclose(table["fold_change"], 2 ** table["estimate"])


def test_depth_is_no_difference():
    posterior = fit(*gut_study(1, deeper=8))
    for statistic, rare in (("richness", slice(None)), ("presence", slice(22, None))):
        assert (
            abs(scores(posterior, statistic)[rare].mean()) < 3 < scores(posterior, statistic, depth=np.inf)[rare].mean()
        )
    assert bf.ordinate(posterior, "group", imputations=5).p_value > 0.002
    assert "thinning" in bf.compare(posterior, "group", "presence", **OPTIONS).note


def test_repeats_are_no_difference():
    studies = [gut_study(seed)[0] for seed in (2, 3, 4)]
    tables = [as_table(own).assign(sample=number) for number, own in enumerate(studies)]
    table = pd.concat([tables[0], *(own[own["subject"].str[-1].astype(int) % 2 == 1] for own in tables[1:])])
    people = pd.DataFrame({"group": np.arange(40) % 2}, [f"s{n:02}" for n in range(40)])
    assert abs(scores(fit(table, people), "richness")) < 3.5


def test_the_ordination_finds_the_taxa_and_scikit_bio_reads_it(changed, tmp_path):
    skbio = pytest.importorskip("skbio")
    found = bf.ordinate(changed, "group", imputations=8)
    loadings = found.features["axis_1"]
    assert found.p_value < 0.001 and loadings.idxmax() == 0 and (loadings[[8, 9, 10]] > 0).all()
    gaps = (~found.samples["observed"]).groupby(found.samples["subject"]).sum()
    assert ((found.subjects["sd_1"] > 1e-5) == (gaps > 0)).all()
    for of, table in (("subjects", found.subjects), ("samples", found.samples)):
        found.write(tmp_path / of, of)
        back = skbio.OrdinationResults.read(str(tmp_path / of))
        assert_allclose(back.samples, table.filter(like="axis_"))
        assert_allclose(back.features, found.features)
    bf.plots.ordination(found).savefig(tmp_path / "picture.png")


def test_the_distance_test_holds_its_level_with_clusters():
    rng, site = np.random.default_rng(0), np.arange(48) // 3
    plain = Regressors(np.c_[np.ones(48), site % 2], np.ones(48, bool), ["a", "b"], np.arange(48))
    rejected = []
    for _ in range(100):
        values = (rng.normal(size=(16, 12))[site] + rng.normal(size=(48, 12))) * (1 + site % 2)[:, None]
        each = (plain._replace(units=site), plain)
        rejected.append([distance_test(own, np.stack([values, values]), rng) < 0.1 for own in each])
    right, wrong = np.mean(rejected, 0)
    assert abs(right - 0.1) < 3 * 0.03 < wrong - 0.1


def test_failed_samples_count_as_missing():
    counts, people = gut_study(5, subjects=12)
    counts[0, :, 0] = np.eye(30)[3] * 4
    assert fit(counts, people).to_frame()["observed"].iloc[0] == np.False_
    off = bf.Execution(rules_off=["drop_shallow_samples"])
    assert bf.impute(counts, transform="composition", warmup=4, draws=4, execution=off).mean()[0, 3, 0] == 1


@pytest.mark.parametrize("more", ["repeats", "follow-up"])
def test_more_samples_do_not_raise_a_taxon_that_comes_in_bursts(more):
    rng, people = np.random.default_rng(0), pd.DataFrame({"group": np.arange(40) % 2})
    times = [np.repeat(range(6), 3), range(6)] if more == "repeats" else [range(6), range(2)]
    visits = pd.DataFrame([(own, time) for own in range(40) for time in times[own % 2]], columns=["subject", "time"])
    table = visits.join(pd.DataFrame(rng.multinomial(2000, rng.dirichlet(np.full(20, 0.15), len(visits)))))
    table = table.assign(sample=table.index).melt(["subject", "time", "sample"], var_name="feature")
    settings = {"transform": "composition", "until": "last", "warmup": 30, "draws": 12, "seed": 0}
    found = scores(bf.impute(table, covariates=people, **settings), "log", blooms=False)
    assert abs(found.mean()) < 3.5 / len(found) ** 0.5


def test_abundance_finds_the_changed_taxa_with_the_observed_samples_beside_it(changed):
    found = bf.compare(changed, "group", "abundance", **OPTIONS)
    logs, table = np.abs(scores(changed, "log")), found.overall
    assert (table["q_value"][logs > 5] < 0.05).all() and np.mean(table["q_value"][logs < 2] < 0.05) < 0.2
    assert np.corrcoef(table["estimate"], table["observed_estimate"])[0, 1] > 0.8 and found.means["mean"].max() <= 0
    same = bf.regress(changed, "value ~ group", statistic="abundance", **OPTIONS).to_frame()
    assert_allclose(same["estimate"], table["estimate"], atol=1e-6)
    for statistic in ("clr", "turnover"):
        assert (
            bf.regress(changed, "value ~ group + time", statistic=statistic, **OPTIONS).tests["p_value"].notna().all()
        )


def test_expected_logarithms_are_those_of_subsamples():
    counts, rng = np.array([1, 2, 5, 20, 200, 772]), np.random.default_rng(0)
    reads, drawn = (
        Reads(counts[None] / 1000, np.array([[1000.0]]), *np.zeros((2, 1), int)),
        rng.binomial(counts, 0.3, (40_000, 6)),
    )
    present, logs = abundance.expected(reads, np.array([[300.0]]), True)
    assert_allclose(present[0], np.mean(drawn > 0, 0), atol=0.01)
    assert_allclose(logs[0], np.log2(drawn.clip(1) / 300).mean(0, where=drawn > 0), atol=0.04)


def test_depths_are_matched_within_each_visit():
    rng, group = np.random.default_rng(0), np.arange(60) % 2
    depths = np.where(np.outer(group, [0, 0, 1]), 1000, 20_000)
    counts = rng.multinomial(
        depths, scipy.special.softmax(rng.normal(-np.arange(20) / 2, 0.7, (60, 3, 20)), -1)
    ).swapaxes(1, 2)
    posterior = bf.impute(counts, transform="composition", seed=0, warmup=2, draws=4)
    found = [bf.compare(posterior, group, "presence", depth=own, **OPTIONS).over_time for own in (None, np.inf)]
    assert found[0]["q_value"].min() > 0.01 > 1e-4 > found[1]["q_value"].min()


def test_diversity_is_of_the_whole_table(tmp_path):
    rng, own = np.random.default_rng(0), np.repeat(np.eye(16), 6, 1) * (np.arange(16) % 2)[:, None]
    counts = rng.poisson(np.c_[np.full((16, 5), 300), 60 * own][..., None], (16, 101, 4)).astype(float)
    counts[::3, :, 2] = np.nan
    data = filter_samples(observe(counts), 0.2, 0, pools=True)[0]
    people = pd.DataFrame({"group": np.arange(16) % 2})
    bf.impute(data, covariates=people, transform="composition", seed=0, draws=100).save(tmp_path / "model")
    found = bf.compare(bf.load(tmp_path / "model"), "group", "richness", imputations=60, check=False).over_time
    assert_allclose(found["estimate"][[0, 1, 3]], 6, atol=0.01)
    assert 4.6 < found["estimate"][2] < 6.5  # if an imputed sample's rare reads were one taxon, 4.1 at most


def test_permanova_holds_its_level_where_subjects_respond_in_their_own_ways(changed):
    rng, subject, after = np.random.default_rng(0), np.arange(96) // 6, np.arange(96) % 6 > 2
    terms = [
        Term(name, [n], pd.DataFrame({name: own}), [])
        for n, (name, own) in enumerate({"a": subject % 2, "b": after}.items())
    ]
    rows, rejected = Rows(subject, after, np.c_[subject % 2, after][None] * 1.0, subject, terms), []
    each = [_Tested(own, term) for own in (rows, rows._replace(units=np.arange(96))) for term in terms]
    for _ in range(100):
        values = (
            rng.normal(size=(16, 2, 5))[subject, 1 * after]
            + rng.normal(size=(16, 5))[subject]
            + rng.normal(size=(96, 5))
        )
        squares = [np.square(values.T @ np.r_[own.basis[None], own.permuted(99, rng)]).sum((1, 2)) for own in each]
        rejected.append([np.mean(own >= own[0]) <= 0.05 for own in squares])
    rates = np.mean(rejected, 0)  # the last two take single samples for units, which is a planted fault
    assert rates[:2].max() < 0.05 + 4 * 0.022 < rates[2:].min()
    for distance in ("braycurtis", "aitchison"):
        assert bf.permanova(changed, "group + time", distance=distance, imputations=4).to_frame()["p_value"][0] < 0.01


@pytest.mark.parametrize("column", ["id", "order", "age", "total", "fraction"])
def test_an_id_or_a_measurement_is_no_taxon(column):
    rng = np.random.default_rng(0)
    counts, place = rng.poisson(rng.lognormal(5, 1, (8, 6, 4))), np.arange(32).reshape(8, 4)
    other = {
        "id": 4e7 + place**3,
        "order": place + 1,
        "age": 30 + place // 4,
        "total": counts.sum(1),
        "fraction": 5.5 + place**2 / 7,
    }
    with pytest.raises(bf.InputError, match=r"'6'.*an id or a measurement"):
        fit(np.concatenate([counts, other[column][:, None]], 1), None)


def test_a_step_in_a_groups_effect_is_added_to_a_model_that_smooths_effects():
    rng, people = np.random.default_rng(0), pd.DataFrame({"group": np.arange(12) % 2})
    counts = rng.poisson(np.exp(3 * rng.normal(size=(12, 24, 5)))).astype(float)
    counts[::3, :, 2] = np.nan
    posterior = bf.impute(counts, covariates=people, transform="composition", seed=0, warmup=4, draws=4)
    assert "smooth_sparse_effects" in set(posterior.decisions["rule"])
    line, step = (bf.regress(posterior, f"value ~ group * {own}", **OPTIONS).note for own in ("time", "I(time > 2)"))
    assert "fitted again" not in line and "fitted again with 'group:I(time > 2)'" in step
