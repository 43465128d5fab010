"""Covariates that change over time. Each has one effect on each feature, which is the same at all times."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .... import kernels
from ....data.observations import Observations
from ....kernels.operands import Coefficients, Terms
from ....numerics.gaussian import Gaussian
from ....numerics.layouts import Saved
from ...blocks import Block, Design
from ..conditionals import fitted
from ..context import Context
from ..plan import Plan, Turn
from ..state import Local, Shared, Sizes
from ..term import AddedTerm, Stage, Step
from ..work import Sweep

EFFECT_VARIANCE = 25.0  # for standardised values, it hardly shrinks


class ChangingCovariates(AddedTerm):
    name = "changing covariates"
    shared: ClassVar = {"changing": Saved("changing", "feature changing")}

    def applies(self, data: Observations, arguments: Mapping[str, Any]) -> bool:
        return data.changing is not None

    def columns(self, design: Design, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A value holds until the next is recorded, and the first one also before its time."""
        own, found, slack = design.data.changing, [], 1e-9 * np.ptp(np.append(design.given.time, times))
        assert own is not None
        for subject, wanted in zip(subjects, times.T, strict=True):
            start, end = own.starts[subject : subject + 2]
            found.append(own.values[start + (own.time[start:end].searchsorted(wanted + slack, "right") - 1).clip(0)])
        return np.transpose(found)

    def value(self, shared: Shared, local: Local, columns: Tensor) -> Tensor:
        return fitted.mix(shared.changing, columns[None])

    def subtract(self, values: Tensor, block: Block, shared: Shared, local: Local) -> Tensor:
        columns = Terms(factors=block.columns_of(self)[None])
        return kernels.residual(block.cells, values, columns, Coefficients(factors=shared.changing))

    def prior(self, context: Context) -> dict[str, Any]:
        return {"changing": EFFECT_VARIANCE}

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        columns = context.blocks[0].columns_of(self)
        return {"changing": columns.new_zeros(chains, context.design.data.feature_count, len(columns))}

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        return [(Stage.ADDED, self.draw_changing_effects)]

    def draw_changing_effects(self, work: Sweep) -> None:
        def products(n: int) -> Tensor:
            (panel, _, covariance), columns = work.cells[n], Terms(factors=work.blocks[n].columns_of(self)[None])
            return kernels.feature_products(panel, covariance, fitted.residual(*work.own(n)), columns, 0)

        old = work.shared.changing
        change = Gaussian.from_products(work.total(products)).with_prior(-old, work.prior.changing)
        work.set_shared(changing=old + change.draw(work.random))
