"""Rerun the imputation experiments of Jiang, Xuan, Lock and Cui, with our default beside their methods.

    single       Section 5.1: curves
    prior        S6.2: IG(2, 1) on the smoothing variance
    growing      S6.3: finer grids
    multiway     Section 5.3 and S6.5: the low-rank and the two-level table
    floor        the error of the true signal in the low-rank table, which no method can beat
    convergence  S6.1 and S6.4: the PSRF of the single and multiway runs
    time         S6.6: their run times
    case-curves  Section 6.1, on the curves in --data
    case-tensor  Section 6.2, on the long table (subject, feature, time, value) in --data; given the benchmarks' folder
                 of data, on the infant gut

Error is the paper's: squared error over the sum of squares, on the hidden cells. The paper's methods and our default
are saved apart, so that `--side default` can renew ours alone.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import cases
import numpy as np
import pandas as pd
import study
from study import Row

import torch_bamifun as bf
from torch_bamifun.fitting.request import LENGTHS

SIDES = ("paper", "default")


class Contest:
    """Scores methods on the hidden cells of one data set."""

    def __init__(self, data: np.ndarray, complete: np.ndarray, grid: np.ndarray, run: Row) -> None:
        self.data, self.grid, self.seed, self.is_default = data, grid, run["seed"], run["side"] == "default"
        self.chains, self.sweeps = run["chains"], run["sweeps"]
        self.hidden = np.isnan(data) & ~np.isnan(complete)
        self.complete = complete
        self.rows: list[Row] = []

    def record(self, method: str, start: float, mean: np.ndarray, limits: Any = None, **extras: Any) -> None:
        error = np.sum((mean - self.complete)[self.hidden] ** 2) / np.sum(self.complete[self.hidden] ** 2)
        coverage = np.nan if limits is None else study.covered(self.complete, limits)[self.hidden].mean()
        if self.is_default == (method == "default"):
            self.rows.append(
                {"method": method, "error": error, "coverage": coverage, "seconds": time.time() - start, **extras}
            )

    def impute(self, label: str, **settings: Any) -> int | None:
        """Returns the rank, or None for a fit that diverged, which is counted in the tables."""
        start = time.time()
        if settings:  # the paper's lengths, and not a run until convergence
            lengths = (self.sweeps // 2,) * 2 if self.sweeps else LENGTHS[settings["method"]]
            settings |= {"chains": self.chains, "warmup": lengths[0], "draws": lengths[1]}
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                posterior = bf.impute(self.data, self.grid, seed=self.seed, progress=False, **settings)
        except bf.NumericalError:
            self.rows.append({"method": label, "diverged": 1})
            return None
        checks = posterior.diagnostics()
        extras = {"psrf": checks.psrf, "converged": checks.converged, "fitted rank": posterior.rank}
        extras["rerun"] = any(f"At rank {posterior.rank}:" in str(own.message) for own in caught)
        self.record(label, start, posterior.mean(), posterior.interval(), **extras)
        return posterior.rank

    def pace(self, variance_explained: float = 0.99) -> int:
        start = time.time()
        fit = bf.baselines.pace(self.data, self.grid, variance_explained=variance_explained)
        self.record("PACE", start, fit.curves, fit.interval(of="curve"))
        self.record("PACE with noise", start, fit.curves, fit.interval())
        return len(fit.eigenvalues)

    def samplers(self, rank: int | str | tuple[int, ...] = "auto") -> list[Row]:
        """BAMITA takes the rank that the published method used."""
        if self.is_default:
            self.impute("default")
        else:
            chosen = self.impute("published", method="published", rank=rank)
            self.impute("BAMITA", method="bamita", rank=chosen or (max(rank) if isinstance(rank, tuple) else rank))
        return self.rows


def _simulated(simulation: Any, run: Row) -> Contest:
    return Contest(simulation.data, simulation.complete, simulation.time, run)


def single(subjects: int, observed: int, **run: Any) -> list[Row]:
    contest = _simulated(bf.simulate_curves(subjects, observed=observed, seed=run["seed"]), run)
    contest.pace()
    return contest.samplers()


def prior(subjects: int, observed: int, **run: Any) -> list[Row]:
    contest = _simulated(bf.simulate_curves(subjects, observed=observed, seed=run["seed"]), run)
    for pair in () if contest.is_default else ((0.01, 0.01), (2, 1)):
        contest.impute(f"IG{pair}", method="published", priors=bf.PublishedPriors(smoothing=pair))
    return contest.rows


def growing(subjects: int, points: int, **run: Any) -> list[Row]:
    contest = _simulated(bf.simulate_curves(subjects, points=points, observed=(6, 14), seed=run["seed"]), run)
    return contest.samplers(contest.pace())


def multiway(design: str, subjects: int, observed: int, **run: Any) -> list[Row]:
    contest = _simulated(
        bf.simulate_tensor(subjects, observed=observed, low_rank=design == "low-rank", seed=run["seed"]), run
    )
    contest.record("MFPCA", time.time(), bf.baselines.mfpca(contest.data, contest.grid).curves)
    return contest.samplers((2, 3, 4) if design == "low-rank" else "auto")  # up to the true rank


def floor(subjects: int, observed: int, **run: Any) -> list[Row]:
    simulation = bf.simulate_tensor(subjects, observed=observed, low_rank=True, seed=run["seed"])
    contest = _simulated(simulation, run)
    contest.record("true signal", time.time(), simulation.signal, rerun=False)
    return contest.rows


def _from_file(path: str) -> tuple[np.ndarray, np.ndarray]:
    table = bf.read(path)
    means = table.groupby([name for name in ("subject", "feature", "time") if name in table])["value"].mean()
    values = np.full(means.index.levshape, np.nan)
    values[tuple(means.index.codes)] = means
    return values, means.index.levels[-1].to_numpy()


def case_curves(data: str, missing: float, **run: Any) -> list[Row]:
    values, grid = _from_file(data)
    step = -(-len(grid) // 720)  # the paper thins 1,440 minutes to 720
    values, grid = values[:, ::step], grid[::step]
    hidden = np.random.default_rng(run["seed"]).random(values.shape) < missing
    contest = Contest(np.where(hidden, np.nan, values), values, grid, run)
    return contest.samplers(contest.pace(0.95))


def case_tensor(data: str, rank: int, **run: Any) -> list[Row]:
    values, grid = cases.log_ratios(Path(data), "diabimmune", 10) if Path(data).is_dir() else _from_file(data)
    hidden = np.random.default_rng(run["seed"]).random(values.shape) < 0.3
    return Contest(np.where(hidden, np.nan, values), values, grid, run).samplers(rank)


def _cell(rows: pd.DataFrame, measure: str) -> str:
    if measure != "error":
        return study.median_text(rows[measure], 2)
    coverage, failed = study.mean_text(rows["coverage"]), int(rows["error"].isna().sum())
    rerun = int(rows["rerun"].eq(True).sum())
    return (
        study.median_text(rows["error"])
        + (f" ({coverage})" if coverage else "")
        + (f", {rerun} rerun" if rerun else "")
        + (f", {failed} diverged" if failed else "")
    )


def report(name: str, rows: pd.DataFrame, keys: list[str], measures: list[str], out: Path) -> None:
    """Median error (mean coverage), or the median of another measure, with Monte Carlo errors."""
    cells = rows.groupby([*keys, "method"]).apply(_cell, measures[0], include_groups=False)
    study.write_table(cells.unstack().reset_index(), out / f"{name}.md")
    study.write_figure(rows, keys[-1], keys[0], measures, out / f"{name}.png")


def run(experiment: str, arguments: argparse.Namespace, measures: list[str], prefix: str = "") -> None:
    sparse = [{"subjects": n, "observed": count} for n in arguments.subjects for count in arguments.observed]
    data = str(arguments.data)
    trial, scenarios = {
        "single": (single, sparse),
        "prior": (prior, sparse),
        "growing": (growing, [{"subjects": n, "points": k} for n in arguments.subjects for k in (50, 100, 200, 400)]),
        "multiway": (multiway, [{"design": design, **own} for design in ("low-rank", "two-level") for own in sparse]),
        "floor": (floor, sparse),
        "case-curves": (case_curves, [{"data": data, "missing": share} for share in (0.975, 0.95, 0.9)]),
        "case-tensor": (case_tensor, [{"data": data, "rank": rank} for rank in arguments.ranks]),
    }[experiment]
    length = {"chains": arguments.chains, "sweeps": arguments.sweeps}
    rows = pd.concat(
        study.replicate(f"{experiment}-{side}", trial, [own | length | {"side": side} for own in scenarios], arguments)
        for side in arguments.side
    )
    keys = list(scenarios[0])[-2:]
    if "data" in rows:
        rows["data"] = Path(data).name
    for name, part in rows.groupby("design") if "design" in rows else [(experiment, rows)]:
        report(f"{prefix}{name}", part, keys, measures, arguments.out)


def main() -> None:
    parser = study.options(__doc__, replications=20)
    parser.add_argument(
        "experiments",
        nargs="+",
        choices=[
            "single",
            "prior",
            "growing",
            "multiway",
            "floor",
            "convergence",
            "time",
            "case-curves",
            "case-tensor",
        ],
    )
    parser.add_argument("--subjects", type=int, nargs="+", default=[100, 300], help="the paper adds 500 and 1000")
    parser.add_argument("--observed", type=int, nargs="+", default=[20, 10, 5], help="points seen on a curve")
    parser.add_argument("--ranks", type=int, nargs="+", default=[10, 17, 24, 31, 38], help="for case-tensor")
    parser.add_argument("--chains", type=int, default=2, help="of the published method and BAMITA")
    parser.add_argument("--sweeps", type=int, default=0, help="of each of their chains; 0 takes the paper's numbers")
    parser.add_argument("--side", nargs="+", choices=SIDES, default=SIDES, help="whose methods to run")
    parser.add_argument("--data", type=Path, help="a file that torch_bamifun.read reads without options; see above")
    arguments = parser.parse_args()
    if arguments.data is None and any(name.startswith("case") for name in arguments.experiments):
        parser.error("a case study needs --data FILE")
    for experiment in arguments.experiments:
        if measure := {"convergence": "psrf", "time": "seconds"}.get(experiment):
            for source in ("single", "multiway"):
                run(source, arguments, [measure], f"{experiment}-")
        else:
            run(experiment, arguments, ["error", "coverage"])


if __name__ == "__main__":
    main()
