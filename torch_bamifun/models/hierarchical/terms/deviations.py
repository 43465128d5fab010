"""Smooth deviations of each curve of a tensor. They are drawn with the core's scores, and are never kept.

They can hold what belongs to the core, such as the levels of two related features. Given them, neither the core's
loadings nor their own could move, so two further steps draw those without them.
"""

from typing import ClassVar

import torch
from torch import Tensor

from .... import kernels
from ....numerics.gaussian import Gaussian
from ....numerics.layouts import Saved
from ....numerics.replay import constant
from ....observation.noise import Noise
from ...blocks import Block
from ..conditionals import fitted
from ..context import Context
from ..plan import Plan, Turn
from ..scene import Scene
from ..state import Shared, Sizes
from ..term import Stage, Step, Term
from ..work import Sweep


def draw_core_loadings(work: Sweep) -> None:
    """With the deviations integrated out, so the scores' step, which draws them afresh, must come next."""
    core, count = work.plan.sizes[1:3]
    old, others = work.shared.loadings.tensor_split([core], -1)

    def products(n: int) -> Tensor:
        block, shared, local = work.own(n)
        terms, own = fitted.terms(block, shared, local), fitted.coefficients(shared)._replace(components=None)
        values = kernels.residual(block.cells, fitted.values(block, shared, local), terms, own)
        assert terms.functions is not None and terms.scores is not None
        given = block.cells, work.cells[n].covariance, values, terms.functions, terms.scores
        return kernels.loading_products(*given, others[..., :count])

    centre, variance = (own[..., :core].expand_as(old) for own in work.shared.loading_population)
    new = Gaussian.from_products(work.total(products)).overrelax(old, work.reflection, work.random, (centre, variance))
    work.set_shared(loadings=torch.cat([new, others], -1))


def rescale_deviations(work: Sweep) -> None:
    """Each loading w given the products w z in the curves that were seen (interweaving: Yu and Meng 2011).

    The proposal is the conditional under a flat prior, so the prior's ratio decides.
    """
    core, count = work.plan.sizes[1:3]
    first, old, last = work.shared.loadings.tensor_split([core, core + count], -1)
    seen = [constant(lambda own=own: own.cells.mask.amax(1)[..., None]) for own in work.blocks]
    squares, curves = work.total(lambda n: ((work.locals[n].deviations.square() * seen[n]).sum(2), seen[n].sum(1)))
    ratio = work.random.gamma((curves - 1).clamp_min(1) / 2, squares / 2).rsqrt()
    centre, variance = (own[..., core : core + count] for own in work.shared.loading_population)
    odds = ((old - centre).square() - (old * ratio - centre).square()) / (2 * variance)
    ratio = torch.where(work.random.accept(odds) & (curves > 1), ratio, 1.0)
    work.set_shared(loadings=torch.cat([first, old * ratio, last], -1))
    factors = (torch.where(own > 0, ratio[:, :, None], 1.0) for own in seen)
    work.set_own("deviations", [own.deviations / factor for own, factor in zip(work.locals, factors, strict=True)])


class Deviations(Term):
    own: ClassVar = {"deviations": Saved("deviations", "feature subject deviation", fresh=0.0)}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        shape = *shared.loadings.shape[:2], len(block.subjects), sizes.deviation
        return {"deviations": shared.loadings.new_zeros(shape)}

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        if not plan.sizes.deviation or plan.no_core or turn.frozen:
            return []
        return [(Stage.CORE_LOADINGS, draw_core_loadings), (Stage.SHIFTS, rescale_deviations)]

    def predict(self, scene: Scene) -> None:
        functions, deviations = scene.shared.components.coefficients, scene.local.deviations
        if deviations.shape[-1]:
            own = slice(functions.shape[1] - deviations.shape[-1], functions.shape[1])
            scene.add_components(deviations * scene.shared.loadings[:, :, None, own], functions[:, own])
