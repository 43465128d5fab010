import gc
import os

import pytest
import torch
from hypothesis import settings

import torch_bamifun as bf

from support.helpers import shared_visits
from support.kernel_cases import BACKENDS, Backend

os.environ.setdefault("TRITON_INTERPRET", str(int(not torch.cuda.is_available())))
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the tests run side by side
os.environ["OMP_NUM_THREADS"] = "1"  # for NumPy too, in the workers and processes that start from here
if not torch._C._dispatch_has_kernel_for_dispatch_key("aten::_standard_gamma", "Meta"):  # before torch 2.13
    LIBRARY = torch.library.Library("aten", "IMPL", "Meta")
    LIBRARY.impl("_standard_gamma", lambda shape, generator=None: torch.empty_like(shape))


def pytest_collection_finish():
    """The imported libraries are millions of objects, which every full collection would search again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def blank_pictures(monkeypatch):
    """Pictures are composed but not painted, which is most of a small report's time. Other tests paint each kind."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture
def rough_bands(monkeypatch):
    """For tests that use the components, but do not judge their bands."""
    monkeypatch.setattr("torch_bamifun.posterior.components.DRAWS", 8)


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    return request.param


@pytest.fixture(scope="session")
def curves():
    return bf.simulate_regression(150, points=40, observed=10, strength=2, seed=1)


@pytest.fixture(scope="session")
def fitted(curves):
    return bf.impute(curves.data, curves.time, seed=0)


@pytest.fixture(scope="session")
def tensor():
    return shared_visits(40, seed=2)


@pytest.fixture(scope="session")
def fitted_tensor(tensor):
    return bf.impute(tensor.data, tensor.time, seed=0, rank=2, warmup=40, draws=40)


@pytest.fixture(scope="module", params=BACKENDS, ids=str)
def backend(request):
    return Backend(request.param[0], getattr(torch, f"float{request.param[1]}"))
