"""Sensor series: windows and long stretches of a transformer's loads, metro flows, and a week of activity.

The masks follow TSI-Bench for the windows and transdim for the metro flows, whose published errors the manual quotes.
"""

import math
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import study
from cases import Generator
from study import Row

import torch_bamifun as bf

DAY, WINDOW, BLOCK, WEEKS = 24, 48, 6, 672


def scores(answers: bf.Posterior, truth: np.ndarray, hidden: np.ndarray, squared: bool = False) -> Row:
    errors = ((answers.mean() if squared else answers.median()) - truth)[hidden]
    return {
        **({"RMSE": np.sqrt(np.mean(errors**2))} if squared else {"MAE": np.mean(abs(errors))}),
        "coverage": study.covered(truth, answers.interval())[hidden].mean(),
        "converged": answers.diagnostics().converged,
    }


def transformer(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """(feature, hour) of the first 14 months and of the last 3,500 hours, in the former's standard deviations."""
    table = pd.read_csv(folder / "etth1.csv.gz", index_col=0)
    early = table[table.index < "2017-09"]
    table = (table - early.mean()) / early.std(ddof=0)
    return table.loc[early.index].to_numpy().T, table[table.index >= "2018-02"].to_numpy().T


def gaps(shape: tuple[int, ...], in_blocks: bool, rng: Generator) -> np.ndarray:
    if not in_blocks:
        return rng.random(shape) < 0.1
    (count, features, hours), hidden = shape, np.zeros(shape, bool)
    for _ in range(math.ceil(count * (features - BLOCK + 1) * 0.01 * hours * features)):
        window, feature, hour = rng.integers([count, features - BLOCK + 1, hours - BLOCK + 1])
        hidden[window, feature : feature + BLOCK, hour : hour + BLOCK] = True
    return hidden


def windows(in_blocks: bool, folder: Path, rng: Generator) -> Row:
    """Later windows are new subjects."""
    whole = (own[:, : own.shape[1] // WINDOW * WINDOW] for own in transformer(folder))
    early, late = (own.reshape(len(own), -1, WINDOW).swapaxes(0, 1) for own in whole)
    posterior = bf.impute(np.where(gaps(early.shape, in_blocks, rng), np.nan, early), seed=0)
    hidden = gaps(late.shape, in_blocks, rng)
    return scores(posterior.predict(np.where(hidden, np.nan, late)), late, hidden)


def one_series(folder: Path, rng: Generator) -> Row:
    truth = transformer(folder)[1][None]
    hours = truth.shape[-1]
    hidden = np.repeat(rng.random((*truth.shape[:2], hours // DAY + 2)) < 0.15, DAY, -1)[..., rng.integers(DAY) :]
    hidden = hidden[..., :hours]
    return scores(bf.impute(np.where(hidden, np.nan, truth), seed=0), truth, hidden)


def next_day(folder: Path, _: Generator) -> Row:
    series, rows = transformer(folder)[1][None], []
    for end in range(WEEKS, series.shape[-1] - 100, 20 * DAY):
        truth, posterior = series[..., end : end + DAY], bf.impute(series[..., end - WEEKS : end], seed=0)
        row = scores(posterior.predict(time=WEEKS + np.arange(DAY)), truth, np.isfinite(truth))
        rows.append(row | {"MAE of repeating the last day": abs(series[..., end - DAY : end] - truth).mean()})
    return pd.DataFrame(rows).mean().to_dict()


def metro(pattern: str, folder: Path, _: Generator) -> Row:
    """The days are the subjects, and the stations the features."""
    flows, uniform = cases.long(folder, "hangzhou_metro")[0], np.random.RandomState(1000).rand
    stations, days, slots = flows.shape
    if pattern == "cells":
        chance = uniform(stations, slots, days).swapaxes(1, 2)
    elif pattern == "days":
        chance = uniform(stations, days, 1)
    else:
        chance = np.repeat(uniform(days * slots // BLOCK), BLOCK).reshape(1, days, slots)
    truth, hidden = np.where(flows > 0, flows, np.nan).swapaxes(0, 1), ((chance < 0.3) & (flows > 0)).swapaxes(0, 1)
    posterior = bf.impute(np.where(hidden, np.nan, truth), seed=0)
    by_day = np.square(posterior.mean() - truth).sum((1, 2), where=hidden)
    return scores(posterior, truth, hidden, squared=True) | {"the worst day's share": by_day.max() / by_day.sum()}


def week(days_as_features: bool, folder: Path, rng: Generator) -> Row:
    """Beside the real gaps, three hours go from a third of the days."""
    values, minutes = cases.wide(folder, "nhanes0304_week")
    days = values.reshape(len(values), 7, -1)
    since = np.arange(days.shape[-1]) - rng.integers(540, 1080, (len(days), 7, 1)) // 10
    hidden = (since >= 0) & (since < 18) & (rng.random((len(days), 7, 1)) < 1 / 3)
    hidden &= ~(hidden & np.isnan(days)).any(-1, keepdims=True)
    seen = np.where(hidden, np.nan, days)
    if days_as_features:
        posterior = bf.impute(seen, minutes[: days.shape[-1]], seed=0)
    else:
        posterior = bf.impute(seen.reshape(values.shape), minutes, basis=bf.Basis(period=1440), seed=0)
    every = np.concatenate([days[None], posterior.imputations(150).reshape(-1, *days.shape)])
    totals = np.where(hidden, every, 0).sum(-1)[:, hidden.any(-1)]
    limits = np.quantile(totals[1:], [0.025, 0.975], 0, method="weibull")
    return {
        "error": np.square(posterior.mean().reshape(days.shape) - days)[hidden].mean() / days[hidden].var(),
        "coverage of totals": study.covered(totals[0], limits).mean(),
        "converged": posterior.diagnostics().converged,
    }


CASES = {
    "windows, single hours": partial(windows, False),
    "windows, blocks": partial(windows, True),
    "one series": one_series,
    "the next day": next_day,
    "metro, cells": partial(metro, "cells"),
    "metro, blackouts": partial(metro, "blackouts"),
    "metro, whole days": partial(metro, "days"),
    "a week of activity": partial(week, False),
    "a week of activity, days as features": partial(week, True),
}

if __name__ == "__main__":
    study.run_cases(
        "series",
        __doc__,
        CASES,
        replications=1,
        once=[name for name in CASES if name.startswith(("metro", "the next"))],
    )
