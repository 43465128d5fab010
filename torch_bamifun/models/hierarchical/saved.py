"""States and draws under the names that their terms give them in files, checked on the way back."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from ...errors import Damaged
from ...numerics import layouts
from ...numerics.layouts import Saved
from ..blocks import Block, Design
from .conditionals import subjects
from .draws import draw_layout, local_layout, shared_layout
from .state import Draw, State, Tuning, layout
from .term import Term

Tensors = Mapping[str, Tensor]
TUNING = layout(
    Tuning,
    Saved("tuning.information", "unit parameter parameter"),
    Saved("tuning.step", "unit"),
    Saved("tuning.sweeps", "1"),
)


def known_sizes(design: Design, scales: Tensor) -> dict[str, int]:
    """The lengths of the axes that the data decide."""
    features = design.data.feature_count
    sizes = {"feature": features, "covariate": design.covariates.shape[1], "scale": len(scales), "centred": 1}
    sizes |= {"is_weighted": int(design.noise.has_weights), "weighted": features * design.noise.has_weights}
    if design.data.changing is not None:
        sizes["changing"] = design.data.changing.feature_count
    if len(design.data.time):
        sizes |= {"is_bounded": int(design.limits is not None), "bounded": features * (design.limits is not None)}
    return sizes | {name: size for term in design.terms for name, size in term.axes(features).items()}


def _check_sizes(sizes: Mapping[str, int], design: Design) -> None:
    most, core = design.basis.size, sizes.get("core", 1)
    if not (
        min(sizes["chain"], sizes["scale"], sizes["profile"], core) > 0
        and core + sizes.get("deviation", sizes["component"] - core) == sizes["component"] >= core
        and sizes["component"] + sizes["factor"] == sizes["loading"]
        and 2 <= sizes["function"] <= most
        and sizes["profile"] < most
        and all(sizes.get(name[2:], length - 1) == length - 1 for name, length in sizes.items() if name[:2] == "1+")
        and sizes["spread"] in (0, sizes["covariate"])
    ):
        raise Damaged(f"the sizes of its terms disagree: {dict(sizes)}")


def pack_draw(terms: Sequence[Term], draw: Draw, prefix: str) -> dict[str, Tensor]:
    layout = draw_layout(terms)
    return layouts.pack(layout[0], draw[0], f"{prefix}shared.") | layouts.pack(layout[1:], draw[1:], prefix)


def unpack_draw(terms: Sequence[Term], tensors: Tensors, prefix: str, design: Design, sizes: dict[str, int]) -> Draw:
    layout, sizes = draw_layout(terms), sizes | {"subject": len(design.data.subjects), "row": len(design.data.time)}
    sizes["entry"] = len(design.data.value)
    subjects = layouts.unpack(layout[1:], tensors, prefix, sizes)
    draw = Draw(layouts.unpack(layout[0], tensors, f"{prefix}shared.", sizes), *subjects)
    _check_sizes(sizes, design)
    return draw


def pack_state(terms: Sequence[Term], state: State, prefix: str) -> dict[str, Tensor]:
    tensors = layouts.pack(shared_layout(terms), state.shared, f"{prefix}shared.")
    for number, local in enumerate(state.locals):
        tensors |= layouts.pack(local_layout(terms), local, f"{prefix}locals.{number}.")
    return tensors | ({} if state.tuning is None else layouts.pack(TUNING, state.tuning, prefix))


def unpack_state(
    terms: Sequence[Term],
    tensors: Tensors,
    prefix: str,
    design: Design,
    blocks: Sequence[Block],
    sizes: dict[str, int],
    by_curve: bool,
) -> State:
    sizes, locals_ = dict(sizes), []
    for number, block in enumerate(blocks):
        sizes |= {"subject": len(block.subjects), "visit": len(block.rows), "slot": block.values.shape[2]}
        locals_.append(layouts.unpack(local_layout(terms), tensors, f"{prefix}locals.{number}.", sizes))
    shared = layouts.unpack(shared_layout(terms), tensors, f"{prefix}shared.", sizes)
    _check_sizes(sizes, design)
    system = subjects.curve_system(shared.cells) if by_curve else subjects.system(shared)
    sizes |= {"unit": len(system.processes) // sizes["chain"], "parameter": sum(own[0].numel() for own in system[:3])}
    tuning = layouts.unpack(TUNING, tensors, prefix, sizes) if prefix + TUNING.sweeps.name in tensors else None
    return State(shared, tuple(locals_), tuning)
