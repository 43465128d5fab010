"""Geweke's test: sweeps, alternated with fresh data, must leave a draw from the prior distributed as the prior.

Each of many chains starts from its own exact draw, so the chains are independent and the standard errors are exact.
"""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_bamifun import kernels
from torch_bamifun.models.hierarchical.conditionals import (
    effects,
    factor_means,
    process,
    rotations,
    scores,
    subjects,
    tables,
)
from torch_bamifun.models.hierarchical.plan import Plan
from torch_bamifun.models.hierarchical.state import Tuning
from torch_bamifun.models.hierarchical.terms import collapsed, deviations, modes
from torch_bamifun.numerics import trees

from support.reference import CPU, draw_data, draw_prior, low_rank_terms, sizes_for, small_sampler, stream

CHAINS, SWEEPS = 1000, 12
LIMIT = 4.6  # standard errors; with 200 statistics, a sound sampler passes 999 times in 1,000
POSITIVE = ("variance", "scale", "weights", "noise")


def statistics(sampler, state):
    (block,), (local,), shared = sampler.context.blocks, state.locals, state.shared
    local = local._replace(factors=local.factors * block.visits.mask)
    values = local.latent if local.latent.numel() else block.values
    fit = low_rank_terms(block, shared, local) * block.cells.mask
    named = {**dict(trees.named_tensors((shared, local))), "fit": fit, "residual": values - fit}
    named["fit x residual"] = fit * named["residual"]
    named["factor products"] = local.factors.prod(1)
    named["squares by variance"] = named["residual"].square() / shared.cells.variance[..., None, None]
    result = {}
    for name, value in named.items():
        is_positive = name.endswith(POSITIVE) and "squares" not in name and not re.search(r"added\..*\.weights", name)
        value = (value.log() if is_positive else value).reshape(len(value), -1)
        if value.numel():
            squashed = value.asinh()
            result |= {f"{name} mean": squashed.mean(1), f"{name} size": squashed.abs().mean(1)}
            result[f"{name} first"] = squashed[:, 0].abs()
    return result


