"""Linear and logistic regression with a diagonal penalty whose weight is chosen by REML, for a batch of data sets."""

import math
from typing import NamedTuple

import scipy.optimize
import torch
from torch import Tensor

from ..numerics.gaussian import add_diagonal, times_vector

RIDGE = 1e-9  # keeps a bootstrap sample that lost a category solvable
GOLDEN = (5**0.5 - 1) / 2


class PenalisedFit(NamedTuple):
    coefficients: Tensor  # (batch, column)
    covariance: Tensor  # the Bayesian one, which allows for smoothing bias (Wahba 1983)
    effective_df: Tensor


class _Search:
    """Minus twice the restricted log likelihood (Laplace's approximation when logistic), as in Wood (2011)."""

    def __init__(self, design: Tensor, outcome: Tensor, penalty: Tensor, logistic: bool, copies: int = 1) -> None:
        """The rows are `copies` versions of one data set, and together count as one."""
        self.design, self.outcome, self.penalty, self.logistic = design, outcome, penalty, logistic
        self.weighted, self.copies = design.mT / copies, copies
        self.gram, self.linear = self.weighted @ design, times_vector(self.weighted, outcome)
        self.coefficients = torch.zeros_like(self.linear)
        self.rank = int((penalty > 0).sum())
        self.free = design.shape[1] // copies - (len(penalty) - self.rank)

    def deviance(self, coefficients: Tensor, weights: Tensor) -> Tensor:
        fit = times_vector(self.design, coefficients)
        if self.logistic:
            loss = -2 * torch.nn.functional.logsigmoid(fit * (2 * self.outcome - 1))
        else:
            loss = (self.outcome - fit).square()
        return loss.sum(1) / self.copies + (weights * coefficients.square()).sum(1)

    def _newton(self, weights: Tensor) -> None:
        value = self.deviance(self.coefficients, weights)
        for _ in range(50):
            chance = times_vector(self.design, self.coefficients).sigmoid()
            self.gram = self.weighted @ (self.design * (chance * (1 - chance))[..., None])
            slope = times_vector(self.weighted, self.outcome - chance) - weights * self.coefficients
            step = torch.linalg.solve(add_diagonal(self.gram, weights), slope)
            if float((step * slope).sum(1).max()) < 1e-10:
                return
            for _ in range(30):
                trial = self.deviance(self.coefficients + step, weights)
                worse = trial > value + 1e-9
                if not worse.any():
                    break
                step = torch.where(worse[:, None], step / 2, step)
            self.coefficients, value = self.coefficients + step, trial

    def __call__(self, log_weight: Tensor) -> Tensor:
        weights = log_weight.exp()[:, None] * self.penalty + RIDGE
        if self.logistic:
            self._newton(weights)
        self.factor = torch.linalg.cholesky(add_diagonal(self.gram, weights))
        if not self.logistic:
            self.coefficients = torch.cholesky_solve(self.linear[..., None], self.factor)[..., 0]
        self.loss = self.deviance(self.coefficients, weights)
        determinant = 2 * self.factor.diagonal(dim1=1, dim2=2).log().sum(1) - self.rank * log_weight
        return determinant + (self.loss if self.logistic else self.free * self.loss.log())


def choose_smoothing(design: Tensor, outcome: Tensor, penalty: Tensor, logistic: bool, copies: int = 1) -> Tensor:
    """The log weight of the penalty. `design` is (batch, row, column), of about unit size; `outcome` (batch, row)."""
    search = _Search(design, outcome, penalty, logistic, copies)
    rows, positive = design.shape[1] / copies, penalty[penalty > 0]
    # The criterion can have several minima, so a grid comes first, from the smoothest fit to the roughest.
    grid = torch.arange(math.log(1e5 * rows / positive.min()), math.log(1e-5 * rows / positive.max()), -1.5)
    grid = grid.to(design.dtype)[:, None].expand(-1, len(design))
    values, starts = [], []
    for point in grid:
        values.append(search(point))
        starts.append(search.coefficients)
    best, batch = torch.stack(values).argmin(0), torch.arange(len(design))
    search.coefficients = torch.stack(starts)[best, batch]
    low, high = grid[best, batch] - 1.5, grid[best, batch] + 1.5
    inner = low + GOLDEN * (high - low)
    value = search(inner)
    for _ in range(14):
        other = low + high - inner
        trial = search(other)
        better = trial < value
        inner, other = torch.where(better, other, inner), torch.where(better, inner, other)
        low, high, value = (
            torch.where(other < inner, other, low),
            torch.where(other < inner, high, other),
            value.minimum(trial),
        )
    return inner


def fit_penalised(design: Tensor, outcome: Tensor, penalty: Tensor, logistic: bool, log_weight: Tensor) -> PenalisedFit:
    search = _Search(design, outcome, penalty, logistic)
    search(log_weight.expand(len(design)))
    inverse = torch.cholesky_inverse(search.factor)
    scale = 1.0 if logistic else (search.loss / search.free)[:, None, None]
    return PenalisedFit(search.coefficients, inverse * scale, (inverse * search.gram).sum((1, 2)))


def separates(columns: Tensor, outcome: Tensor) -> bool:
    """Whether some combination of the columns never misclassifies, so that no maximum exists (Konis 2007)."""
    signed = (columns * (2 * outcome - 1)[:, None]).numpy()
    found = scipy.optimize.linprog(-signed.sum(0), A_ub=-signed, b_ub=0 * signed[:, 0], bounds=(-1, 1))
    return bool(found.success and -found.fun > 1e-5)
