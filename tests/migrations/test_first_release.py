"""What the first release promised: its names, arguments and flags, and the files that it saved. This test stays."""

import importlib
import inspect

import numpy as np
import pytest
import torch

import torch_bamifun as bf
from torch_bamifun.cli.main import build_parser

from fixtures.make_first_release import FOLDER, SHORT, answers, cases
from support.saved import assert_goes_on, assert_same_answers

RECORDED = np.load(FOLDER / "answers.npz")
READING = "metadata subject time value feature features ignore since_first missing dates decimal encoding sheet"
SIGNATURES = {  # the positional arguments, then the keywords
    "impute": "data time * seed rank method covariates transform noise chains warmup draws device dtype progress basis "
    "priors execution",
    "validate": "data time * hide share level seed",
    "read": f"path * {READING}",
    "load": "path device *",
    "pool": "estimates variances complete_df *",
    "analyse": "posterior analysis imputations complete_df *",
    "sofr": "posterior outcome covariates family * time feature imputations basis_size bootstrap seed",
    "Basis": "* size period",
    "CLR": "* pseudocount min_prevalence min_depth",
    "Execution": "* checkpoint checkpoint_seconds distributed",
    "Priors": "* variance level",
    "PublishedPriors": "* score_variance loading_variance noise smoothing smoothing_variance",
    "Posterior.mean": "self of *",
    "Posterior.interval": "self level of * simultaneous",
    "Posterior.imputations": "self count of *",
    "Posterior.compositions": "self count *",
    "Posterior.components": "self count level *",
    "Posterior.predict": "self new_data time * covariates",
    "Posterior.extend": "self draws * progress",
    "Posterior.save": "self path * subjects",
    "Posterior.to_frame": "self level *",
    "Posterior.to_xarray": "self level *",
    "plots.curves": "posterior subjects features * level draws",
    "plots.missingness": "data time *",
    "plots.components": "found top *",
    "plots.coefficient": "regression level *",
    "plots.validation": "result *",
    "nn.ImputationDataset": "posterior labels * seed dtype",
    "nn.Imputer": "posterior draws *",
    "sklearn.FunctionalImputer": "time * sample_posterior seed options",
}
NAMES = (
    "InputError NumericalError ConvergenceWarning DataWarning simulate_curves simulate_regression simulate_tensor "
    "baselines.pace baselines.mfpca Posterior.blocks Posterior.to_arviz Posterior.diagnostics Posterior.subjects "
    "Posterior.features Posterior.time Posterior.shape Posterior.rank Posterior.cross_validation"
)
READING_FLAGS = (
    "--metadata m --subject s --time t --value v --feature f --features a b --ignore c --since-first --missing x "
    "--dates dmy --decimal comma --encoding e --sheet s --covariates c --covariate-columns a b"
)
MODEL_FLAGS = (
    "--method bamita --transform clr --noise student --period 2 --rank 2 --pseudocount 1 --min-prevalence 0.2 "
    "--min-depth 5 --seed 1 --chains 3 --warmup 5 --draws 5 --device cpu"
)
OUTPUT_FLAGS = "--out o --overwrite --times 1 2 --until-last-visit --imputations 3 --level 0.9"


def find(name):
    found = bf
    for part in name.split("."):
        found = getattr(found, part)
    return found


def test_its_names_modules_and_arguments():
    assert all(find(name) for name in NAMES.split())
    assert all(importlib.import_module(f"torch_bamifun.{name}") for name in ("baselines", "nn", "plots", "sklearn"))
    for name, wanted in SIGNATURES.items():
        signature, (positional, keywords) = inspect.signature(find(name)), map(str.split, wanted.split("*"))
        assert list(signature.parameters)[: len(positional)] == positional, name
        assert set(keywords) <= set(signature.parameters), name
        signature.bind(*positional, **dict.fromkeys(keywords))


@pytest.mark.parametrize(
    "command",
    [
        f"impute f {READING_FLAGS} {MODEL_FLAGS} {OUTPUT_FLAGS} --validate blocks --checkpoint c",
        f"predict m f {READING_FLAGS} {OUTPUT_FLAGS} --device cpu",
        f"validate f {READING_FLAGS} {MODEL_FLAGS} --hide cells --share 0.1 --level 0.9",
        "pool f --complete-df 9 --decimal point --level 0.9",
        "demo --out f --overwrite",
    ],
)
def test_its_flags(command):
    assert build_parser().parse_args(command.split()).command == command.split()[0]


@pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
@pytest.mark.parametrize("name", cases())
def test_its_models_give_their_own_answers_also_when_saved_again(name, tmp_path):
    old = bf.load(FOLDER / f"{name}.bamifun")
    old.save(tmp_path / "again")
    for posterior in (old, bf.load(tmp_path / "again")):
        found = answers(posterior, *cases()[name])
        wanted = {key: RECORDED[f"{name}.{key}"] for key in found}
        summaries = ([own["mean"], *own["interval"]] for own in (found, wanted))
        assert_same_answers(*summaries, found["draws"], wanted["draws"])
        for key in {"curve", "curve_interval", "predicted", "shares"} & set(found):
            errors = abs(found[key] - wanted[key]) / abs(wanted[key] - np.median(wanted[key])).mean()
            assert np.median(errors) < 0.15, key  # a skewed cell's own Monte Carlo error can be far larger


def test_its_state_dicts_load():
    data = cases()["curves"][0]
    module = bf.nn.Imputer(bf.impute(10 - 5 * data, **SHORT | cases()["curves"][1])).eval()
    module.load_state_dict({key[6:]: torch.tensor(RECORDED[key]) for key in RECORDED if key.startswith("state.")})
    found, wanted = module(torch.tensor(data)).numpy(), RECORDED["imputer"]
    assert np.std(found - wanted) < 0.15 * wanted.std()  # the Monte Carlo error of either


@pytest.mark.parametrize("name", ["curves", "tensor", "published"])
def test_its_checkpoints_go_on(name, tmp_path):
    data, settings = cases()[name]
    assert_goes_on(FOLDER / f"{name}.checkpoint", tmp_path, data, SHORT | settings)
