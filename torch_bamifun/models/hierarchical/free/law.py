"""What the free laws share: given its class, a subject's cells are multivariate t, and are conditioned on exactly.

A cell is a node (a time) and a feature, in that order. All is in float64.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from ....numerics.random import Random
from ...blocks import Design
from ..term import SilentTerm, Study

DEGREES = (4.0, 6.0, 10.0, 20.0, 50.0, 200.0)  # of freedom, equally likely

ParametersT = TypeVar("ParametersT")


class Table(NamedTuple):
    """Some subjects at the nodes. The first axis of the values and of the covariates can be shared."""

    values: Tensor  # (draw, subject, cell), less the part of the mean that the law leaves to the other terms
    seen: Tensor  # (subject, cell), boolean; elsewhere the values are zero
    covariates: Tensor  # (draw, subject, covariate), with no gaps
    roles: tuple[str, ...]


class Conditional(ABC):
    """Of the cells that were not seen. A law can append further unknowns to the cells."""

    logs: Tensor  # (draw, class, subject): the log of the class's chance, less half the log determinant
    squares: Tensor  # (draw, class, subject): the Mahalanobis distance of what was seen
    means: Tensor  # (draw, class, subject, cell)
    counts: Tensor  # (subject,) of the cells that were seen
    df: Tensor  # (draw,)

    @abstractmethod
    def variances(self) -> Tensor:
        """Like `means`, at scale one."""

    @abstractmethod
    def deviations(self, label: Tensor, random: Random) -> Tensor:
        """(draw, subject, cell): a draw about the mean at scale one, given each subject's class."""

    def by_class(self, df: Tensor) -> Tensor:
        """The joint log density of the class and the values, plus log(2 pi) / 2 for each value."""
        half, whole = df[..., None, None] / 2, (df[..., None, None] + self.counts) / 2
        tails = whole * (self.squares / (2 * half)).log1p()
        return self.logs + whole.lgamma() - half.lgamma() - self.counts / 2 * half.log() - tails

    @cached_property
    def evidence(self) -> Tensor:
        """(draw, subject): `by_class`, with the class summed out."""
        return self.by_class(self.df).logsumexp(1)

    def draw_df(self, random: Random) -> None:
        """With the classes and the scales summed out."""
        degrees = self.df.new_tensor(DEGREES)
        self.df = degrees[random.choose(self.by_class(degrees[:, None]).logsumexp(2).sum(2).T)]

    def moments(self, with_variance: bool = True) -> tuple[Tensor, Tensor]:
        """(draw, subject, cell), over the classes and the scales."""
        weights, df = self.by_class(self.df).softmax(1)[..., None], self.df[:, None, None]
        mean = (weights * self.means).sum(1)
        if not with_variance:
            return mean, torch.zeros_like(mean)
        scale = ((df + self.squares) / (df + self.counts - 2))[..., None]
        return mean, (weights * (scale * self.variances() + (self.means - mean[:, None]).square())).sum(1)

    def draw_kinds(self, random: Random, draws: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Each subject's class and scale, (draw, subject), under these draws."""
        label, df = random.choose(self.by_class(self.df)[draws].mT), self.df[draws, None]
        squares = self.squares[draws].gather(1, label[:, None])[:, 0]
        return label, random.inverse_gamma((df + self.counts) / 2, (df + squares) / 2)

    def draw(self, random: Random) -> "Completed":
        label, scale = self.draw_kinds(random)
        values = of_class(self.means, label) + scale.sqrt()[..., None] * self.deviations(label, random)
        return Completed(values, label, scale)


class Completed(NamedTuple):
    values: Tensor  # (draw, subject, cell)
    label: Tensor  # (draw, subject)
    scale: Tensor


def of_class(values: Tensor, label: Tensor) -> Tensor:
    """From (draw, class, subject, cell)."""
    return values.mT.gather(1, label[:, None, None].expand(-1, 1, values.shape[3], -1))[:, 0].mT


def wishart_root(df: Tensor, root: Tensor, random: Random) -> Tensor:
    """Times its transpose, a draw from the Wishart distribution whose scale is root root' (Bartlett's method)."""
    shape = (df[..., None] - torch.arange(root.shape[-1], device=root.device)) / 2
    diagonal = (2 * random.standard_gamma(shape, *root.shape[:-1])).sqrt()
    return root @ (random.normal(*root.shape).tril(-1) + diagonal.diag_embed())


class Reference(NamedTuple):
    """What the other terms imply for the cells, which a law's prior and start rest on."""

    completed: Tensor  # (subject, cell): one imputation, as in `Table.values`
    effects: Tensor  # (covariate, cell)
    covariance: Tensor | None  # (cell, cell), for a law that `has_means`


class FreeLaw(SilentTerm[ParametersT]):
    """It adds nothing to the other terms, and takes their place for the values that are missing at its nodes."""

    has_means = False  # if so, it has its own mean and its own effects of the `columns`
    can_average = False  # if so, its parameters are identified, and their mean can stand for several draws
    trial_sweeps: int
    choice: str  # in words, for `decisions`

    @classmethod
    def propose(cls, study: Study) -> None:
        """None before the fit: see `consider`."""

    @classmethod
    @abstractmethod
    def consider(cls, design: Design) -> Self | None:
        """One for these data, if they are of a form and a size that it serves."""

    def refined(self, completed: np.ndarray, missing: float) -> Self | None:
        """Given the residuals of one imputation, (subject, node, feature), and the share of them that was missing.
        None if they show that it is needless."""
        return self

    @abstractmethod
    def times(self, design: Design) -> np.ndarray:
        """Of the nodes, in the user's units."""

    @abstractmethod
    def cost(self, features: int) -> float:
        """The multiplications for one subject under one draw."""

    @abstractmethod
    def condition(self, parameters: ParametersT, table: Table) -> Conditional: ...

    @abstractmethod
    def first_state(self, table: Table, reference: Reference, chains: int, random: Random) -> tuple[ParametersT, Any]:
        """The parameters, and whatever else its chains hold."""

    @abstractmethod
    def update(
        self, state: tuple[ParametersT, Any], table: Table, drawn: Completed, reference: Reference, random: Random
    ) -> tuple[ParametersT, Any]:
        """Given the completed cells. It leaves the degrees of freedom as they are."""

    @abstractmethod
    def memory(self, parameters: ParametersT, subjects: int) -> Any:
        """What its filter starts from: tensors of (draw, subject, ...)."""

    @abstractmethod
    def filter(
        self, parameters: ParametersT, memory: Any, table: Table, node: Tensor
    ) -> tuple[Any, Tensor, Tensor, Tensor]:
        """Take in each subject's next node, which is all that the table has. Gives the memory; that node's means and
        variances, (draw, subject, feature); and the subjects for whom it has such a node."""

    def own_columns_of(self, design: Design, features: int) -> list[int]:
        return self.own_columns(design.roles, len(self.times(design)) * features) if self.has_means else []

    def own_columns(self, roles: tuple[str, ...], cells: int) -> list[int]:
        """The covariates whose effects it has in the place of the other terms'."""
        return []


def law_of(design: Design) -> "FreeLaw[Any] | None":
    return next((term for term in design.terms if isinstance(term, FreeLaw)), None)
