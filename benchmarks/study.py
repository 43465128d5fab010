"""What the long studies share: options, resumable replications, scores, tables and figures."""

import argparse
import json
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

Row = dict[str, Any]
Trial = Callable[..., list[Row]]


def options(description: str | None, replications: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--out", type=Path, default=Path("results"), help="a rerun resumes from this folder")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes, each with one thread")
    return parser


def _work(trial: Trial, task: Row) -> Row:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # convergence is recorded in the rows
    return {"task": task, "rows": trial(**task)}


def replicate(name: str, trial: Trial, scenarios: Sequence[Row], arguments: argparse.Namespace) -> pd.DataFrame:
    """trial(**scenario, seed=n) for each scenario and replication. Finished ones are read back, not run again."""
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / f"{name}.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []  # a line cut off by a kill has no end
    if path.exists():
        os.truncate(path, sum(len(line) + 1 for line in lines))
    done = {str(record["task"]): record for record in map(json.loads, lines)}
    tasks = [{**scenario, "seed": seed} for seed in range(arguments.replications) for scenario in scenarios]
    if left := [task for task in tasks if str(task) not in done]:
        os.environ["OMP_NUM_THREADS"] = "1"
        with multiprocessing.get_context("spawn").Pool(arguments.jobs) as pool, path.open("a", newline="") as file:
            for record in tqdm(pool.imap_unordered(partial(_work, trial), left), name, len(left), disable=None):
                print(json.dumps(record, default=lambda value: value.tolist()), file=file, flush=True)
                done[str(record["task"])] = record
            pool.close()
            pool.join()
    return pd.DataFrame([{**task, **row} for task in tasks for row in done[str(task)]["rows"]])


def covered(truth: np.ndarray, limits: Iterable[np.ndarray]) -> np.ndarray:
    lower, upper = limits
    return (lower <= truth) & (truth <= upper)


def _with_error(values: pd.Series, estimate: float, error: float, digits: int) -> str:
    """One replication says nothing about its own error."""
    if values.count() > 1:
        return f"{estimate:.{digits}f} ± {error:.{digits}f}"
    return f"{estimate:.{digits}f}" if values.count() else ""


def mean_text(values: pd.Series) -> str:
    """The mean in percent, with its Monte Carlo standard error."""
    return _with_error(values, 100 * values.mean(), 100 * values.sem(), 1)


def median_text(values: pd.Series, digits: int = 3) -> str:
    """The median, with its bootstrap standard error."""
    if not values.count():
        return ""
    resampled = np.random.default_rng(0).choice(values.dropna(), (1000, values.count()))
    return _with_error(values, values.median(), np.median(resampled, 1).std(), digits)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """As Markdown, to the file and to the screen."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.fillna("").to_numpy().tolist()]
    text = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
    path.write_text(text, encoding="utf-8")
    print(f"{path}\n{text}")


def write_figure(rows: pd.DataFrame, x: str, panels: str, measures: Sequence[str], path: Path) -> None:
    """A row of panels for each measure, and a line for each method: mean coverage, and the median of the rest."""
    groups = list(rows.groupby(panels))
    figure = Figure((1.5 + 3.4 * len(groups), 0.5 + 2.8 * len(measures)), layout="constrained")
    grid = figure.subplots(len(measures), len(groups), sharex=True, sharey="row", squeeze=False)
    for line, measure in zip(grid, measures, strict=True):
        for axes, (value, part) in zip(line, groups, strict=True):
            for method, own in part.groupby("method"):
                axes.plot(
                    own.groupby(x)[measure].agg("mean" if measure == "coverage" else "median"), "o-", label=method
                )
            if measure == "coverage":
                axes.axhline(0.95, color="grey", linestyle=":")
            axes.set(title=f"{panels} {value}", xlabel=x, ylabel=measure, xticks=part[x].unique())
            axes.set_yscale("log" if measure in ("error", "seconds") else "linear")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=120)


def _case(
    cases: Mapping[str, Callable[..., Row]], once: Container[str], folder: str, name: str, seed: int
) -> list[Row]:
    if seed and name in once:
        return []
    start = time.perf_counter()
    row = cases[name](Path(folder), np.random.default_rng(seed))
    return [row | {"seconds": time.perf_counter() - start}]


def run_cases(
    name: str,
    description: str | None,
    cases: Mapping[str, Callable[..., Row]],
    replications: int,
    once: Container[str] = (),
) -> None:
    """A whole script, for cases that each turn the data's folder and random numbers into one row of a table.

    Those in `once` use no random numbers, and so are not replicated.
    """
    parser = options(description, replications)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases), metavar="NAME")
    arguments = parser.parse_args()
    scenarios = [{"folder": str(arguments.data), "name": case} for case in arguments.cases]
    rows, table = replicate(name, partial(_case, cases, once), scenarios, arguments), []
    for case, own in rows.drop(columns=["folder", "seed"]).groupby("name", sort=False):
        for measure, values in own.drop(columns="name").dropna(axis=1, how="all").astype(float).items():
            error = f" ± {values.sem():.2g}" if len(values) > 1 else ""
            table.append({"case": case, "measure": measure, "value": f"{values.mean():.4g}{error}"})
    write_table(pd.DataFrame(table), arguments.out / f"{name}.md")
