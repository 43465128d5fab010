"""Covariates that change over time. Each has one effect on each feature, which is the same at all times."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients, Terms
from ....numerics.gaussian import Gaussian
from ....numerics.layouts import Saved
from ...blocks import Block, Design
from ..conditionals import fitted
from ..context import Context
from ..plan import Plan, Turn
from ..state import Local, Shared, Sizes, layout
from ..term import AddedTerm, Stage, States, Step, Study
from ..work import Sweep

EFFECT_VARIANCE = 25.0  # for standardised values, it hardly shrinks


class Effects(NamedTuple):
    slopes: Tensor  # b


@dataclass(frozen=True)
class ChangingCovariates(AddedTerm[Effects, None]):
    """sum_q b_jq k_iq(t), where k is known."""

    name: ClassVar = "changing covariates"
    shared: ClassVar = layout(Effects, Saved("changing", "feature changing", is_mean=True))

    @classmethod
    def propose(cls, study: Study) -> Self | None:
        return cls() if study.has_changing else None

    def columns(self, design: Design, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A value holds until the next is recorded, and the first one also before its time."""
        own, found, slack = design.data.changing, [], 1e-9 * np.ptp(np.append(design.given.time, times))
        assert own is not None
        values = own.table()
        for subject, wanted in zip(subjects, times.T, strict=True):
            start, end = own.starts[subject : subject + 2]
            found.append(values[start + (own.time[start:end].searchsorted(wanted + slack, "right") - 1).clip(0)])
        return np.transpose(found)

    def value(self, shared: Shared, local: Local, columns: Tensor) -> Tensor:
        return fitted.mix(self.shared_of(shared).slopes, columns[None])

    def subtract(self, values: Tensor, block: Block, shared: Shared, local: Local) -> Tensor:
        columns = Terms(factors=block.columns_of(self)[None])
        return kernels.residual(block.cells, values, columns, Coefficients(factors=self.shared_of(shared).slopes))

    has_exact_states = True

    def states(self, shared: Shared, block: Block, slot: int, design: Design, covariate_precision: Tensor) -> States:
        return States.of_known((self.shared_of(shared).slopes @ block.columns_of(self)[:, slot].to(shared.loadings)).mT)

    def prior(self, context: Context) -> float:
        return EFFECT_VARIANCE

    def start(self, context: Context, sizes: Sizes, chains: int) -> Effects:
        columns = context.blocks[0].columns_of(self)
        return Effects(columns.new_zeros(chains, context.design.data.feature_count, len(columns)))

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        return [(Stage.ADDED, self.draw_changing_effects)]

    def draw_changing_effects(self, work: Sweep) -> None:
        def products(n: int) -> Tensor:
            (panel, _, covariance), columns = work.cells[n], Terms(factors=work.blocks[n].columns_of(self)[None])
            return kernels.feature_products(panel, covariance, fitted.residual(*work.own(n)), columns, 0)

        old = self.shared_of(work.shared).slopes
        change = Gaussian.from_products(work.total(products)).with_prior(-old, work.prior.added[self.name])
        self.set_shared(work, slopes=old + change.draw(work.random))
