"""The chains of a free law: the gaps given its parameters, and they given the completed cells.

Latent values, gaps in covariates and the rest of the mean come from the other terms' draws in turn.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....numerics.team import Team
from ...base import GibbsSampler
from .law import FreeLaw, Reference, Table


class FreeState(NamedTuple):
    parameters: Any
    others: Any
    values: Tensor  # (chain, subject, cell), completed
    evidence: Tensor  # (chain, subject)


class FreeSampler(GibbsSampler[FreeState, None, FreeState]):
    def __init__(
        self, law: FreeLaw[Any], tables: Table, reference: Reference, chains: int, key: Sequence[int], team: Team
    ) -> None:
        """`tables` has some of the other terms' draws."""
        super().__init__(chains, key, tables.values.device, torch.float64, team)
        self.law, self.tables, self.reference = law, tables, reference

    def table(self, step: int) -> Table:
        draws = step + torch.arange(self.chains, device=self.device) * len(self.tables.values) // self.chains
        draws = draws % len(self.tables.values)
        return self.tables._replace(values=self.tables.values[draws], covariates=self.tables.covariates[draws])

    def start(self, tick: Callable[[], object]) -> tuple[FreeState, None]:
        table = self.table(0)
        parameters, others = self.law.first_state(table, self.reference, self.chains, self.random)
        return FreeState(parameters, others, table.values, table.values[..., 0]), None

    def sweep(self, state: FreeState, plan: None, step: int = 0) -> FreeState:
        given = self.law.condition(state.parameters, table := self.table(step))
        given.draw_df(self.random)
        drawn, old = given.draw(self.random), (state.parameters._replace(df=given.df), state.others)
        parameters, others = self.law.update(old, table, drawn, self.reference, self.random)
        return FreeState(parameters, others, drawn.values[..., : table.seen.shape[1]], given.evidence)

    def keep(self, state: FreeState) -> FreeState:
        return state._replace(others=())
