"""The public interface on a pretended GPU, the memory that a real one would need, and the notebook."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from optree import tree_leaves

import torch_bamifun as bf
from torch_bamifun.cli.main import main
from torch_bamifun.fitting import methods
from torch_bamifun.kernels.reference import pieces
from torch_bamifun.models.hierarchical.plan import Plan
from torch_bamifun.models.hierarchical.warmup import states
from torch_bamifun.numerics import machine
from torch_bamifun.posterior.posterior import view_of

from support import reference
from support.helpers import gappy, quick
from support.memory import sweep_memory
from support.pretend import PretendCard

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning", "ignore::FutureWarning")
PEOPLE = pd.DataFrame({"arm": list("ab") * 6, "age": [np.nan, *range(11)]})
COUNTS = np.where(np.isnan(gappy(12, 1, 4, share=0.2)), np.nan, np.exp(1 + gappy(12, 3, 4, share=0)).round())
CASES = {
    "curves": (gappy(12, 5).clip(-0.5), {"censored": -1 * (gappy(12, 5) < -0.5), "covariates": PEOPLE}),
    "tensor": (gappy(12, 3, 4), {"noise": "student", "covariates": PEOPLE, "rank": 1}),
    "composition": (COUNTS, {"transform": "composition", "rank": 1}),
    "published": (gappy(12, 3, 4, share=0.1), {"method": "published", "rank": 1}),
}


@pytest.fixture
def card(monkeypatch, rough_bands):
    with PretendCard(monkeypatch):
        yield


def test_the_pretended_card_has_a_real_one_s_rules(card):
    there = torch.ones(2).to("cuda")
    assert (there + 1).is_cuda and not there.cpu().is_cuda
    for fault in (there.numpy, lambda: there + torch.ones(2), lambda: torch.ones(2)[there.long()]):
        with pytest.raises((RuntimeError, TypeError)):
            fault()


@pytest.mark.parametrize("case", CASES)
def test_every_call_works_on_the_card(case, card, tmp_path):
    data, options = CASES[case]
    options = options | {"device": "cuda", "warmup": 2, "execution": bf.Execution(checkpoint=tmp_path / "run")}
    quick(data, draws=4, **options)
    posterior = quick(data, draws=5, **options).extend(1)
    assert all(own.is_cuda for own in tree_leaves(posterior._view.fit.draws))
    posterior.save(tmp_path / "model")
    found = [bf.load(tmp_path / "model", "cuda").mean(), posterior.median("curve"), *posterior.interval()]
    found += [*posterior.interval(simultaneous=True), posterior.imputations(2), posterior.components(1).functions]
    found += [
        bf.compare(posterior, PEOPLE["arm"], imputations=4, check="method" not in options).overall["estimate"],
        posterior.to_frame()["mean"],
    ]
    found += [bf.nn.ImputationDataset(posterior)[0][0], posterior.to_arviz().posterior["standardised_cell"]]
    if "method" not in options:
        batch = torch.tensor(data[:2], dtype=torch.float32).to("cuda")
        found += [posterior.predict(data[:2]).mean(), posterior.predict(time=[1.5]).mean()]
        found += [bf.nn.Imputer(posterior, 2).train(mode)(batch).cpu() for mode in (True, False)]
    if case == "curves":
        found += [
            posterior.assuming(delta=1, reference={"arm": "a"}).mean(),
            bf.sofr(posterior, np.arange(12.0)).estimate,
        ]
    assert all(np.isfinite(np.asarray(own)).all() for own in found)


def test_so_do_warm_up_and_the_command_line(card, tmp_path, blank_pictures):
    np.save(tmp_path / "data.npy", gappy(10, 3, 4, share=0.2))
    flags = ["--device", "cuda", "--warmup", "25", "--draws", "4", "--imputations", "2", "--out", str(tmp_path / "out")]
    assert main(["impute", str(tmp_path / "data.npy"), *flags]) == 0


@pytest.mark.parametrize(("features", "visits", "subjects"), [(200, 5, 1000), (1, 8, 10_000), (12, 8, 1000)])
def test_a_sweep_at_the_largest_sizes_takes_under_three_quarters_of_the_card(features, visits, subjects):
    peak, blocks = sweep_memory(subjects, features, visits, card=8e8)  # a tenth of 8 GB, with a tenth of the data
    assert 1e8 < peak < 6e8 and blocks <= 12


def test_regressions_in_pieces_equal_whole_ones(card):
    ends = []
    for size in (1, 1e9):
        sampler = reference.small_sampler("some cells", 2, device=torch.device("cuda"))
        plan = Plan(reference.sizes_for("some cells"), joint_factors=2)
        with pieces.room(size):
            state = sampler.sweep(states.start(sampler.context, plan.sizes, 2), plan)
        ends.append(torch.cat([own.flatten() for own in tree_leaves(state)]).cpu())
    assert torch.allclose(*ends) and not torch.equal(*ends)


def test_after_running_out_of_memory_it_goes_on_with_smaller_blocks_or_says_so(card, monkeypatch):
    real, seen = methods._run_hierarchical, []

    def limited(most):
        def run(problem, setting, *others):
            seen.append(setting.team.memory)
            if setting.team.memory > most:
                raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")
            return real(problem, setting, *others)

        monkeypatch.setattr(methods, "_run_hierarchical", run)
        return quick(gappy(12, 5), warmup=1, draws=4, device="cuda", execution=bf.Execution(gpu_memory=4e6))

    assert "smaller_blocks" in set(limited(1e6).decisions["rule"]) and seen == [4e6, 1e6]
    with pytest.raises(bf.InputError, match=r'ran out of memory.*device="cpu"'):
        limited(0)


@pytest.mark.long
def test_the_notebook_runs(capsys):
    cells = json.loads((Path(__file__).parent.parent / "examples" / "colab.ipynb").read_text(encoding="utf-8"))["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    assert "pip install" in code[0] and "pip install" not in "".join(code[1:])
    with warnings.catch_warnings(action="ignore"):
        exec("\n".join(code[1:]), {})
    printed = capsys.readouterr().out
    assert "All checks passed" in printed and "Coverage" in printed and "a sweep" in printed


def test_draws_that_outgrow_their_share_of_the_card_are_kept_on_the_host(card):
    for memory, is_there in ((1e9, True), (2e5, False)):
        posterior = quick(COUNTS, rank=1, device="cuda", execution=bf.Execution(gpu_memory=memory))
        assert {own.is_cuda for own in tree_leaves(view_of(posterior).fit.draws)} == {is_there}
        assert np.isfinite(posterior.assuming(delta=torch.ones(4).to("cuda")).imputations(2)).all()


def test_blocks_follow_the_size_of_the_card_and_not_what_is_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda *_: (1e6, 8e9))
    assert machine.device_memory(torch.device("cuda")) == 8e9
