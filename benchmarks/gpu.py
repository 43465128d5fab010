"""All that must be learned from a GPU, in one run of at most eight minutes that needs no data.

Each family of model runs on the CPU and on CUDA. The two must agree within Monte Carlo error, and each must repeat
itself from a seed. Then whole jobs are timed by stage. With no GPU, the torch back end on the CPU stands in for CUDA:
that tries the code that a GPU would run, but says nothing of its speed. The exit status is 1 if anything failed.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import gpu_cases
import numpy as np
import pandas as pd
import study
import torch
from gpu_cases import Answer
from study import Row
from timing import BILLION, cp_visits

from torch_bamifun.numerics.devices import GPU_VALUES

FAMILY_SHARE = 0.45  # of the time, by which the families must have ended
MEANS, WIDTHS = 2.0, 0.15  # the most that means may differ, in Monte Carlo standard errors; and widths, as a share
FIT = ["prepare", "warm-up", "sampling"]
STAGES = ["read", *FIT, "summaries", "write"]


class Scale(NamedTuple):
    subjects: int  # of a family, which has as many sweeps of warm-up as draws
    sweeps: int
    jobs: tuple[tuple[int, int, int, int], ...]  # subjects, features, times and each subject's visits
    job_sweeps: tuple[int, int]  # the same on each device, and too few to converge
    seconds: float  # in all


FULL = Scale(100, 100, ((200, 20, 50, 10), (2000, 50, 100, 10), BILLION), (50, 25), 470)
QUICK = Scale(40, 30, ((30, 4, 10, 5),), (4, 4), 3600)  # a check, which a slow machine must pass too


def _set_up(backend: str) -> None:
    warnings.simplefilter("ignore")
    warnings.simplefilter("default", RuntimeWarning)  # which says why kernels are missing
    if backend:
        os.environ["TORCH_BAMIFUN_BACKEND"] = backend


class Worker:
    """A process for one device. An error on a GPU can spoil all that follows, so the next task then gets a new one."""

    def __init__(self, name: str, device: str, backend: str = "") -> None:
        self.name, self.device, self.backend, self.pool = name, device, backend, None

    def run(self, deadline: float, task: Callable[..., Any], *arguments: Any) -> Any:
        """Its result, or the text of its failure."""
        if (left := deadline - time.monotonic()) <= 0:
            return f"{self.name}: no time was left"
        if self.pool is None:
            self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _set_up, (self.backend,))
        try:
            return self.pool.submit(task, *arguments, self.device).result(left)
        except Exception as error:
            print(error.__cause__ or "", file=sys.stderr)
            for process in list(self.pool._processes.values()):
                process.kill()
            self.stop()
            return f"{self.name}: {type(error).__name__} {error}".splitlines()[0][:150]

    def stop(self) -> None:
        if self.pool is not None:
            self.pool.shutdown()
        self.pool = None


def agreement(first: Answer, second: Answer) -> tuple[float, float]:
    """The root mean square difference of the means, in Monte Carlo standard errors; and the ratio of the widths."""
    deviation = np.hypot(first.deviation, second.deviation) / 2**0.5
    errors = (first.mean - second.mean) / np.maximum(deviation, deviation.mean() / 10)
    size = np.sqrt(np.mean(errors**2) / (1 / first.ess + 1 / second.ess))
    return float(size), float(second.deviation.mean() / first.deviation.mean())


def check_family(family: Callable[..., Answer], workers: list[Worker], scale: Scale, deadline: float) -> Row:
    found = [
        own.run(deadline, gpu_cases.twice, family, scale.subjects, scale.sweeps, n) for n, own in enumerate(workers)
    ]
    row: Row = {"family": family.__name__}
    if not (faults := [own for own in found if isinstance(own, str)]):
        means, widths = agreement(found[0][0], found[1][0])
        row |= {"back ends": " and ".join(own[0].backend for own in found), "means": means, "widths": widths}
        faults += [f"{own.name} does not repeat" for own, (_, same) in zip(workers, found, strict=True) if not same]
        faults += [] if means < MEANS and abs(widths - 1) < WIDTHS else ["they disagree"]
    print(row | {"faults": faults}, file=sys.stderr, flush=True)
    return row | {"result": "; ".join(faults) or "ok"}


def write_visits(path: Path, shape: tuple[int, int, int, int]) -> None:
    values, places = cp_visits(*shape)
    keys = pd.DataFrame({"subject": np.arange(shape[0]).repeat(shape[3]), "time": places.ravel()})
    keys.join(pd.DataFrame(values.reshape(-1, shape[1]).round(4)).add_prefix("feature ")).to_csv(path, index=False)


def time_job(shape: tuple[int, int, int, int], workers: list[Worker], scale: Scale, deadline: float) -> list[Row]:
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as folder:
        write_visits(path := Path(folder, "visits.csv"), shape)
        for worker in reversed(workers):  # if time runs short, the GPU's figures matter more
            worker.stop()  # so that the peak memory is this job's
            found = worker.run(deadline, gpu_cases.job, path, *scale.job_sweeps)
            row = {"cells": np.prod(shape[:3]), "values": shape[0] * shape[1] * shape[3], "device": worker.name}
            rows.insert(0, row | ({"result": found} if isinstance(found, str) else found | {"result": "ok"}))
    cpu, other = rows
    if cpu["result"] == other["result"] == "ok":
        if cpu["back end"] != "numba":
            cpu["result"] = "no ratio, since the compiled kernels did not load"
        else:
            for name, stages in (("fit", FIT), ("job", STAGES)):
                other[f"speed-up of the {name}"] = sum(map(cpu.get, stages)) / sum(map(other.get, stages))
    return rows


def threshold(values: np.ndarray, speed_ups: np.ndarray) -> str:
    """Where the fit's speed-up passes one for good, on logarithmic scales."""
    if speed_ups[-1] <= 1:
        return f"at no size up to {values[-1]:,} values"
    if not len(slower := np.flatnonzero(speed_ups <= 1)):
        return f"from {values[0]:,} values or fewer"
    pair = slice(slower[-1], slower[-1] + 2)
    return f"from about {np.exp(np.interp(0, np.log(speed_ups[pair]), np.log(values[pair]))):,.0f} values"


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(lambda cell: "" if pd.isna(cell) else f"{cell:.3g}" if isinstance(cell, float) else cell)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments, start, has_gpu = parser.parse_args(), time.monotonic(), torch.cuda.is_available()
    scale = QUICK if arguments.quick else FULL
    workers = [Worker("CPU", "cpu"), Worker("CUDA", "cuda") if has_gpu else Worker("CPU, torch", "cpu", "torch")]
    card = torch.cuda.get_device_name() if has_gpu else "no GPU"
    print(f"{card}, {torch.get_num_threads()} CPU threads, torch {torch.__version__}", flush=True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    try:
        rows = [check_family(own, workers, scale, start + FAMILY_SHARE * scale.seconds) for own in gpu_cases.FAMILIES]
        study.write_table(_shown(families := pd.DataFrame(rows)), arguments.out / "gpu-families.md")
        end = start + scale.seconds
        jobs = pd.DataFrame([row for shape in scale.jobs for row in time_job(shape, workers, scale, end)])
    finally:
        for worker in workers:
            worker.stop()
    study.write_table(_shown(jobs), arguments.out / "gpu-jobs.md")
    print("Stages are in seconds, with {} sweeps of warm-up and {} draws.".format(*scale.job_sweeps))
    print('Summaries and writing are scaled up from the share of the cells in "share timed".')
    if has_gpu and (ratio := "speed-up of the fit") in jobs:
        timed = jobs.dropna(subset=ratio)
        found = threshold(timed["values"].to_numpy(), timed[ratio].to_numpy())
        print(f'device="auto" should take this GPU {found}. It does so from {GPU_VALUES:,}.')
    return int(any(own != "ok" for own in (*families["result"], *jobs["result"])))


if __name__ == "__main__":
    sys.exit(main())
