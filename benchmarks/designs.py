"""Trials and cohorts: is the pooled estimate that of the complete data?

Bias is the pooled estimate less the same analysis of the complete data, in percent of the true effect.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import cases
import numpy as np
import pandas as pd
import study
from cases import Generator
from study import Row

import torch_bamifun as bf

Analysis = Callable[[np.ndarray], tuple[float, float]]
RAMP = np.linspace(0, 1, 5)


def coefficient(outcome: np.ndarray, *columns: Any) -> tuple[float, float]:
    """Of the first column, with its robust variance."""
    design = np.column_stack([*columns, np.ones(len(outcome))]).astype(float)
    inverse = np.linalg.pinv(design)
    return inverse[0] @ outcome, np.square(inverse[0] * (outcome - design @ (inverse @ outcome))).sum()


def leave(values: np.ndarray, chance: Any, rng: Generator) -> np.ndarray:
    last = rng.random(values.shape) < chance
    return np.where(last.cumsum(1) > last, np.nan, values)


def bias(complete: np.ndarray, seen: np.ndarray, analysis: Analysis, effect: float, **options: Any) -> Row:
    pooled = bf.analyse(bf.impute(seen, seed=0, **options), analysis, check=False)
    return {"bias %": 100 * (pooled.estimate - analysis(complete)[0]) / effect}


def varied_response(_: Path, rng: Generator) -> Row:
    arm = np.arange(400) % 2
    values = rng.normal(20, 3, (400, 1)) + rng.normal(0, 2, (400, 5))
    values += (arm[:, None] * rng.normal(-3, 6, (400, 1)) - 2) * RAMP
    seen, options = (
        leave(values, 0.4 / (1 + np.exp((21 - values) / 1.5)), rng),
        {"covariates": pd.DataFrame({"arm": arm})},
    )
    return bias(values, seen, lambda x: coefficient(x[:, -1], arm, x[:, 0]), -3, by="arm", **options)


def variability(_: Path, rng: Generator) -> Row:
    arm = np.arange(200) % 2
    values = rng.normal(150, 15, (200, 1)) + rng.normal(0, 20 + 12 * arm[:, None], (200, 12))
    seen, people = np.where(rng.random(values.shape) < 0.4, np.nan, values), pd.DataFrame({"arm": arm})
    return bias(values, seen, lambda x: coefficient(x.std(1, ddof=1), arm), 12, covariates=people)


def skewed_exposure(_: Path, rng: Generator) -> Row:
    values = np.exp(rng.normal(0, 0.8, (300, 1)) + rng.normal(0, 0.6, (300, 6)))
    outcome = rng.normal(values.mean(1))
    seen = np.where(rng.random(values.shape) < 0.5, np.nan, values)
    return bias(values, seen, lambda x: coefficient(outcome, x.mean(1)), 1, covariates=outcome)


def survival(_: Path, rng: Generator) -> Row:
    """The log hazard is 0.8 times the marker's current value."""
    year = np.arange(10)
    values = rng.multivariate_normal(np.zeros(10), 0.36 + 0.64 * 0.7 ** abs(year[:, None] - year), 500)
    wait = rng.exponential(np.exp(-0.8 * values) / 0.07)
    end = np.where(wait < 1, year + wait, 10).min(1)
    died = end < 10

    def cox(completed: np.ndarray) -> tuple[float, float]:
        marker, slope = np.nan_to_num(completed).T[end[died].astype(int)], 0.0  # (death, subject)
        for _ in range(6):
            risk = np.exp(slope * marker) * (end >= end[died, None])
            mean = np.average(marker, 1, risk)
            information = np.sum(np.average(marker**2, 1, risk) - mean**2)
            slope += np.sum(marker[:, died].diagonal() - mean) / information
        return slope, 1 / information

    seen = np.where((year <= end[:, None]) & ((year == 0) | (rng.random(values.shape) < 0.5)), values, np.nan)
    return bias(values, seen, cox, 0.8, until=pd.Series(end), event=pd.Series(died))


def randomised_sites(_: Path, rng: Generator) -> Row:
    site = np.repeat(np.arange(12), 25)
    people = pd.DataFrame({"arm": site % 2, "site": [f"site {own}" for own in site]})
    values = rng.normal(0, 0.32, 12)[site, None] + rng.normal(0, 0.7, (300, 1)) + rng.normal(0, 0.64, (300, 4))
    posterior = bf.impute(leave(values, 0.1, rng), covariates=people, draws=30, seed=0)
    found = bf.compare(posterior, "arm", clusters="site", imputations=10, check=False)
    return {"rejected at 5%, %": 100 * (found.overall["p_value"].iloc[0] < 0.05)}


def staggered(folder: Path, rng: Generator) -> Row:
    case = cases.staggered(folder, rng)
    limits = bf.impute(case.seen, case.time, seed=0).interval()
    return {"coverage %": 100 * study.covered(case.values, limits)[case.hidden].mean()}


def antidepressant(folder: Path, rng: Generator) -> Row:
    """The real trial. A replication is another seed."""
    people = pd.read_csv(folder / "antidepressant_subjects.csv", index_col=0)[["arm", "baseline"]]
    posterior = bf.impute(pd.read_csv(folder / "antidepressant.csv"), covariates=people, seed=int(rng.integers(1000)))
    columns = people.loc[posterior.subjects].assign(arm=lambda own: own["arm"] == "placebo").to_numpy().T
    assumed = {"missing at random": posterior}
    for name in ("jump", "copy", "increments"):
        assumed[name] = posterior.assuming(reference={"arm": "placebo"}, strategy=name)
    return {name: coefficient(own.mean()[:, -1], *columns)[0] for name, own in assumed.items()}


CASES = {
    "patients differ in their response": varied_response,
    "arms differ in variability": variability,
    "a skewed exposure": skewed_exposure,
    "a marker in a Cox model": survival,
    "twelve sites are randomised": randomised_sites,
    "children seen for 3 of 13 years": staggered,
    "an antidepressant trial": antidepressant,
}

if __name__ == "__main__":
    study.run_cases("designs", __doc__, CASES, replications=20)
