"""Time, effective draws and memory, beside peers in the same run. Each task runs in a process of its own.

fits      whole fits at the paper's sizes, with mean and interval, beside TensorLy's masked CP and MEFISTO
scaling   one sweep as subjects, features and the grid grow tenfold
billion   10,000 x 200 x 500 from a long table: a sweep, where its time goes, and streaming
processes that sweep, shared by two processes
subjects  whole fits of 1,000 and of 10,000 curves
long      a fit of one series of 3,500 hours, and of 35,000
counts    a whole fit of 2,000 x 100 x 100 counts, for its peak memory
options   a sweep in float64, and on the torch back end
busy      a fit and a sweep, alone and beside another busy process
predict   1,000 new curves
published 2 x 1,000 sweeps of the published method
help      bamifun --help
"""

import argparse
import functools
import importlib.util
import io
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import scipy.signal
import study
import torch
import torch.distributed as dist
from study import Row

import torch_bamifun as bf
from torch_bamifun.fitting import running
from torch_bamifun.kernels import dispatch
from torch_bamifun.models.hierarchical.plan import Plan, Turn
from torch_bamifun.models.hierarchical.state import Sizes, State
from torch_bamifun.models.hierarchical.sweep import Sweep, steps
from torch_bamifun.models.hierarchical.warmup import states

SWEEP_SIZES = Sizes(basis=16, core=8, deviation=0, factor=4)
PEER_SECONDS = 600
BILLION = 10_000, 200, 500, 5
PLAN = Plan(SWEEP_SIZES)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def cp_visits(subjects: int, features: int, points: int, visits: int, rank: int = 8) -> tuple[np.ndarray, ...]:
    """Noisy values (subject, visit, feature) of a smooth CP tensor, and the visits' places on the grid."""
    rng = np.random.default_rng(0)
    places = np.sort(rng.permuted(np.tile(np.arange(points), (subjects, 1)), axis=1)[:, :visits], 1)
    waves = np.cos(np.pi * np.arange(10)[:, None] * np.linspace(0, 1, points)) / np.arange(1, 11)[:, None]
    functions = (rng.normal(size=(rank, 10)) @ waves).T[places] * rng.normal(size=(subjects, 1, rank))
    values = functions @ (rng.normal(size=(features, rank)) / np.sqrt(np.arange(1, rank + 1))).T
    return values + rng.normal(size=values.shape), places


