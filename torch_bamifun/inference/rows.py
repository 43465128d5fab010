"""The cells that a regression has a row for, and its columns."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Term(NamedTuple):
    name: str
    columns: list[int]
    variables: pd.DataFrame  # (row, variable): those that it is made of
    others: list[int]  # the columns that are made of none of them


class Rows(NamedTuple):
    subject: np.ndarray  # (row,) positions, as is the next
    time: np.ndarray
    designs: np.ndarray  # (imputation or one, row, column)
    units: np.ndarray  # (row,) the independent ones, numbered from zero
    terms: list[Term]

    @property
    def columns(self) -> np.ndarray:
        return self.designs.mean(0)

    def of(self, values: np.ndarray) -> np.ndarray:
        """(imputation, subject, outcome, time) as (imputation, row, outcome)."""
        return values.swapaxes(2, 3)[:, self.subject, self.time]

    def only(self, keep: np.ndarray) -> "Rows":
        terms = [own._replace(variables=own.variables[keep]) for own in self.terms]
        return Rows(
            self.subject[keep], self.time[keep], self.designs[:, keep], pd.factorize(self.units[keep])[0], terms
        )

    def changes(self, columns: list[int] | slice = slice(None), by: np.ndarray | None = None) -> bool:
        """Whether these columns differ between rows of one subject, or of one value of `by`."""
        table = pd.DataFrame(self.designs[0][:, columns])
        return bool((table.groupby(self.subject if by is None else by).nunique() > 1).any(axis=None))
