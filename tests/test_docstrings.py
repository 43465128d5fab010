"""Each public docstring names its arguments and has an example that runs."""

import doctest
import inspect
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bamifun as bf

MODULES = {"": bf, "baselines.": bf.baselines, "nn.": bf.nn, "plots.": bf.plots}
PUBLIC = {prefix + name: getattr(module, name) for prefix, module in MODULES.items() for name in module.__all__}
PUBLIC = {name: own for name, own in PUBLIC.items() if not name.endswith(("Error", "Warning", "Fit"))}
PUBLIC["sklearn.FunctionalImputer"] = bf.sklearn.FunctionalImputer
PUBLIC |= {f"Posterior.{name}": own for name, own in vars(bf.Posterior).items() if name[0] != "_" and callable(own)}


@pytest.fixture(scope="module")
def names():
    """Those that docs/reference.md says the examples assume."""
    study = bf.simulate_curves(40, points=12, observed=6, seed=0)
    posterior = bf.impute(study.data, study.time, seed=0)
    return {"bf": bf, "np": np, "pd": pd, "torch": torch, "study": study, "posterior": posterior}


@pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_and_the_arguments_are_named(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(vars(bf), "impute", partial(bf.impute, warmup=30, draws=10))
    text = inspect.getdoc(PUBLIC[name])
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0))
    assert result.attempted and not result.failed
    named = set(re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, ]+):", text, re.MULTILINE))))
    assert name == "Posterior" or set(inspect.signature(PUBLIC[name]).parameters) - {"self"} <= named
