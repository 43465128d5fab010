"""Data with some values hidden. README.md in this folder gives each file's source and layout."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Generator = np.random.Generator
Table = tuple[np.ndarray, np.ndarray]  # values (subject, [feature,] time), and times


class Case(NamedTuple):
    values: np.ndarray
    time: np.ndarray
    hidden: np.ndarray
    options: dict[str, Any] | None = None  # further arguments of impute

    @property
    def seen(self) -> np.ndarray:
        return np.where(self.hidden, np.nan, self.values)


def as_array(table: pd.DataFrame) -> Table:
    cells = table.groupby([name for name in ("subject", "feature", "time") if name in table])["value"].mean()
    values = np.full(cells.index.levshape, np.nan)
    values[tuple(cells.index.codes)] = cells.to_numpy()
    return values, cells.index.levels[-1].to_numpy(float)


def long(folder: Path, name: str) -> Table:
    return as_array(pd.read_csv(folder / f"{name}.csv.gz"))


def wide(folder: Path, name: str, step: int = 1) -> Table:
    table = pd.read_csv(folder / f"{name}.csv.gz", index_col=0).iloc[:, ::step]
    return table.to_numpy(float), table.columns.to_numpy(float)


def log_ratios(folder: Path, name: str, days: int) -> Table:
    counts, samples = pd.read_csv(folder / f"{name}_counts.csv.gz", index_col=0), folder / f"{name}_samples.csv"
    logs = np.log(counts.loc[:, (counts > 0).mean() > 0.1].to_numpy(float) + 0.5)
    table = pd.DataFrame(logs - logs.mean(1, keepdims=True)).join(pd.read_csv(samples)[["subject", "time"]])
    return as_array(table.assign(time=table["time"] // days * days).melt(["subject", "time"], var_name="feature"))


def intensive_care(folder: Path, patients: int) -> Table:
    values, time = as_array(pd.read_csv(folder / "icu.csv.gz").melt(["subject", "time"], var_name="feature").dropna())
    return values[:patients], time


def keep(table: Table, count: int, rng: Generator) -> Case:
    """That many times of each curve."""
    return Case(*table, np.isfinite(table[0]) & (rng.random(table[0].shape).argsort(-1).argsort(-1) >= count))


def hide_cells(table: Table, share: float, rng: Generator) -> Case:
    return Case(*table, np.isfinite(table[0]) & (rng.random(table[0].shape) < share))


def hide_visits(table: Table, share: float, rng: Generator) -> Case:
    return Case(*table, np.isfinite(table[0]) & (rng.random((len(table[0]), 1, len(table[1]))) < share))


def fourier() -> tuple[np.ndarray, np.ndarray]:
    time = np.arange(1, 101) / 100
    functions = [0 * time + 1] + [2**0.5 * f(2 * np.pi * h * time) for h in range(1, 7) for f in (np.sin, np.cos)]
    return time, np.array(functions[:12])


def waves(subjects: int, count: int, _: Path, rng: Generator) -> Case:
    """The paper's curves: twelve Fourier components and noise."""
    (time, functions), sizes = fourier(), np.repeat([2, 1, 0.5, 0.1], 3) ** 0.5
    values = rng.normal(size=(subjects, 12)) * sizes @ functions + rng.normal(size=(subjects, 100))
    return keep((values, time), count, rng)


def active_share(folder: Path, rng: Generator) -> Case:
    """Of each ten minutes."""
    flags, time = wide(folder, "nhanes1114_active")
    return keep((flags.reshape(len(flags), -1, 10).mean(-1), time[::10]), 14, rng)


def log_cd4(folder: Path, rng: Generator) -> Case:
    values, time = long(folder, "cd4")
    return hide_cells((np.log(values), time), 0.2, rng)


def tensor(is_multilevel: bool, count: int, _: Path, rng: Generator) -> Case:
    """The paper's two tensors, of 100 subjects and four features."""
    time, functions = fourier()
    sizes = np.array([2, 1, 0.5, 0.1]) ** 0.5
    if is_multilevel:
        shared = rng.normal(size=(100, 2)) * sizes[:2] @ functions[:2]
        signal = shared[:, None] + rng.normal(size=(100, 4, 4)) * sizes @ functions[4:8]
    else:
        scores, loadings = rng.normal(size=(100, 4)) * sizes, rng.normal(size=(4, 4)) * sizes
        signal = np.einsum("ir,jr,rt->ijt", scores, loadings, functions[:4])
    return keep((signal + rng.normal(size=signal.shape), time), count, rng)


