"""The parameters of new subjects, given draws of the shared ones. Each draw is a chain of its own."""

from collections.abc import Sequence

from torch import Tensor

from ...numerics.random import Random
from ...numerics.team import Team
from ...observation.noise import Noise
from ..blocks import Block
from .conditionals import visits
from .draws import blank_local
from .state import Local, Shared, Sizes, State
from .sweep import in_order
from .term import Term
from .work import Work


def settle(
    terms: Sequence[Term],
    block: Block,
    shared: Shared,
    sizes: Sizes,
    covariate_precision: Tensor,
    scales: Tensor,
    noise: Noise,
    random: Random,
) -> Local:
    """Run the subjects' own conditionals until they have forgotten their start."""
    local = blank_local(terms, block, shared, sizes, noise)
    is_slow = noise.has_weights or block.limits is not None or (sizes.factor and not visits.can_draw_paths(block))
    sweeps = 20 if is_slow else 8 if sizes.factor or block.terms else 3
    for _ in range(sweeps if block.is_seen else 1):
        work = Work(State(shared, (local,)), [block], [random], Team(), noise, covariate_precision, scales)
        for step in in_order(step for term in terms for step in term.subject_steps(work)):
            step(work)
        (local,) = work.locals
    return local
