"""Groups that differ in more than their mean, survival, and covariates that decide a scale."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf
from torch_bamifun.data.inputs import observe
from torch_bamifun.data.survival import nelson_aalen
from torch_bamifun.data.visits import merge_visit_windows
from torch_bamifun.models.hierarchical.conditionals import spreads
from torch_bamifun.numerics.random import Random
from torch_bamifun.numerics.team import Team

from support.helpers import SHORT, assert_sound, coverage_error, gappy, persistent_arms

MEDIUM = {"seed": 0, "warmup": 50, "draws": 50}
pytestmark = pytest.mark.filterwarnings("ignore:With .* imputations the Monte Carlo")


@pytest.fixture(scope="module")
def study():
    """The baseline's slope and the covariance both differ by arm."""
    rng, arm = np.random.default_rng(0), np.arange(300) % 2
    people = pd.DataFrame({"arm": np.where(arm, "drug", "placebo"), "base": rng.normal(size=300)})
    complete = (arm * 1.5 * people["base"].to_numpy())[:, None] + (2 - 2 * arm[:, None]) * rng.normal(size=(300, 1))
    complete = complete + rng.normal(size=(300, 4))
    data = np.where(rng.random((300, 4)) < 0.4, np.nan, complete)
    return complete, data, people, bf.impute(data, covariates=people, by="arm", **MEDIUM)


def test_each_group_has_its_own_model_which_the_fit_chooses_where_no_classes_serve(study):
    complete, data, people, apart = study
    chosen, together = (
        bf.impute(data, covariates=people, execution=bf.Execution(rules_off=["try_free_laws", *more]), **MEDIUM)
        for more in ([], ["separate_groups"])
    )
    drug, unseen = (people["arm"] == "drug").to_numpy(), np.isnan(data)
    errors = [np.mean((own.mean() - complete)[unseen] ** 2) for own in (apart, chosen, together)]
    assert max(errors[:2]) < 0.9 * errors[2]
    for rows in (drug, ~drug):
        assert coverage_error(complete[rows], [end[rows] for end in apart.interval()], unseen[rows]) < 3.5


def test_a_posterior_by_group_answers_as_any_other(study, tmp_path):
    _, data, people, posterior = study
    posterior.save(tmp_path / "model")
    assert_array_equal(bf.load(tmp_path / "model").imputations(2), posterior.imputations(2))
    posterior.save(tmp_path / "bare", subjects=False)
    for rows in (slice(0, 9), slice(1, 2)):  # the second has one arm only
        new = bf.load(tmp_path / "bare").predict(data[rows], covariates=people[rows].reset_index(drop=True))
        assert_sound(new)
        assert_allclose(new.mean(), posterior.mean()[rows], atol=0.5)
    assert np.isfinite(bf.compare(posterior, "arm", imputations=5).discrepancy).all()
    assert posterior.extend(10).diagnostics().draws == 60 and len(posterior.components(2).functions) == 2
    assert_sound(posterior.predict(time=[0.5, 2]))
    unknown = posterior.predict(data[:9])  # a subject's own values say which arm is likely
    assert_sound(unknown)
    assert_allclose(unknown.mean(), posterior.mean()[:9], atol=1)
    with pytest.raises(bf.InputError, match="by must name"):
        bf.impute(data, covariates=people, by="sex")


def test_groups_resume_from_their_checkpoints(tmp_path):
    data, flags = gappy(20, 2, 5), np.zeros((20, 2, 5))
    flags[::3, 0, 0] = -1 * ~np.isnan(data[::3, 0, 0])
    options = {"covariates": pd.DataFrame({"arm": np.arange(20) % 2}), "by": "arm", "censored": flags, **SHORT}
    execution = bf.Execution(checkpoint=tmp_path / "run")
    bf.impute(data, **options | {"draws": 4}, execution=execution)
    assert_array_equal(bf.impute(data, **options, execution=execution).mean(), bf.impute(data, **options).mean())


def test_the_step_for_the_scale_s_effects_has_the_right_posterior():
    rng, tensor = np.random.default_rng(0), torch.tensor
    covariates, count = np.c_[np.ones(12), rng.normal(size=12)], rng.integers(0, 5, (1, 12)).astype(float)
    squares = np.exp(0.6 * covariates[:, 1]) * rng.chisquare(count.clip(1)) * (count > 0)
    scales, weights, grid = np.array([0.5, 1, 2]), np.array([0.3, 0.5, 0.2]), np.linspace(-3, 3, 601)
    variance = np.exp(np.outer(grid, covariates[:, 1]).clip(-3, 3))[..., None] * scales
    density = (np.exp(-squares.T / variance / 2) * variance ** (-count.T / 2) @ weights).prod(1)
    block, chains = type("Block", (), {"covariates": tensor(covariates)}), 4000
    prior = spreads.SpreadPrior(tensor([[0.0, 1.0]]).double(), tensor(scales))
    given = [block], [(tensor(squares).expand(chains, 1, -1), tensor(count))], tensor(weights).expand(chains, -1), prior
    effects, random = torch.zeros(chains, 2).double(), Random([0], torch.device("cpu"), torch.float64)
    for _ in range(25):
        effects = spreads.update_spreads(effects, *given, Team(), random, False)

    def distance(prior_variance):
        own = density * np.exp(-(grid**2) / prior_variance / 2)
        powers = [effects[:, 1].numpy() ** n - np.average(grid**n, weights=own) for n in (1, 2)]
        return max(abs(gap.mean()) / gap.std() * chains**0.5 for gap in powers)

    assert distance(spreads.SPREAD_VARIANCE) < 4 < distance(2 * spreads.SPREAD_VARIANCE)


