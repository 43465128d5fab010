"""Warm-up on a sample of the subjects."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import torch_bamifun as bf
from torch_bamifun.fitting import piloting
from torch_bamifun.models.hierarchical.sampler import HierarchicalSampler

RULE = "warm_up_on_sample"


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(piloting, "SAMPLED_VALUES", 100)
    monkeypatch.setattr(piloting, "VALUES_A_FEATURE", 10)
    monkeypatch.setattr(piloting, "SUBJECTS_A_GROUP", 30)


def simulated(is_tensor):
    if is_tensor:
        return bf.simulate_tensor(100, points=20, observed=6, low_rank=True, seed=0)
    return bf.simulate_curves(100, points=20, observed=6, seed=0)


@pytest.mark.long
@pytest.mark.parametrize("is_tensor", [False, True])
def test_it_costs_neither_accuracy_nor_coverage(is_tensor):
    study, errors = simulated(is_tensor), []
    hidden = np.isnan(study.data)
    for off in ([], [RULE]):
        posterior = bf.impute(study.data, study.time, seed=0, draws=60, execution=bf.Execution(rules_off=off))
        assert (RULE in set(posterior.decisions["rule"])) == (not off)
        lower, upper = posterior.interval()
        assert abs(np.mean(((lower <= study.complete) & (study.complete <= upper))[hidden]) - 0.95) < 0.025
        errors.append(np.mean((posterior.mean() - study.complete)[hidden] ** 2))
    assert errors[0] < 1.05 * errors[1]


def test_a_group_and_a_feature_that_the_sample_would_miss_are_fitted():
    data, arm = simulated(True).data, np.where(np.arange(100) < 95, "usual", "rare")
    data[1:99, 0] = np.nan
    posterior = bf.impute(data, covariates={"arm": arm}, by="arm", seed=0, warmup=50, draws=4)
    assert RULE in set(posterior.decisions["rule"]) and np.isfinite(posterior.mean()).all()


def test_a_run_resumes_within_its_further_sweeps_without_the_sample(tmp_path, monkeypatch):
    data, execution = simulated(False).data, bf.Execution(checkpoint=tmp_path / "run", checkpoint_seconds=1e-9)
    settings = {"seed": 0, "warmup": 50, "draws": 6}
    whole, warm = bf.impute(data, **settings).imputations(4), HierarchicalSampler.warm

    def killed(self, state, plan, step, total):
        if self.is_sized and step == 30:
            raise KeyboardInterrupt
        return warm(self, state, plan, step, total)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(HierarchicalSampler, "warm", killed)
        bf.impute(data, **settings, execution=execution)
    monkeypatch.setattr(piloting, "_ends", None)
    assert_array_equal(bf.impute(data, **settings, execution=execution).imputations(4), whole)
