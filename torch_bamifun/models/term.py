"""The interface of a further additive term of the hierarchical model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from torch import Tensor

from .. import kernels
from ..data.observations import Observations
from ..kernels.operands import Covariance, Panel, Terms
from ..numerics.gaussian import Gaussian
from ..numerics.random import Random
from ..numerics.team import Team


class Term(ABC):
    """Known columns, times coefficients that each feature has of its own: (chain, feature, column).

    The sweep draws the coefficients and takes the term from the values; predictions add it back; files keep it.
    """

    name: ClassVar[str]  # in saved files

    @abstractmethod
    def applies(self, data: Observations) -> bool:
        """Whether a fit to these data has this term."""

    @abstractmethod
    def columns(self, data: Observations, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(column, time, subject), of about unit size, at `times`, (time, subject). Times are the model's."""

    def prior(self, coefficients: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The mean and variance of each coefficient, for standardised values. This one hardly shrinks."""
        return 0.0, 25.0

    def draw(
        self,
        coefficients: Tensor,
        blocks: Sequence[tuple[Panel, Covariance, Tensor, Tensor]],
        team: Team,
        random: Random,
    ) -> Tensor:
        """New coefficients, from each block's panel, covariance, residuals under the old ones, and columns."""
        products = team.total(
            lambda own: kernels.feature_products(own[0], own[1], own[2], Terms(factors=own[3][None]), 0), blocks
        )
        mean, variance = self.prior(coefficients)
        return coefficients + Gaussian.from_products(products).with_prior(mean - coefficients, variance).draw(random)
