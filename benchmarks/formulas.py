"""The level and coverage of `regress`, `sofr` and `permanova`, when the imputation was made without their variables.

Usage: python benchmarks/formulas.py [DESIGN ...] [--replications N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import scipy.special

import torch_bamifun as bf


def covered(found, truths):
    rows = found.to_frame().set_index("term")
    return {f"{term} covered": rows["lower"][term] <= own <= rows["upper"][term] for term, own in truths.items()}


def trial(rng):
    """90 subjects in three arms, with slopes of their own, and dropout after high values."""
    people, time = pd.DataFrame({"arm": np.tile(list("abc"), 30), "age": rng.normal(size=90)}), np.arange(4)
    slopes = rng.normal(0, 0.3, 90) - 0.5 * (people["arm"] == "b")
    values = (
        np.outer(slopes, time)
        + (0.6 * people["age"] + rng.normal(size=90)).to_numpy()[:, None]
        + rng.normal(0, 0.7, (90, 4))
    )
    leaves = rng.random(values.shape) < 0.35 * scipy.special.expit(values)
    posterior = bf.impute(np.where(leaves.cumsum(1) > leaves, np.nan, values), seed=0)
    found = bf.regress(posterior, "value ~ arm * time + age", people)
    rejects = found.tests.set_index("term")["p_value"]["arm"] < 0.05
    return covered(found, {"arm[T.b]:time": -0.5, "arm[T.c]:time": 0, "age": 0.6}) | {
        "true joint null rejected": rejects
    }


def curves(rng):
    """150 smooth curves, seen with noise at 8 of 20 times."""
    time = np.linspace(0, 1, 20)
    smooth = rng.normal(size=(150, 3)) @ np.stack([1 + 0 * time, np.cos(np.pi * time), 0.6 * np.sin(2 * np.pi * time)])
    values = smooth + rng.normal(0, 0.5, smooth.shape)
    outcome = np.trapezoid(values * 2 * time, time) + rng.normal(0, 0.8, 150)
    posterior = bf.impute(np.where(rng.random(values.shape) < 0.6, np.nan, values), time, seed=0)
    lower, upper = bf.sofr(posterior, outcome).integral.interval()
    return {"integral covered": bool(lower <= 1 <= upper)}


def community(rng):
    """24 subjects, 15 taxa and 4 visits. Nothing differs on average, but each subject responds in its own way, and one
    group has a fifth of the reads."""
    people, after = pd.DataFrame({"group": np.arange(24) % 2}), np.arange(4) // 2
    logs = rng.normal(0, 0.7, (24, 1, 15)) + rng.normal(0, 0.5, (24, 2, 15))[:, after] + rng.normal(0, 0.5, (24, 4, 15))
    depths = np.where(people[["group"]], 600, 3000) * rng.uniform(0.7, 1.4, (24, 4))
    counts = rng.multinomial(depths.astype(int), scipy.special.softmax(logs - np.arange(15) / 2, -1)).swapaxes(1, 2)
    seen = np.where(rng.random((24, 1, 4)) < 0.25, np.nan, counts)
    posterior, found = bf.impute(seen, transform="composition", covariates=people, seed=0, draws=100), {}
    for distance in ("braycurtis", "jaccard", "aitchison"):
        table = bf.permanova(
            posterior, "group * I(time > 1)", distance=distance, imputations=10, permutations=199
        ).table
        found |= {f"permanova rejects {own.term}, {distance}": own.p_value <= 0.05 for own in table.itertuples()}
    table = bf.regress(
        posterior, "value ~ group * I(time > 1)", statistic="abundance", imputations=10, check=False
    ).tests
    return found | {f"abundance rejects {term}": np.mean(own < 0.05) for term, own in table.groupby("term")["p_value"]}


DESIGNS = {own.__name__: own for own in (trial, curves, community)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replications", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.designs:
        table = pd.DataFrame([DESIGNS[name](np.random.default_rng(n)) for n in range(arguments.replications)]).astype(
            float
        )
        print(name, (100 * table.agg(["mean", "sem"]).T).round(1).to_string(), sep="\n", flush=True)