def test_a_group_s_variability_is_imputed():
    rng, arm = np.random.default_rng(0), np.arange(200) % 2
    data = np.where(rng.random((200, 4)) < 0.5, np.nan, (1 + arm[:, None]) * rng.normal(size=(200, 4)))
    ratios = []
    for off in (["try_free_laws"], ["try_free_laws", "scales_follow_covariates"]):
        posterior = bf.impute(
            data, covariates=pd.DataFrame({"arm": arm}), execution=bf.Execution(rules_off=off), **MEDIUM
        )
        drawn = np.where(np.isnan(data), posterior.imputations(20), np.nan)
        ratios.append(np.log(np.nanstd(drawn[:, arm == 1]) / np.nanstd(drawn[:, arm == 0]) / 2))
    assert ratios[1] < -4 * 200**-0.5 < ratios[0] < 4 * 200**-0.5


@pytest.mark.parametrize("units", [1e-4, 1e5])
def test_the_function_suits_the_covariates(units):
    rng = np.random.default_rng(0)
    level = rng.normal(size=400)
    values = np.exp(level[:, None] + 0.5 * rng.normal(size=(400, 5)))
    for covariate, kind in ((values.mean(1), "nearly linear"), (level, "skewed")):
        posterior = bf.impute(units * values, covariates=covariate + 0.5 * rng.normal(size=400), **SHORT)
        assert posterior.kinds.iloc[0].startswith(kind) and posterior.predict(time=[0.5]).imputations(5).min() > 0


def test_the_event_and_its_hazard_enter_the_model():
    lifelines, rng = pytest.importorskip("lifelines"), np.random.default_rng(0)
    ends, died = rng.integers(4, 9, 40).astype(float), rng.random(40) < 0.5
    fitter = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False).fit(ends, died)
    assert_allclose(nelson_aalen(ends, died, ends), fitter.cumulative_hazard_at_times(ends))
    assert "covariate cumulative hazard" in str(bf.impute(gappy(40, 5), until=ends, event=died, **SHORT))
    for options, message in (({"event": died}, "until="), ({"until": ends, "event": 1 + died}, "0 and 1")):
        with pytest.raises(bf.InputError, match=message):
            bf.impute(gappy(40, 5), **options)


def test_effects_are_smooth_between_visits():
    data, people, widths = gappy(120, 4, share=0.1), pd.DataFrame({"arm": np.arange(120) % 2}), []
    for off in ([], ["interpolate_free_shapes"]):
        posterior = bf.impute(data, [1, 2, 4, 6], covariates=people, execution=bf.Execution(rules_off=off), **MEDIUM)
        with warnings.catch_warnings(action="ignore"):
            errors = bf.compare(posterior.predict(time=[4, 5, 6]), "arm", check=False).over_time["standard_error"]
        widths.append(errors[1] / errors[::2].max())
    assert widths[0] < 1.4 < widths[1]


def test_only_narrow_clusters_of_times_are_one_visit():
    rng, planned = np.random.default_rng(0), np.array([7, 14, 28, 84, 168])

    def merged(days):
        table = pd.DataFrame({"subject": np.arange(days.size) // days.shape[1], "time": days.ravel(), "value": 1.0})
        return merge_visit_windows(observe(table), days.min(), days.max())

    assert len(merged(planned + rng.integers(-1, 2, (100, 5)) * np.array([0, 1, 1, 5, 5]) / 2)) == 5
    assert merged(planned + np.zeros((100, 1))) is None
    assert merged(np.arange(5) * 12 + rng.integers(0, 12, (100, 1))) is None  # staggered ages are not visits
    assert merged(np.arange(5) * 12 + 12 * rng.random((300, 1))) is None
    checkups = 30 * np.array([0, 1, 2, 4, 6, 9, 12, 18, 24, 36])  # whose first windows run into each other
    assert len(merged(np.round(checkups + rng.normal(0, 7, (250, 10)) * (checkups > 0)).clip(0))) == 10


def test_groups_that_follow_their_past_differently_are_separated_in_a_long_panel():
    values, gone, people = persistent_arms(0, 120, 44, 0.0)
    wanted = gone[:, 23] & (people["arm"] == "drug")  # whose next value has mean zero, whatever came before

    def bias(**settings):
        posterior = bf.impute(
            np.where(gone, np.nan, values), covariates=people, seed=0, draws=20, warmup=19, **settings
        )
        return posterior.mean()[wanted, 23].mean(), "separate_groups" in set(posterior.decisions["rule"])

    (own, is_separated), (common, _) = bias(), bias(execution=bf.Execution(rules_off=["separate_groups"]))
    assert is_separated and abs(own) < 12 < common  # 1.8 standard errors of one arm's mean at one time


@pytest.mark.parametrize("seed", range(3))
def test_groups_that_are_alike_stay_together(seed):
    values, gone, people = persistent_arms(seed, 60, 44, 0.9)
    posterior = bf.impute(np.where(gone, np.nan, values), covariates=people, seed=0, draws=4, warmup=1)
    assert "separate_groups" not in set(posterior.decisions["rule"])


@pytest.mark.parametrize(("memory", "shift"), [(0.9, 60), (0.0, 0)])
def test_so_it_is_for_scores_whatever_the_groups_means(memory, shift):
    values, gone, people = persistent_arms(0, 300, 44, memory)
    scores = np.digitize(values + shift * (people[["arm"]] == "drug").to_numpy(), [0, 40, 80])
    posterior = bf.impute(np.where(gone, np.nan, scores), covariates=people, seed=0, draws=4, warmup=1)
    assert ("separate_groups" in set(posterior.decisions["rule"])) == (memory == 0)