def largest_drift(
    pattern, joint=False, no_core=False, slopes=False, hamiltonian=False, chains=CHAINS, sweeps=SWEEPS, **settings
):
    sampler, random = small_sampler(pattern, chains, **settings), stream(1)
    plan = Plan(sizes_for(pattern), joint_factors=2 if joint else 0, no_core=no_core, slopes=slopes)
    plan = replace(
        plan, trades=settings.get("lattice", False), hamiltonian=bool(hamiltonian), by_curve=hamiltonian == "by curve"
    )
    state = draw_prior(sampler, plan.sizes, random, slopes)
    if no_core and hamiltonian:  # as in a fit
        state.shared.components.coefficients.zero_()
    state = draw_data(sampler, state, random)
    before, after = statistics(sampler, state), []
    system = subjects.curve_system(state.shared.cells) if plan.by_curve else subjects.system(state.shared)
    ones = state.shared.loadings.new_ones(chains, len(system.processes) // chains)
    mass = torch.eye(sum(own[0].numel() for own in system[:3])) + 0.1 * (
        not no_core
    )  # a zero function has no information
    tuning = Tuning(ones[..., None, None] * mass, -1.5 * ones, ones[:, :1])
    for step in range(sweeps):
        state = sampler.sweep(state._replace(tuning=tuning), plan, step)
        after.append(statistics(sampler, state))
        state = draw_data(sampler, state, random)
    drifts = {}
    for name, start in before.items():
        change = torch.stack([own[name] for own in after[sweeps // 2 :]]).mean(0) - start
        assert change.isfinite().all(), name
        if change.abs().max() > 1e-9:
            drifts[name] = abs(float(change.mean() / change.std())) * np.sqrt(chains)
    return max(drifts.values()), max(drifts, key=drifts.get)


@pytest.mark.parametrize(
    ("pattern", "settings"),
    [
        ("matrix", ""),
        ("matrix", "student further"),
        ("matrix", "latent slopes"),
        ("whole visits", "joint"),
        ("some cells", "student joint latent"),
        ("packed", "latent further"),
        ("thin", "student"),
        ("many features", "slopes"),
        ("some cells", "lattice"),
        ("some cells", "patterns no_core"),
    ],
)
def test_the_sweep_keeps_the_joint_distribution(pattern, settings):
    drift, name = largest_drift(pattern, **dict.fromkeys(settings.split(), True))
    assert drift < LIMIT, name


@pytest.mark.parametrize(("pattern", "routine"), [("some cells", (3, 3)), ("packed", (6, 0)), ("matrix", (6, 3))])
def test_so_do_routines(pattern, routine):
    drift, name = largest_drift(pattern, routine=routine)
    assert drift < LIMIT, name


def test_so_do_the_factors_of_modes_and_a_fault_in_them_is_found(monkeypatch):
    monkeypatch.setattr(modes, "STRENGTH", (6.0, 2.0))
    monkeypatch.setattr(modes, "EXCEPTIONS", (0.3, 2.0))
    for settings in ({}, {"hamiltonian": "by curve"}):
        drift, name = largest_drift("modes", chains=400, sweeps=8, **settings)
        assert drift < LIMIT, name
    real = modes.modes.about_centres
    monkeypatch.setattr(modes.modes, "about_centres", lambda *given: ((own := real(*given))[0], 0 * own[1]))
    assert largest_drift("modes", chains=400, sweeps=4)[0] > LIMIT


@pytest.mark.long
def test_routines_that_ignore_their_evidence_are_found(monkeypatch):
    real = kernels.draw_routines
    monkeypatch.setattr(kernels, "draw_routines", lambda *given: ((found := real(*given))[0], -found[1]))
    assert largest_drift("matrix", routine=(6, 0))[0] > LIMIT


def test_so_do_effects_that_are_drawn_in_turn(monkeypatch):
    monkeypatch.setattr(effects, "JOINT_EFFECTS", 15)
    for pattern in ("matrix", "whole visits"):
        drift, name = largest_drift(pattern, sites=3)
        assert drift < LIMIT, name


def test_so_does_the_penalty_on_short_lengths(monkeypatch):
    monkeypatch.setattr(process, "SHORT_LENGTH", -0.3)  # so that it bears on most of the prior
    for pattern in ("matrix", "whole visits"):
        drift, name = largest_drift(pattern, short=True)
        assert drift < LIMIT, name
    real = process.short_penalty
    monkeypatch.setattr(process, "short_penalty", lambda *given: 0 * real(*given))
    assert largest_drift("matrix", short=True)[0] > LIMIT


def test_it_is_the_compiled_kernels_that_are_tested():
    assert kernels.dispatch.backend(CPU, torch.float64) == "numba"


def test_so_do_sweeps_that_pass_over_the_core():
    drift, name = largest_drift("whole visits", no_core=True)
    assert drift < LIMIT, name


@pytest.mark.parametrize("pattern", ["whole visits", "packed"])
def test_the_variances_see_the_newest_factors_and_weights(pattern, monkeypatch):
    """Stale ones would move the statistics above too little to be found."""
    sampler, random, seen = small_sampler(pattern, 3, student=True), stream(1), []
    state = draw_prior(sampler, sizes_for(pattern), random)
    draw_data(sampler, state, random)
    monkeypatch.setattr(
        process, "update_process", lambda own, parts, *_: seen.extend(parts) or (own, [parts[0].curves.law.scale])
    )
    shared, (local,), _ = sampler.sweep(state, Plan(sizes_for(pattern)))
    (block,), part = sampler.context.blocks, seen[-1]
    residual = block.values - low_rank_terms(block, shared, local)
    assert_close((part.values + part.level[:, :, None]) * block.cells.mask, residual * block.cells.mask)
    assert_close(part.curves.law.weight, local.weights * block.cells.mask)


def overconfident_scores(patch):
    real = scores.score_conditional

    def faulty(*arguments):
        found = real(*arguments)
        return type(found)(*(part * 1.25 for part in found))

    patch.setattr(scores, "score_conditional", faulty)


def no_prior_on_spectra(patch):
    real = kernels.move_spectra
    patch.setattr(kernels, "move_spectra", lambda own, *given: real(own._replace(variance=100 * own.variance), *given))


def latent_values_too_central(patch):
    real = kernels.draw_latent
    patch.setattr(kernels, "draw_latent", lambda *given: real(*given[:4], 0.25 + given[4] / 2, *given[5:]))


def rotation_forgets_the_factors(patch):
    patch.setattr(rotations, "rotate_factors", lambda block, local, mixture: local)


def overconfident_loadings(patch):
    real = kernels.loading_products
    patch.setattr(kernels, "loading_products", lambda *given: 4 * real(*given))


def rescaling_forgets_the_deviations(patch):
    real = deviations.rescale_deviations

    def faulty(work):
        before = work.locals
        real(work)
        work.locals = before

    patch.setattr(deviations, "rescale_deviations", faulty)


@pytest.mark.long
def test_a_trade_that_is_too_bold_is_found(monkeypatch):
    real = kernels.trade_paths
    monkeypatch.setattr(kernels, "trade_paths", lambda own, *given: real(own._replace(noise=1.5 * own.noise), *given))
    assert largest_drift("some cells", lattice=True)[0] > LIMIT


@pytest.mark.parametrize("step", ["trade", "change_courses", "change_weights"])
@pytest.mark.long
def test_so_is_such_a_move_of_the_patterns(step, monkeypatch):
    real = getattr(tables, step)
    monkeypatch.setattr(tables, step, lambda *given: 1.5 * real(*given))
    assert largest_drift("some cells", patterns=True, no_core=True, chains=1800)[0] > LIMIT


@pytest.mark.long
def test_so_are_wrong_tails_of_their_scores(monkeypatch):
    monkeypatch.setattr("torch_bamifun.models.hierarchical.terms.patterns.TAILS", (3.0, 1.0))
    assert largest_drift("some cells", patterns=True, no_core=True, chains=300)[0] > LIMIT


@pytest.mark.parametrize(
    ("pattern", "plant"),
    [
        ("matrix", overconfident_scores),
        ("matrix", no_prior_on_spectra),
        ("whole visits", rotation_forgets_the_factors),
        ("matrix", latent_values_too_central),
        ("whole visits", overconfident_loadings),
        ("whole visits", rescaling_forgets_the_deviations),
    ],
)
@pytest.mark.long
def test_a_planted_fault_is_found(pattern, plant, monkeypatch):
    plant(monkeypatch)
    chains = CHAINS * {rotation_forgets_the_factors: 5, overconfident_scores: 2}.get(plant, 1)  # their drift is small
    assert largest_drift(pattern, chains=chains, latent=plant is latent_values_too_central)[0] > LIMIT


@pytest.fixture
def few_leapfrogs(monkeypatch):
    monkeypatch.setattr(collapsed, "LEAPFROGS", 4)


@pytest.mark.parametrize(
    ("pattern", "settings"),
    [
        ("matrix", "slopes short student"),
        ("whole visits", "no_core latent"),
        ("packed", "further"),
        ("some cells", "routine"),
    ],
)
def test_so_do_hamiltonian_steps_and_joint_draws(pattern, settings, few_leapfrogs):
    settings = {name: (3, 3) if name == "routine" else True for name in settings.split()}
    drift, name = largest_drift(pattern, hamiltonian=True, **settings)
    assert drift < LIMIT, name


@pytest.mark.parametrize("pattern", ["whole visits", "packed"])
def test_so_do_those_of_each_feature_alone(pattern):
    drift, name = largest_drift(pattern, hamiltonian="by curve", slopes=True, short=True)
    assert drift < LIMIT, name


@pytest.mark.parametrize("fault", ["a wrong prior", "terms are not redrawn", "means too wide"])
@pytest.mark.long
def test_a_fault_in_those_or_in_the_factors_means_is_found(fault, few_leapfrogs, monkeypatch):
    prior, conditional = collapsed._prior, factor_means.conditional
    plant = {
        "a wrong prior": (collapsed, "_prior", lambda work: (own := prior(work))._replace(shape=0.7 * own.shape)),
        "terms are not redrawn": (collapsed, "draw_subjects", lambda work: None),
        "means too wide": (factor_means, "conditional", lambda *given: conditional(*given[:3], 100 * given[3])),
    }
    monkeypatch.setattr(*plant[fault])
    assert largest_drift("some cells", hamiltonian=fault != "means too wide")[0] > LIMIT


@pytest.mark.long
def test_a_common_shift_that_ignores_the_data_is_found(monkeypatch):
    real = process.shift_correlations

    def blind(own, parts, *others):
        return real(own, [part._replace(values=0 * part.values) for part in parts], *others)

    monkeypatch.setattr(process, "shift_correlations", blind)
    assert largest_drift("some cells")[0] > LIMIT


@pytest.mark.parametrize("pattern", ["matrix", "modes"])
def test_so_does_the_common_scale_and_a_fault_in_it_is_found(pattern, monkeypatch):
    monkeypatch.setattr("torch_bamifun.models.hierarchical.terms.rough.FIXED_SCALE", 0)
    assert largest_drift(pattern, chains=500)[0] < LIMIT
    real = process.draw_common_scale
    monkeypatch.setattr(process, "draw_common_scale", lambda old, *given: real(old / 3, *given))
    assert largest_drift(pattern, chains=300)[0] > LIMIT
