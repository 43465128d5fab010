"""Do statistics of completed curves and samples come out right?

Real values are hidden and imputed 100 times. Bias is that of a statistic's mean, as a share of the true one.
Coverage is the share of subjects, or samples, whose true statistic lies in the central 95% of its imputations, with
ties broken at random.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import scipy.special
import study
from cases import Case, Generator
from study import Row

import torch_bamifun as bf

DRAWS = 100
Statistics = dict[str, Callable[[np.ndarray], np.ndarray]]


def judge(truth: np.ndarray, drawn: np.ndarray, statistics: Statistics, rng: Generator) -> Row:
    row = {}
    for name, statistic in statistics.items():
        true, own = statistic(truth), statistic(drawn)
        tied = np.isclose(own, true, rtol=1e-9, atol=0)
        rank = np.sum((own < true) & ~tied, 0) + rng.random(len(true)) * (1 + tied.sum(0))
        row[f"{name}: bias %"] = 100 * (own.mean() / true.mean() - 1)
        row[f"{name}: coverage %"] = 100 * np.mean(abs(rank / (DRAWS + 1) - 0.5) < 0.475)
    return row


def curves(case: Case, statistics: Statistics, rng: Generator) -> Row:
    return judge(case.values, bf.impute(case.seen, case.time, seed=0).imputations(DRAWS), statistics, rng)


def taken_off(values: np.ndarray, time: np.ndarray, rng: Generator) -> Case:
    """Three gaps of 24 times."""
    since = np.arange(len(time)) - rng.integers(len(time) - 23, size=(len(values), 3, 1))
    return Case(values, time, np.any((since >= 0) & (since < 24), 1))


def activity(is_sparse: bool, folder: Path, rng: Generator) -> Row:
    values, time = cases.wide(folder, "nhanes1114_counts", 5)
    values = values[np.isfinite(values).all(1)]
    case, rest = (
        cases.keep((values, time), 15, rng) if is_sparse else taken_off(values, time, rng),
        np.quantile(values, 0.25),
    )
    return curves(case, {"total": lambda x: x.sum(-1), "time at rest": lambda x: np.mean(x <= rest, -1)}, rng)


def flags(folder: Path, rng: Generator) -> Row:
    values, time = cases.wide(folder, "nhanes1114_active", 5)
    return curves(taken_off(values[:200], time, rng), {"switches": lambda x: abs(np.diff(x)).sum(-1)}, rng)


def eggs(folder: Path, rng: Generator) -> Row:
    case = cases.keep(cases.long(folder, "medfly25"), 8, rng)
    return curves(case, {"days with none": lambda x: np.sum(x == 0, -1)}, rng)


def gut(name: str, days: int, folder: Path, rng: Generator) -> Row:
    """A fifth of the samples are hidden."""
    samples = pd.read_csv(folder / f"{name}_samples.csv")[["subject", "time"]]
    counts = pd.read_csv(folder / f"{name}_counts.csv.gz", index_col=0).set_axis(samples.index)
    counts, samples = counts.loc[:, (counts > 0).mean() > 0.15], samples.assign(time=samples["time"] // days * days)
    kept = ~samples.duplicated() & (counts.sum(axis=1) > 500)
    counts, samples, hidden = counts[kept], samples[kept], rng.random(kept.sum()) < 0.2
    hidden &= samples["subject"].isin(samples["subject"][~hidden]).to_numpy()
    table = samples.join(counts)[~hidden].melt(["subject", "time"], var_name="feature")
    posterior = bf.impute(table, np.unique(samples["time"]), transform="composition", seed=0)
    subject = posterior.subjects.get_indexer(samples["subject"][hidden])
    drawn = posterior.imputations(DRAWS)[:, subject, :, posterior.time.searchsorted(samples["time"][hidden])]
    truth = counts.loc[hidden, posterior.features].to_numpy(float)
    statistics = {"Shannon": lambda x: scipy.special.entr(x).sum(-1), "richness": lambda x: np.sum(x > 0, -1)}
    return judge(truth / truth.sum(1, keepdims=True), drawn.swapaxes(0, 1), statistics, rng)


CASES = {
    "activity counts, 15 a day": partial(activity, True),
    "activity counts, long gaps": partial(activity, False),
    "activity flags, long gaps": flags,
    "medfly eggs": eggs,
    "infant gut genera": partial(gut, "diabimmune", 10),
    "infant gut OTUs": partial(gut, "ecam_otus", 10),
    "adult gut species": partial(gut, "farmm", 1),
}

if __name__ == "__main__":
    study.run_cases("completed", __doc__, CASES, replications=3)
