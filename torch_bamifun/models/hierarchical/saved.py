"""States and draws under the names that their terms give them in files, checked on the way back."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from ...errors import Damaged
from ...numerics import layouts
from ...numerics.records import Record, record
from ..blocks import Block, Design
from .draws import Draw, subjects_layout
from .state import Shared, State
from .term import Term

Tensors = Mapping[str, Tensor]


def shared_layout(terms: Sequence[Term]) -> Record:
    return record(**{name: part for term in terms for name, part in term.shared.items()})


def own_layout(terms: Sequence[Term]) -> Record:
    return record(**{name: part for term in terms for name, part in term.own.items()})


def known_sizes(design: Design, scales: Tensor) -> dict[str, int]:
    """The lengths of the axes that the data decide."""
    features = design.data.feature_count
    sizes = {"feature": features, "covariate": design.covariates.shape[1], "scale": len(scales)}
    sizes["weighted"] = features if design.noise.has_weights else 0
    if design.data.changing is not None:
        sizes["changing"] = design.data.changing.feature_count
    if len(design.data.time):
        sizes["bounded"] = 0 if design.limits is None else features
    return sizes | {name: size for term in design.terms for name, size in term.axes(features).items()}


def _check_sizes(sizes: Mapping[str, int], design: Design) -> None:
    most, core = design.basis.size, sizes.get("core", 1)
    if not (
        min(sizes["chain"], sizes["scale"], sizes["profile"], core) > 0
        and core + sizes.get("deviation", sizes["component"] - core) == sizes["component"] >= core
        and sizes["component"] + sizes["factor"] == sizes["loading"]
        and 2 <= sizes["function"] <= most
        and sizes["profile"] < most
        and sizes.get("table", 1) == 1 + sizes.get("pattern", 0)
        and sizes.get("node", 2) > 1
        and sizes["spread"] in (0, sizes["covariate"])
    ):
        raise Damaged(f"the sizes of its terms disagree: {dict(sizes)}")


def pack_shared(terms: Sequence[Term], shared: Shared, prefix: str) -> dict[str, Tensor]:
    return layouts.pack(shared_layout(terms), shared, f"{prefix}shared.")


def unpack_shared(
    terms: Sequence[Term], tensors: Tensors, prefix: str, design: Design, sizes: dict[str, int]
) -> Shared:
    shared = layouts.unpack(shared_layout(terms), tensors, f"{prefix}shared.", sizes)
    _check_sizes(sizes, design)
    return shared


def pack_draw(terms: Sequence[Term], draw: Draw, prefix: str) -> dict[str, Tensor]:
    return pack_shared(terms, draw.shared, prefix) | layouts.pack(subjects_layout(terms), draw[1:], prefix)


def unpack_draw(terms: Sequence[Term], tensors: Tensors, prefix: str, design: Design, sizes: dict[str, int]) -> Draw:
    sizes = sizes | {"subject": len(design.data.subjects), "row": len(design.data.time)}
    own = layouts.unpack(subjects_layout(terms), tensors, prefix, sizes)
    return record(shared=unpack_shared(terms, tensors, prefix, design, sizes), **own._asdict())


def pack_state(terms: Sequence[Term], state: State, prefix: str) -> dict[str, Tensor]:
    tensors = pack_shared(terms, state.shared, prefix)
    for number, local in enumerate(state.locals):
        tensors |= layouts.pack(own_layout(terms), local, f"{prefix}locals.{number}.")
    return tensors


def unpack_state(
    terms: Sequence[Term], tensors: Tensors, prefix: str, design: Design, blocks: Sequence[Block], sizes: dict[str, int]
) -> State:
    sizes, locals_ = dict(sizes), []
    for number, block in enumerate(blocks):
        sizes |= {"subject": len(block.subjects), "visit": len(block.rows), "slot": block.values.shape[2]}
        own = f"{prefix}locals.{number}."
        empty = {  # a field of cells that has no feature holds nothing, whatever its other axes
            own + field.name: found.new_empty(len(found), 0, sizes["slot"], sizes["subject"])
            for field in own_layout(terms)
            if "slot" in field.axes and (found := tensors[own + field.name]).shape[1:2] == (0,)
        }
        locals_.append(layouts.unpack(own_layout(terms), {**tensors, **empty}, own, sizes))
    return State(unpack_shared(terms, tensors, prefix, design, sizes), tuple(locals_))
