"""What gpu.py runs in its workers: each family of model, and a whole job by stage."""

import functools
import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_bamifun as bf
from torch_bamifun.io.result_tables import appending
from torch_bamifun.kernels import dispatch
from torch_bamifun.kernels.gpu import checked
from torch_bamifun.models.driver import Driver
from torch_bamifun.nn.filling import PAIRED_DRAWS
from torch_bamifun.posterior.posterior import view_of

SUMMARISED = 2e6  # cells. Past that, the summaries and their file are timed on the first blocks, and scaled.


class Answer(NamedTuple):
    """At the imputed cells."""

    mean: np.ndarray
    deviation: np.ndarray
    ess: float
    backend: str


def _signal(*shape: int) -> np.ndarray:
    rng, time = np.random.default_rng(0), np.linspace(0, 1, shape[-1])
    scores, loadings = rng.normal(size=(shape[0], 1, 2, 1)), rng.normal(size=(np.prod(shape[1:-1], dtype=int), 2, 1))
    smooth = (scores * loadings * [np.ones_like(time), np.sin(5 * time)]).sum(2).reshape(shape)
    return 0.7 * smooth + time + 0.4 * rng.normal(size=shape)


def _with_gaps(values: np.ndarray, whole_visits: bool = False) -> np.ndarray:
    shape = (len(values), 1, values.shape[-1]) if whole_visits else values.shape
    return np.where(np.random.default_rng(1).random(shape) < 0.35, np.nan, values)


def _backend(posterior: Any) -> str:
    return view_of(posterior).model.backend


def _answer(posterior: Any, data: np.ndarray, fitted: Any = None) -> Answer:
    (lower, upper), gaps, fitted = posterior.interval(), np.isnan(data), fitted or posterior
    return Answer(posterior.mean()[gaps], (upper - lower)[gaps] / 3.92, fitted.diagnostics().ess, _backend(fitted))


def _fitted(data: np.ndarray, **settings: Any) -> Answer:
    return _answer(bf.impute(data, **settings), data)


def curves(size: int, **settings: Any) -> Answer:
    return _fitted(_with_gaps(_signal(size, 12)), **settings)


def tensor(size: int, **settings: Any) -> Answer:
    return _fitted(_with_gaps(_signal(size, 5, 8)), **settings)


def counts(size: int, **settings: Any) -> Answer:
    return _fitted(_with_gaps(np.random.default_rng(2).poisson(np.exp(_signal(size, 8) / 2))), **settings)


def composition(size: int, **settings: Any) -> Answer:
    weights = np.exp(_signal(size, 5, 6))
    reads = np.random.default_rng(2).poisson(300 * weights / weights.sum(1, keepdims=True))
    return _fitted(_with_gaps(reads, whole_visits=True), transform="composition", **settings)


def cycles(size: int, **settings: Any) -> Answer:
    values = _signal(1, 2, 4 * size)
    return _fitted(_with_gaps(values + np.sin(np.arange(4 * size) * np.pi / 12)), **settings)


def groups(size: int, **settings: Any) -> Answer:
    arm = np.arange(size) % 2
    people = pd.DataFrame({"arm": np.array(["placebo", "drug"])[arm]})
    return _fitted(_with_gaps(_signal(size, 8) * (1 + arm[:, None])), covariates=people, by="arm", **settings)


def predict(size: int, **settings: Any) -> Answer:
    old, new = np.split(_with_gaps(_signal(size + 20, 3, 8)), [size])
    fitted = bf.impute(old, **settings)
    return _answer(fitted.predict(new), new, fitted)


def imputer(size: int, **settings: Any) -> Answer:
    old, new = np.split(_with_gaps(_signal(size + 20, 3, 8)), [size])
    fitted, gaps = bf.impute(old, **settings), np.isnan(new)
    module = bf.nn.Imputer(fitted, std=True).to(settings["device"]).eval()
    mean, deviation = module(torch.tensor(new, dtype=torch.float32, device=settings["device"])).cpu().chunk(2, 1)
    ess = min(fitted.diagnostics().ess, PAIRED_DRAWS)
    return Answer(mean.numpy()[gaps], deviation.numpy()[gaps], ess, _backend(fitted))


FAMILIES = curves, tensor, counts, composition, cycles, groups, predict, imputer


def twice(family: Callable[..., Answer], size: int, sweeps: int, seed: int, device: str) -> tuple[Answer, bool]:
    """Its answer, and whether the seed gives that again to the last bit."""
    first, second = (family(size, seed=seed, warmup=sweeps, draws=sweeps, device=device) for _ in range(2))
    return first, all(map(np.array_equal, first, second))


class Launches(TorchDispatchMode):
    """Counts torch's operations other than views, and Triton's kernels."""

    count = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not (operation.is_view or "empty" in operation.__name__)
        return operation(*args, **(kwargs or {}))

    def of(self, work: Callable[[], object]) -> int:
        def counting(*arguments: Any) -> Any:
            self.count += (loop := real(*arguments)) not in checked.REFERENCES.values()
            return loop

        real = checked.loop_for
        with mock.patch.object(checked, "loop_for", counting), self:
            work()
        return self.count


class Stopwatch:
    """Seconds by stage. A stage within another is not counted in both."""

    def __init__(self, device: str) -> None:
        self.device, self.seconds = device, Counter[str]()

    def _now(self) -> float:
        if self.device != "cpu":
            torch.cuda.synchronize()
        return time.perf_counter() - self.seconds.total()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = self._now()
        yield
        self.seconds[name] += self._now() - start


def job(path: Path, warmup: int, draws: int, device: str) -> dict[str, Any]:
    """From the file to a file of means and intervals. "prepare" has all of the fit but its sweeps."""
    watch, found, advance = Stopwatch(device), dict[str, Any](), Driver.advance
    tensor(20, seed=0, warmup=2, draws=4, device=device)  # loads the kernels

    def timed_advance(driver: Driver, goal: int) -> Any:
        with watch.stage("warm-up"):
            advance(driver, 0)
        with watch.stage("sampling"):
            run = advance(driver, goal)
        with watch.stage("counting"):
            sweep = functools.partial(driver.sampler.sweep, run.state, run.plan, run.sweeps)
            found["launches a sweep"] = Launches().of(sweep) if device != "cpu" or is_torch else np.nan
        return run

    is_torch = not dispatch.compiled(torch.float32)
    with watch.stage("read"):
        table = bf.read(path)
    with watch.stage("prepare"), mock.patch.object(Driver, "advance", timed_advance):
        posterior = bf.impute(table, seed=0, warmup=warmup, draws=draws, device=device)
    blocks, cells = posterior.blocks(), 0
    with tempfile.TemporaryDirectory() as folder, appending(Path(folder, "imputed.csv")) as append:
        while cells < SUMMARISED:
            with watch.stage("summaries"):
                frames = [block.to_frame() for block in islice(blocks, 1)]
            if not frames:
                break
            with watch.stage("write"):
                append(frames[0])
            cells += len(frames[0])
    share = cells / np.prod(posterior.shape)
    seconds = {name: own / (share if name in ("summaries", "write") else 1) for name, own in watch.seconds.items()}
    del seconds["counting"]
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    card = torch.cuda.max_memory_allocated() / 1e9 if device != "cpu" else np.nan
    return {"back end": _backend(posterior), **seconds, **found, "host GB": host, "GPU GB": card, "share timed": share}
