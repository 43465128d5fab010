"""Coverage where it is hardest: joint draws, long gaps, dropout, outliers, new subjects and groups of real cells.

The simulated checks are replicated. With --data, one held-out check of real data takes their place, by groups and for
joint draws.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import study
from cases import ACCURACY
from study import Row

import torch_bamifun as bf
from torch_bamifun.posterior.posterior import view_of

DRAWS = 400


def _error(truth: np.ndarray, estimate: np.ndarray, hidden: np.ndarray) -> float:
    return np.mean((truth - estimate)[hidden] ** 2) / truth[hidden].var()


def _joint(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return study.covered(truth, np.quantile(draws, [0.025, 0.975], 0, method="weibull"))


def _cells(data: np.ndarray, complete: np.ndarray, grid: np.ndarray, where: np.ndarray, seed: int) -> float:
    return study.covered(complete, bf.impute(data, grid, seed=seed).interval())[where].mean()


def curves(seed: int) -> dict[str, float]:
    truth = bf.simulate_curves(300, seed=seed)
    rng, hidden, new = np.random.default_rng(seed), np.isnan(truth.data), slice(200, None)
    whole = bf.impute(truth.data, truth.time, seed=seed)
    mean = whole.mean()
    predicted = bf.impute(truth.data[:200], truth.time, seed=seed).predict(truth.data[new])
    spoiled = (
        truth.data + (rng.random(hidden.shape) < 0.02) * rng.choice([-10, 10], hidden.shape) * truth.complete.std()
    )
    robust = bf.impute(spoiled, truth.time, seed=seed, noise="student").mean()
    errors = [_error(truth.complete[new], own, hidden[new]) for own in (predicted.mean(), mean[new])]
    return {
        "area under a curve: coverage": _joint(whole.imputations(DRAWS).sum(2), truth.complete.sum(1)).mean(),
        "whole curve in its band": study.covered(truth.complete, whole.interval(simultaneous=True)).all(1).mean(),
        "new subjects: coverage": study.covered(truth.complete[new], predicted.interval())[hidden[new]].mean(),
        "new subjects: error, % of a refit's": errors[0] / errors[1],
        "2% outliers, Student noise: error, % of clean data's": _error(truth.complete, robust, hidden)
        / _error(truth.complete, mean, hidden),
    }


def gaps(seed: int) -> dict[str, float]:
    truth = bf.simulate_curves(200, observed=20, seed=seed)
    start = np.random.default_rng(seed).uniform(0, 0.6, (200, 1))
    gap = (truth.time > start) & (truth.time <= start + 0.4)
    high = np.nan_to_num(truth.data) > 1.5 * truth.complete.std()  # a subject leaves once it is seen this high
    gone = np.cumsum(high, 1) - high > 0
    masks = {"in a gap of 40% of the range: coverage": gap, "after dropout on a high value: coverage": gone}
    return {
        name: _cells(np.where(mask, np.nan, truth.data), truth.complete, truth.time, mask, seed)
        for name, mask in masks.items()
    }


def tensors(seed: int) -> dict[str, float]:
    truth, rng = bf.simulate_tensor(100, features=6, points=30, seed=seed), np.random.default_rng(seed)
    complete = truth.complete + rng.normal(size=(100, 1, 30)) * np.linspace(1.2, 0.2, 6)[:, None]  # shared by a visit
    hidden = rng.random((100, 30)) < 0.7
    draws = bf.impute(np.where(hidden[:, None], np.nan, complete), truth.time, seed=seed).imputations(DRAWS)
    return {
        f"{name} of two features at a hidden visit: coverage": _joint(
            draws[:, :, 0] + sign * draws[:, :, 1], complete[:, 0] + sign * complete[:, 1]
        )[hidden].mean()
        for name, sign in (("sum", 1), ("difference", -1))
    }


def trial(kind: str, seed: int) -> list[Row]:
    found = {"curves": curves, "gaps": gaps, "tensors": tensors}[kind](seed)
    return [{"check": check, "value": value} for check, value in found.items()]


def split(arguments: argparse.Namespace) -> tuple[np.ndarray, ...]:
    """Times, values (subject, [feature,] time), and the masks of those to fit and to test."""
    if arguments.case:
        case = ACCURACY[arguments.case](arguments.data, np.random.default_rng(0))
        return case.time, case.values, ~case.hidden, case.hidden
    with np.load(arguments.data) as file:
        return tuple(file[name] for name in ("time", "values", "train", "test"))


def real(grid: np.ndarray, *arrays: np.ndarray) -> pd.DataFrame:
    values, train, test = (own.reshape(len(own), -1, len(grid)) for own in arrays)
    posterior = bf.impute(np.where(train, values, np.nan), grid, seed=0)
    inside = study.covered(values, posterior.interval())
    found = {"all hidden cells": inside[test].mean()}
    periods = np.array_split(np.argsort(grid), 6)
    groups = {"sixth of the times": [inside[..., own][test[..., own]].mean() for own in periods]}
    if values.shape[1] > 1:
        groups["feature"] = (inside & test).sum((0, 2)) / test.sum((0, 2))
    for name, shares in groups.items():
        found |= {
            f"by {name}: {label}": np.quantile(shares, q)
            for label, q in (("least", 0), ("10th percentile", 0.1), ("median", 0.5), ("greatest", 1))
        }
    joint: dict[str, list[np.ndarray]] = {
        "area over a curve's hidden cells": [],
        "sum of two features": [],
        "difference of two features": [],
    }
    partner = np.random.default_rng(0).permutation(values.shape[1])
    for subject in range(len(values)):
        if not (columns := test[subject].any(0)).any():
            continue
        draws = view_of(posterior).part(np.array([subject]), grid[columns]).imputations(DRAWS)[:, 0]
        truth, mask = np.nan_to_num(values[subject][:, columns]), test[subject][:, columns]
        pairs = mask & mask[partner] & (partner != np.arange(len(partner)))[:, None]
        joint["area over a curve's hidden cells"].append(
            _joint((draws * mask).sum(2), (truth * mask).sum(1))[mask.any(1)]
        )
        for name, sign in (("sum", 1), ("difference", -1)):
            joint[f"{name} of two features"].append(
                _joint(draws + sign * draws[:, partner], truth + sign * truth[partner])[pairs]
            )
    found |= {name: held.mean() for name, parts in joint.items() if len(held := np.concatenate(parts))}
    return pd.DataFrame({"check": list(found), "coverage %": np.round(100 * np.array(list(found.values())), 1)})


def main() -> None:
    parser = study.options(__doc__, replications=10)
    parser.add_argument("--data", type=Path, help="an .npz of values, time, and the masks train and test")
    parser.add_argument("--case", choices=ACCURACY, metavar="NAME", help="of accuracy.py; --data is then its folder")
    arguments = parser.parse_args()
    if arguments.case and not arguments.data:
        parser.error("--case needs --data FOLDER")
    if arguments.data:
        arguments.out.mkdir(parents=True, exist_ok=True)
        study.write_table(
            real(*split(arguments)), arguments.out / f"calibration-{arguments.case or arguments.data.stem}.md"
        )
        return
    rows = study.replicate("calibration", trial, [{"kind": kind} for kind in ("curves", "gaps", "tensors")], arguments)
    table = rows.groupby("check", sort=False)["value"].agg(study.mean_text).rename("%").reset_index()
    study.write_table(table, arguments.out / "calibration.md")


if __name__ == "__main__":
    main()
