"""`bamifun doctor`: versions, and on each device a check of the kernels and a short timed fit."""

import importlib.metadata
import platform
import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from optree import tree_map

from .. import __version__, kernels
from ..data.simulate import simulate_tensor
from ..errors import NumericalError
from ..fitting.imputation import impute
from ..kernels.gpu import checked
from ..kernels.operands import Law, Panel
from ..numerics.calls import thread_count
from ..posterior.posterior import view_of

LIBRARIES = ("torch", "numba", "triton", "numpy", "scipy", "pandas", "tensorly")
TOLERANCE = 1e-3  # of a kernel's results, over their largest
ERROR_RATIO = 1.25  # by which two short fits with other random numbers can differ


def _version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _kernel_error(device: torch.device) -> float:
    """Of the passes along a curve in float32 on the device, against the reference in float64 on the CPU."""
    rng = np.random.default_rng(0)

    def uniform(*shape: int) -> torch.Tensor:
        return torch.from_numpy(rng.uniform(0.1, 0.9, shape))

    cells = 2, 3, 21, 37
    mask, gap, values = (uniform(*cells[1:]) < 0.7).double(), uniform(1, *cells[2:]) / 10, uniform(*cells)
    gap[:, 0] = torch.inf
    panel = Panel(mask, gap, None, uniform(4, *cells[2:]))
    law = Law._make([*uniform(4, 2, 3), uniform(2, 3, 3), 1 + uniform(2), uniform(2, 1, 37), mask * uniform(*cells)])
    covariance, errors = kernels.reference.curves.build_covariance(panel, law), []
    calls: dict[Any, tuple[Any, ...]] = {
        kernels.split_noise: (law, covariance, values, uniform(*cells)),
        kernels.profile_likelihood: (panel, law, covariance, values),
        kernels.correlation_likelihood: (panel, law._replace(share=law.share / 2), covariance, values),
        kernels.draw_latent: (covariance, values, values, torch.stack([values - 1, values + 2]), uniform(*cells)),
    }
    for kernel, arguments in calls.items():
        found = kernel(*tree_map(lambda own: own.to(device, torch.float32), arguments))
        pairs = zip(found, kernel.__wrapped__(*arguments), strict=True)
        errors += [float((own.cpu() - wanted).abs().max() / wanted.abs().max()) for own, wanted in pairs]
    return float(np.max(errors))


def _short_fit(device: torch.device) -> tuple[str, float, float]:
    """The back end, the seconds and the error on hidden values."""
    truth = simulate_tensor(60, seed=0)
    hidden = np.isnan(truth.data)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it is too short to converge
        impute(truth.data, truth.time, seed=0, warmup=2, draws=4, device=device)  # so that compiling is not timed
        start = time.perf_counter()
        posterior = impute(truth.data, truth.time, seed=0, warmup=60, draws=20, device=device)
        mean, _ = posterior.mean(), posterior.interval()
    error = np.mean((mean - truth.complete)[hidden] ** 2) / truth.complete[hidden].var()
    return view_of(posterior).model.backend, time.perf_counter() - start, float(error)


def run(arguments: Namespace) -> None:
    print(f"torch_bamifun {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {_version(name)}" for name in LIBRARIES))
    devices = {torch.device("cpu"): f"{thread_count()} threads"}
    devices |= {torch.device("cuda", n): torch.cuda.get_device_name(n) for n in range(torch.cuda.device_count())}
    failed, errors = [], []
    for device, name in devices.items():
        difference = _kernel_error(device)
        print(
            f"{device} ({name}): kernels differ from the reference by {difference:.1e} (at most {TOLERANCE:g})",
            flush=True,
        )
        if device.type == "cuda" and checked.is_wanted():
            for loop in checked.REFERENCES:
                print(f"  Triton {loop}: {checked.fault(loop, device, torch.float32) or 'agrees with torch'}")
        backend, seconds, error = _short_fit(device)
        errors.append(error)
        print(
            f"  back end {backend}; a short fit took {seconds:.1f} s, with a relative error of {error:.3f}", flush=True
        )
        if not (difference <= TOLERANCE and error <= ERROR_RATIO * errors[0]):
            failed.append(str(device))
    if failed:
        raise NumericalError(
            f"The checks failed on {', '.join(failed)}. Set TORCH_BAMIFUN_BACKEND=torch, or use another device."
        )
    print("All checks passed. There is no CUDA device." if len(devices) == 1 else "All checks passed.")