def cp_table(subjects: int, features: int, points: int, visits: int) -> pd.DataFrame:
    values, places = cp_visits(subjects, features, points, visits)
    subject, _, feature = np.indices(values.shape, np.int32)
    columns = {"subject": subject, "feature": feature, "time": places.repeat(features), "value": values}
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def dataset(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Values, times, and the masks to train and to test on."""
    if name.endswith(".npz"):
        with np.load(name) as file:
            return file["values"], file["time"], file["train"], file["test"]
    if name == "52x152x118":
        values = cp_visits(52, 152, 118, 118, rank=38)[0].transpose(0, 2, 1)
        train = np.broadcast_to(np.random.default_rng(1).random((52, 1, 118)) < 0.09, values.shape)
        return values, np.arange(118.0), train, ~train
    count, points = map(int, name.split("x"))
    truth = bf.simulate_curves(count, points=points, observed=max(10, points // 20), seed=0)
    return truth.complete, truth.time, ~np.isnan(truth.data), np.isnan(truth.data)


def _tensorly(data: np.ndarray, grid: np.ndarray) -> np.ndarray:
    from tensorly.decomposition import parafac

    seen, centre = ~np.isnan(data), np.nanmean(data, (0, -1), keepdims=True)
    # A tolerance that is never met. At zero, TensorLy fills the gaps by a route that is several times as slow.
    settings = {"init": "random", "tol": 1e-300, "mask": seen * 1.0, "random_state": 0, "l2_reg": 1.0}
    found = parafac(np.where(seen, data - centre, 0), 16, 300, **settings)
    return found.to_tensor() + centre


def _mefisto(data: np.ndarray, grid: np.ndarray) -> np.ndarray:
    from mofapy2.run.entry_point import entry_point

    centre, model = np.nanmean(data, (0, -1), keepdims=True), entry_point()
    with redirect_stdout(io.StringIO()):
        model.set_data_options(center_groups=False)
        model.set_data_matrix([[own.T for own in data - centre]], ["gaussian"])
        model.set_model_options(factors=8)
        model.set_train_options(seed=0, iter=100)
        model.set_covariates([grid[:, None].astype(float)] * len(data))
        model.set_smooth_options(model_groups=False)
        model.build()
        model.run()
    nodes = model.model.nodes
    fit = nodes["Z"].getExpectation() @ nodes["W"].getExpectation()[0].T
    return fit.reshape(len(data), len(grid), -1).transpose(0, 2, 1) + centre


class Overdue(BaseException):
    """Stops a peer, past any handler of its own."""


def _stop(*_: Any) -> None:
    raise Overdue


def fit(device: str, name: str, peer: str | None = None) -> Row:
    values, grid, train, test = dataset(name)
    data, row = np.where(train, values, np.nan), {"data": Path(name).stem, "method": peer or "torch_bamifun"}

    def ours() -> tuple[bf.Posterior, np.ndarray, Any]:
        posterior = bf.impute(data, grid, seed=0, device=device, rank=38 if name == "52x152x118" else "auto")
        return posterior, posterior.mean(), posterior.interval()

    if peer:
        signal.signal(signal.SIGALRM, _stop)
        signal.alarm(PEER_SECONDS)
        try:
            mean, seconds = timed(lambda: {"TensorLy": _tensorly, "MEFISTO": _mefisto}[peer](data, grid))
        except Overdue:
            return row | {"method": f"{peer} (stopped unfinished)", "seconds": PEER_SECONDS}
        finally:
            signal.alarm(0)
    else:
        (posterior, mean, limits), seconds = timed(ours)
        checks = posterior.diagnostics()
        row |= {
            "coverage": study.covered(values, limits)[test].mean(),
            "converged": checks.converged,
            "ESS/s": checks.ess / seconds,
        }
    return row | {"seconds": seconds, "error": np.mean((values - mean)[test] ** 2) / values[test].var()}


class Captured(Exception):
    """Carries the sampler out of `impute`."""


def sampler_for(table: pd.DataFrame, device: str, **settings: Any) -> Any:
    def capture(sampler: Any, *_: Any) -> None:
        raise Captured(sampler)

    with mock.patch.object(running, "Driver", capture):
        try:
            bf.impute(table, seed=0, device=device, **settings)
        except Captured as found:
            return found.args[0].groups[0]


def fastest(work: Callable[[], Any], repeats: int) -> float:
    return min(timed(work)[1] for _ in range(repeats))


def time_sweep(sampler: Any) -> tuple[State, float]:
    """Two chains at fixed sizes, so that shapes can be compared."""
    with sampler.team.working(sampler.device, sampler.dtype):
        state = sampler.sweep(states.start(sampler.context, SWEEP_SIZES, 2), PLAN)
        return state, fastest(lambda: sampler.sweep(state, PLAN), 5)


@torch.inference_mode()
def sweep(device: str, *shape: int) -> Row:
    seconds = time_sweep(sampler_for(cp_table(*shape), device))[1]
    return {"subjects x features x times": " x ".join(map(str, shape[:3])), "seconds": seconds}


@torch.inference_mode()
def profile(device: str) -> Row:
    sampler = sampler_for(cp_table(*BILLION), device)
    state, seconds = time_sweep(sampler)
    with sampler.team.working(sampler.device, sampler.dtype):
        work, chosen = Sweep(sampler.context, PLAN, state, Turn(0)), steps(sampler.context, PLAN, Turn(0))
        spent = {step.__name__: timed(functools.partial(step, work))[1] for step in chosen}
    return {"seconds a sweep": seconds} | {f"{name} %": 100 * own / sum(spent.values()) for name, own in spent.items()}


@torch.inference_mode()
def half_of_sweep(device: str, rank: int, folder: str) -> Row:
    cuda = device.startswith("cuda")
    if cuda:
        torch.cuda.set_device(rank)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("nccl" if cuda else "gloo", Path(folder, "store").as_uri(), rank=rank, world_size=2)
    torch.set_num_threads(max(1, torch.get_num_threads() // 2))
    table = cp_table(BILLION[0] // 2, *BILLION[1:])
    table["subject"] = 2 * table["subject"] + rank
    sampler = sampler_for(table, "cuda" if cuda else device, execution=bf.Execution(distributed=True))
    state, seconds = time_sweep(sampler)
    sampler.team.bytes_reduced = 0
    sampler.sweep(state, PLAN)
    dist.destroy_process_group()
    return {"process": rank, "seconds a sweep": seconds, "MB all-reduced": sampler.team.bytes_reduced / 1e6}


@torch.inference_mode()
def options(device: str) -> Row:
    """Each figure is the time of a sweep with the option over the time without, on a tenth of the billion."""
    table = cp_table(BILLION[0] // 10, *BILLION[1:])
    sampler = sampler_for(table, device)
    seconds = time_sweep(sampler)[1]
    with mock.patch.object(dispatch, "compiled", lambda dtype: {}):
        row = {"torch back end": time_sweep(sampler)[1] / seconds}
    return row | {"float64": time_sweep(sampler_for(table, device, dtype=torch.float64))[1] / seconds}


def subjects(device: str) -> Row:
    """Whole fits, with mean and interval."""
    small, large = (fit(device, f"{count}x100")["seconds"] for count in (1000, 10_000))
    return {"seconds for 1,000 curves": small, "for 10,000": large, "ratio": large / small}


def long_series(device: str, hours: int) -> Row:
    """Seven features with a daily cycle. The sweeps are counted and no function is tried, so that the times compare."""
    rng = np.random.default_rng(0)
    wander = scipy.signal.lfilter([0.3], [1, -0.95], rng.normal(size=(9, hours)))
    shared = rng.normal(size=(7, 3)) @ [*wander[7:], np.sin(np.arange(hours) * np.pi / 12)]
    values = shared + wander[:7] / 2 + rng.normal(0, 0.1, shared.shape)
    seen = np.where(rng.random(values.shape) < 0.15, np.nan, values)[None]
    settings = {"seed": 0, "warmup": 30, "draws": 20, "transform": None, "device": device}
    return {"hours": hours, "seconds": timed(lambda: bf.impute(seen, **settings))[1]}


def counts(device: str) -> Row:
    table = cp_table(2000, 100, 100, 5)
    table["value"] = np.random.default_rng(0).poisson(np.exp(1 + table["value"] / table["value"].std()))
    posterior, seconds = timed(lambda: bf.impute(table, seed=0, device=device))
    checks = posterior.diagnostics()
    return {"values": len(table), "seconds": seconds, "draws": checks.draws, "converged": checks.converged}


def streaming(device: str) -> Row:
    """A run far too short to converge: it shows the memory of a whole call, and the pace of the results."""
    posterior, seconds = timed(lambda: bf.impute(cp_table(*BILLION), seed=0, device=device, rank=8, warmup=1, draws=4))
    block = next(posterior.blocks())
    spent = timed(lambda: (block.mean(), block.interval()))[1]
    return {
        "seconds for 5 sweeps and set-up": seconds,
        "cells/s of mean and interval, 8 draws": np.prod(block.shape) / spent,
    }


def busy(device: str) -> Row:
    """A small fit shares each kernel among its threads, and a large sweep shares its blocks."""

    def seconds() -> np.ndarray:
        return np.array([fit(device, "500x100")["seconds"], sweep(device, 2000, 200, 500, 5)["seconds"]])

    fit(device, "500x100")
    alone = seconds()
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            return dict(zip(("slowdown of a fit", "of a large sweep"), seconds() / alone, strict=True))
        finally:
            other.kill()


def predict(device: str) -> Row:
    old, new = bf.simulate_curves(300, seed=0), bf.simulate_curves(1000, seed=1)
    posterior = bf.impute(old.data, old.time, seed=0, device=device)
    return {"seconds to predict 1,000 curves, with the mean": timed(lambda: posterior.predict(new.data).mean())[1]}


def published(device: str) -> Row:
    truth = bf.simulate_curves(1000, seed=0)
    seconds = timed(lambda: bf.impute(truth.data, truth.time, method="published", rank=9, seed=0, device=device))[1]
    return {"seconds for 2 x 1,000 published sweeps": seconds}


def help_time(device: str) -> Row:
    command = [sys.executable, "-m", "torch_bamifun", "--help"]
    return {"seconds for --help": fastest(lambda: subprocess.run(command, capture_output=True), 3)}


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def _measure(task: Callable[..., Row], *arguments: Any) -> Row:
    warnings.simplefilter("ignore")
    dispatch.compiled(torch.float32)
    _, imports = bf.impute, _peak()  # imports and compiling are not timed
    row = task(*arguments)
    return row | {"peak GB": _peak()} | ({"GB above imports": _peak() - imports} if task is sweep else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", nargs="*", help="all by default")
    parser.add_argument(
        "--data",
        nargs="+",
        default=["500x100", "3880x720", "52x152x118"],
        help="or .npz files of values, time, train, test",
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        sys.exit("SKIPPED: there is no CUDA device.")

    def together(task: Callable[..., Row], *calls: tuple[Any, ...]) -> list[Row]:
        with ProcessPoolExecutor(len(calls), multiprocessing.get_context("spawn")) as pool:
            return [job.result() for job in [pool.submit(_measure, task, arguments.device, *call) for call in calls]]

    def run(task: Callable[..., Row], *given: Any) -> Row:
        return together(task, given)[0]

    def scaling() -> list[Row]:
        rows = [run(sweep, *shape, 10) for shape in [(800, 20, 100), (8000, 20, 100), (800, 200, 100), (800, 20, 1000)]]
        ratios = {"time ratio": "seconds", "memory ratio": "GB above imports"}
        return [row | {ratio: row[name] / rows[0][name] for ratio, name in ratios.items()} for row in rows]

    def processes() -> list[Row]:
        if arguments.device.startswith("cuda") and torch.cuda.device_count() < 2:
            return [{"SKIPPED": "there is no second CUDA device"}]
        with tempfile.TemporaryDirectory() as folder:
            return together(half_of_sweep, (0, folder), (1, folder))

    def fits() -> list[Row]:
        rows = []
        for name in arguments.data:
            peers = ["TensorLy"]
            if dataset(name)[0].ndim == 3 and importlib.util.find_spec("mofapy2"):
                peers.append("MEFISTO")
            own = [run(fit, name, peer) for peer in (None, *peers)]
            rows += [row | {"our time / theirs": own[0]["seconds"] / row["seconds"]} for row in own]
        return rows

    tasks = {"fits": fits, "scaling": scaling, "billion": lambda: [run(profile), run(streaming)]}
    tasks |= {"processes": processes, "long": lambda: [run(long_series, hours) for hours in (3500, 35_000)]}
    singles = {
        "subjects": subjects,
        "counts": counts,
        "options": options,
        "busy": busy,
        "predict": predict,
        "published": published,
        "help": help_time,
    }
    for name, task in singles.items():
        tasks[name] = lambda task=task: [run(task)]
    if unknown := set(arguments.tasks) - set(tasks):
        parser.error(f"unknown tasks {sorted(unknown)}; choose from {list(tasks)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.tasks or tasks:
        table = pd.DataFrame(tasks[name]()).map(
            lambda cell: f"{cell:.3g}" if isinstance(cell, float) else cell, na_action="ignore"
        )
        study.write_table(table, arguments.out / f"benchmark-{name}.md")


if __name__ == "__main__":
    main()
