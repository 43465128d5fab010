"""Tensors with two feature modes: what the modes gain over folding them into one, and over TensorLy's masked CP.

Error is the root mean squared error of the hidden cells, over their standard deviation. TensorLy's is its best over
three ranks, judged on those cells, and its time is that of the best rank alone.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import study
import tensorly
from study import Row
from tensorly.decomposition import parafac

import torch_bamifun as bf

RANKS = (2, 4, 8)


def simulated(missing: float, beside: float, folder: Path, rng: np.random.Generator) -> Row:
    """Three components over 30 subjects, 10 x 12 features and 12 times. `beside` is the share of each feature's
    loadings that is no product of the modes."""
    hours = np.linspace(0, 1, 12)
    products = np.einsum("jr,kr->jkr", rng.normal(size=(10, 3)), rng.normal(size=(12, 3)))
    loadings = np.sqrt(1 - beside) * products + np.sqrt(beside) * rng.normal(size=products.shape)
    functions = np.c_[0.5 + hours, np.sin(2 * np.pi * hours), np.cos(3 * np.pi * hours)]
    whole = np.einsum("ir,jkr,tr->ijkt", rng.normal(size=(30, 3)) + 0.5, loadings, functions)
    whole += rng.normal(0, 0.3, whole.shape)
    return score(whole, rng.random(whole.shape) < missing)


def taxi(folder: Path, rng: np.random.Generator) -> Row:
    """Trips between 12 zones in the hours of 21 days, with 95% hidden."""
    trips = np.load(folder / "nyc_taxi.npz")["trips"].astype(float).reshape(30, 30, -1, 24)
    whole = np.moveaxis(trips[:12, :12, :21], 2, 0)
    return score(whole, rng.random(whole.shape) < 0.95)


def score(whole: np.ndarray, hidden: np.ndarray) -> Row:
    seen, row = np.where(hidden, np.nan, whole), Row()

    def error(filled: np.ndarray) -> float:
        return float(np.sqrt(np.mean((filled.reshape(whole.shape) - whole)[hidden] ** 2)) / whole[hidden].std())

    for name, data in (("modes", seen), ("folded", seen.reshape(len(seen), -1, seen.shape[-1]))):
        start = time.perf_counter()
        fit = bf.impute(data, seed=0, progress=False)
        row[f"{name}: error"], limits = error(fit.mean()), [end.reshape(whole.shape) for end in fit.interval()]
        row[f"{name}: seconds"] = time.perf_counter() - start
        row[f"{name}: coverage"] = study.covered(whole, limits)[hidden].mean()
        row[f"{name}: converged"] = fit.diagnostics().converged
    peers = []
    for rank in RANKS:
        start, filled = time.perf_counter(), np.where(hidden, np.nanmean(seen), seen)
        found = parafac(filled, rank, n_iter_max=1000, mask=~hidden, init="random", random_state=0)
        peers.append((error(tensorly.cp_to_tensor(found)), time.perf_counter() - start))
    row["TensorLy: error"], row["TensorLy: seconds"] = min(peers)
    return row


CASES: dict[str, Callable[..., Row]] = {
    "products, 90% missing": partial(simulated, 0.9, 0.0),
    "products, 95% missing": partial(simulated, 0.95, 0.0),
    "no products, 90% missing": partial(simulated, 0.9, 1.0),
    "taxi": taxi,
}

if __name__ == "__main__":
    study.run_cases("modes", __doc__, CASES, replications=3)
