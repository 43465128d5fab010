"""How values were measured: latent values that are known only to lie in an interval, and the noise's weights."""

from typing import Any, ClassVar

from torch import Tensor

from ....numerics.layouts import Saved
from ....observation.noise import Noise
from ...blocks import Block, Design
from ..conditionals import process
from ..context import Context
from ..plan import Plan, Turn
from ..state import Shared, Sizes
from ..term import Stage, Step, Term
from ..work import Sweep, Work
from .rough import build_covariances, draw_white_noise

# Values deep within a heap, such as absent taxa, and the terms that predict them hold each other in place. With both
# overrelaxed, they travel about four times as far in a sweep.
REFLECTION = 0.95


def draw_latent_values(work: Work) -> None:
    def draw(n: int) -> None:
        given = work.blocks[n], work.locals[n], work.residuals[n]
        work.locals[n], work.residuals[n] = process.draw_latent(*given, REFLECTION if work.reflection else 0.0)

    work.map(draw)


def _squares(work: Work) -> list[Tensor]:
    draw_white_noise(work)
    return [(white.square() * precision).detach() for white, precision in work.white]


def draw_noise_parameter(work: Sweep) -> None:
    masks = [block.cells.mask for block in work.blocks]
    work.set_shared(noise=work.noise.draw_parameter(work.shared.noise, _squares(work), masks, work.team, work.random))


def draw_noise_weights(work: Work) -> None:
    squares, parameter = _squares(work), work.shared.noise
    weights = work.map(
        lambda n: work.noise.draw_weights(parameter, squares[n], work.blocks[n].cells.mask, work.randoms[n])
    )
    work.set_own("weights", weights)
    build_covariances(work)
    work.residuals = [part._replace(curves=own) for part, own in zip(work.residuals, work.cells, strict=True)]


def _own_steps(block: Block, noise: Noise) -> list[Step]:
    steps: list[Step] = []
    if block.limits is not None:
        steps.append((Stage.LEVELS, draw_latent_values))
    if noise.has_weights:
        steps.append((Stage.NOISE, draw_noise_weights))
    return steps


class Measurement(Term):
    """Each of its own fields has every feature, or none."""

    shared: ClassVar = {"noise": Saved("noise_df", "")}  # the noise's own parameter
    own: ClassVar = {
        "weights": Saved("weights", "weighted slot subject"),
        "latent": Saved("latent", "bounded slot subject"),
    }

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        return {"noise": context.frequency.new_full((chains,), context.design.noise.start)}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        chains, features = shared.loadings.shape[:2]
        return {
            "weights": shared.loadings.new_ones(chains, features if noise.has_weights else 0, *block.values.shape[2:]),
            "latent": block.values[:, : 0 if block.limits is None else features].expand(chains, -1, -1, -1),
        }

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        steps = _own_steps(context.blocks[0], context.design.noise)
        return [(Stage.NOISE, draw_noise_parameter), *steps] if context.design.noise.has_weights else steps

    def walkers(self, shared: Shared, design: Design) -> dict[str, Tensor]:
        return {"degrees of freedom": shared.noise[:, None]} if design.noise.has_weights else {}

    def subject_steps(self, work: Work) -> list[Step]:
        return _own_steps(work.blocks[0], work.noise)
