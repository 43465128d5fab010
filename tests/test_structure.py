"""Imports point one way, and the saved names cover every field."""

import ast
import graphlib
from pathlib import Path

import torch_bamifun
from torch_bamifun.models.hierarchical.plan import Plan
from torch_bamifun.models.hierarchical.warmup import states
from torch_bamifun.numerics import trees

from support import reference

ROOT = Path(torch_bamifun.__file__).parent
FLOORS = [  # from the ground up, as in docs/architecture.md
    "errors settings rules",
    "kernels",
    "numerics",
    "data baselines",
    "observation",
    "models",
    "migrations",
    "posterior",
    "fitting",
    "inference validation io",
    "plots nn sklearn report cli __main__",
]


def imports():
    """Each module's imports from the package, those inside functions too."""
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}
    found = {}
    for parts, path in modules.items():
        targets = found.setdefault(parts, set())
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    options = (*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__")
                    targets.add(next(own for own in options if own in modules))
    return {parts: targets - {parts, ("__init__",)} for parts, targets in found.items() if parts != ("__init__",)}


def upward(graph):
    floor = {name: height for height, names in enumerate(FLOORS) for name in names.split()}
    return [(own, other) for own, targets in graph.items() for other in targets if floor[other[0]] > floor[own[0]]]


def test_imports_point_down_and_make_no_circle():
    graph = imports()
    assert len(graph) > 100 and not upward(graph)
    graphlib.TopologicalSorter(graph).prepare()
    assert upward(graph | {("models", "base"): {("posterior", "view")}})


def test_no_list_or_string_is_multiplied_by_a_flag():
    def is_flag(node):
        negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return negation or isinstance(node, ast.Compare | ast.BoolOp) or ast.unparse(node).startswith("bool(")

    def found(text):
        products = (node for node in ast.walk(ast.parse(text)) if isinstance(getattr(node, "op", None), ast.Mult))
        pairs = ((node.left, node.right) for node in products if isinstance(node, ast.BinOp))
        return any(is_flag(right) and ast.unparse(left).lstrip("f")[0] in "['\"" for left, right in pairs)

    assert found("x = ['a'] * bool(y)") and found("x = f'{y}' * (y > 1)")
    assert not [path for path in ROOT.rglob("*.py") if found(path.read_text(encoding="utf-8"))]


def test_only_the_posterior_package_touches_a_posterior_s_private_members():
    outside = [path for path in ROOT.rglob("*.py") if path.parent.name != "posterior"]
    assert not [path for path in outside if "posterior._" in path.read_text(encoding="utf-8")]


def test_the_saved_names_cover_every_tensor():
    sampler = reference.small_sampler("some cells", 1, student=True, latent=True, further=True)
    state = states.start(sampler.context, reference.sizes_for("some cells"), 1)
    restored = sampler.unpack(*sampler.pack(state, Plan(reference.sizes_for("some cells")), None))[0]
    pairs = zip(trees.named_tensors(state), trees.named_tensors(restored), strict=True)
    assert all(old[0] == new[0] and old[1] is new[1] for old, new in pairs)
