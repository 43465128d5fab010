"""White noise on the latent scale: normal, or normal with a random precision for each observation."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..numerics.random import Random
from ..numerics.team import Team


class Noise:
    """Normal noise. Another kind has one parameter in each chain, and a weight that multiplies each cell's precision.

    Squares are those of the standardised white noise at weight one: (chain, feature, slot, subject).
    """

    name: ClassVar[str] = "gaussian"
    words: ClassVar[str] = "Gaussian"
    has_weights: ClassVar[bool] = False
    start: ClassVar[float] = 8.0  # the parameter's

    def draw_parameter(
        self, parameter: Tensor, squares: Sequence[Tensor], masks: Sequence[Tensor], team: Team, random: Random
    ) -> Tensor:
        """Given the squares of all blocks, with the weights integrated out."""
        return parameter

    def draw_weights(self, parameter: Tensor, squares: Tensor, mask: Tensor, random: Random) -> Tensor:
        return torch.ones_like(squares)

    def fresh_variance(self, parameter: Tensor, variance: Tensor, random: Random) -> Tensor:
        """Of new observations, (draw, ...), from their variance at weight one."""
        return variance

    def multipliers(self, parameter: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """For each draw, one quantile of the inverse of a new weight."""
        return np.ones_like(probabilities)

    def describe(self) -> str:
        return ""


class Student(Noise):
    """The parameter is the degrees of freedom."""

    name, words, has_weights = "student", "Student t", True
    DEGREES = (1.0, 200.0)  # the prior is log-uniform between these

    @staticmethod
    def likelihood(df: Tensor, squares: Tensor, mask: Tensor) -> Tensor:
        constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - 0.5 * df.log()
        tails = (squares / df[:, None, None, None]).log1p().sum((1, 2, 3))
        return constant * mask.expand(squares.shape[1:]).sum() - (df + 1) / 2 * tails

    @staticmethod
    def weight_conditional(df: Tensor, squares: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Shape and rate of each weight's gamma."""
        df = df[:, None, None, None]
        return (df + mask) / 2, (df + squares) / 2

    def draw_parameter(
        self, parameter: Tensor, squares: Sequence[Tensor], masks: Sequence[Tensor], team: Team, random: Random
    ) -> Tensor:
        proposal = parameter * (random.log_uniform(0.02, 1.0, len(parameter)) * random.normal(len(parameter))).exp()
        ratio = team.total(
            lambda own, mask: self.likelihood(proposal, own, mask) - self.likelihood(parameter, own, mask),
            squares,
            masks,
        )
        inside = (proposal > self.DEGREES[0]) & (proposal < self.DEGREES[1])
        return torch.where(random.accept(ratio) & inside, proposal, parameter)

    def draw_weights(self, parameter: Tensor, squares: Tensor, mask: Tensor, random: Random) -> Tensor:
        return random.gamma(*self.weight_conditional(parameter, squares, mask))

    def fresh_variance(self, parameter: Tensor, variance: Tensor, random: Random) -> Tensor:
        half = (parameter / 2)[:, None, None, None].expand_as(variance)
        return variance / random.gamma(half, half)

    def multipliers(self, parameter: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return parameter / 2 / scipy.special.gammaincinv(parameter / 2, probabilities)

    def describe(self) -> str:
        return "Student noise"
