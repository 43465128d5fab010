"""The manual's Python blocks, page by page, and the examples."""

import re
import runpy
from functools import partial
from pathlib import Path

import pytest

import torch_bamifun as bf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning", "ignore::FutureWarning")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def short_runs(tmp_path, monkeypatch, rough_bands):
    monkeypatch.chdir(tmp_path)
    short = partial(bf.impute, warmup=30, draws=10)
    monkeypatch.setattr("torch_bamifun.validation.impute", short)
    monkeypatch.setitem(vars(bf), "impute", short)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_blocks_run(page, capsys):
    exec("\n".join(blocks(page)), {})
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "last"),
    [
        ("pooled_regression", "true integral"),
        ("microbiome", "every sample"),
        ("classifier", "imputations"),
        ("kinetic", "Coverage"),
    ],
)
@pytest.mark.long
def test_the_examples_run(name, last, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert last in capsys.readouterr().out.splitlines()[-1]


def test_links_lead_somewhere_and_the_api_page_is_whole():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in (*bf.__all__, *vars(bf.Posterior)) if name[0] != "_" and f"`{name}" not in text] == []