def staggered(_: Path, rng: Generator) -> Case:
    """Heights of children, each seen for three of thirteen years."""
    age, start = np.arange(13), rng.integers(0, 11, (60, 1))
    values = 115 + 6 * age - 0.1 * age**2 + rng.normal(size=(60, 2)) @ [5 + 0 * age, 0.4 * age]
    return Case(values + rng.normal(size=values.shape) / 2, age + 6.0, (age < start) | (age >= start + 3))


def lines(_: Path, rng: Generator) -> Case:
    time = np.linspace(-0.5, 0.5, 10)
    values = rng.normal(size=(30, 2)) @ [0.8 + 0 * time, time] + 0.05 * rng.normal(size=(30, 10))
    return hide_cells((values, time), 0.4, rng)


def trial(visits: int, covariates: int, _: Path, rng: Generator) -> Case:
    """An effect at one visit alone, dropout, and baseline covariates that do not matter."""
    arm, time = np.arange(80) % 2, np.arange(visits)
    values = rng.normal(size=(80, 1)) + 0.5 * rng.normal(size=(80, visits)) + 1.5 * np.outer(arm, time == visits - 2)
    table = np.c_[arm, rng.normal(size=(80, covariates))]
    return Case(values, time, time > rng.integers(0, 2 * visits, (80, 1)), {"covariates": table})


def heaped(folder: Path, rng: Generator) -> Case:
    """Taken as normal, so that the zeros are ties."""
    return keep(long(folder, "medfly25"), 5, rng)._replace(options={"transform": None})


Maker = Callable[[Path, Generator], Case]
ACCURACY: dict[str, Maker] = {
    "simulated, 100 curves of 5 values": partial(waves, 100, 5),
    "simulated, 100 curves of 20": partial(waves, 100, 20),
    "simulated, 500 curves of 10": partial(waves, 500, 10),
    "activity counts, 18 a day": lambda folder, rng: keep(wide(folder, "nhanes1114_counts", 2), 18, rng),
    "activity counts, 72 a day": lambda folder, rng: keep(wide(folder, "nhanes1114_counts", 2), 72, rng),
    "share of time active": active_share,
    "log CD4 counts": log_cd4,
    "child length": lambda folder, rng: hide_cells(long(folder, "content_zlen"), 0.3, rng),
    "medfly eggs": lambda folder, rng: keep(long(folder, "medfly25"), 5, rng),
    "simulated, low-rank tensor": partial(tensor, False, 5),
    "simulated, multilevel tensor": partial(tensor, True, 10),
    "infant gut, cells": lambda folder, rng: hide_cells(log_ratios(folder, "diabimmune", 10), 0.3, rng),
    "infant gut, visits": lambda folder, rng: hide_visits(log_ratios(folder, "diabimmune", 10), 0.2, rng),
    "adult gut, cells": lambda folder, rng: hide_cells(log_ratios(folder, "farmm", 1), 0.3, rng),
    "adult gut, visits": lambda folder, rng: hide_visits(log_ratios(folder, "farmm", 1), 0.2, rng),
    "child growth, visits": lambda folder, rng: hide_visits(long(folder, "content"), 0.3, rng),
    "metro flows, 11 a day": lambda folder, rng: keep(long(folder, "hangzhou_metro"), 11, rng),
}
# Those on which further rules act.
FURTHER: dict[str, Maker] = {
    "simulated, staggered heights": staggered,
    "simulated, lines": lines,
    "simulated trial, 5 visits": partial(trial, 5, 0),
    "simulated trial, 24 visits": partial(trial, 24, 0),
    "simulated trial, 30 covariates": partial(trial, 5, 30),
    "activity flags": lambda folder, rng: keep(wide(folder, "nhanes1114_active", 10), 14, rng),
    "CD4 counts": lambda folder, rng: hide_cells(long(folder, "cd4"), 0.2, rng),
    "medfly eggs, as normal": heaped,
}
CASES = ACCURACY | FURTHER
