"""Regressions of many outcomes at once, with variances that allow any dependence within a unit.

They are CR2, which is HC2 where each unit is one row, with the degrees of freedom of Bell and McCaffrey (2002).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

SINGULAR = 1e-10  # the least eigenvalue of the columns' correlations
KNOWN = 0.9  # the share of a coefficient's variance that the residuals must be able to show
ROOM = 4_000_000  # numbers at a time
ROUNDS, SETTLED, SEPARATED = 40, 1e-7, 25.0  # of Fisher scoring; the last is a linear predictor past which none exists


class Fitted(NamedTuple):
    """NaN where a regression cannot be made."""

    estimates: np.ndarray  # (..., outcome, column)
    covariances: np.ndarray  # (..., outcome, column, column)
    df: np.ndarray  # like `estimates`

    @property
    def variances(self) -> np.ndarray:
        return self.covariances.diagonal(axis1=-2, axis2=-1)

    def widened(self, variances: np.ndarray) -> "Fitted":
        """By these, (outcome, column)."""
        return self._replace(covariances=self.covariances + variances[..., None] * np.eye(variances.shape[-1]))

    def of_columns(self, columns: list[int]) -> "Fitted":
        return Fitted(
            self.estimates[..., columns], self.covariances[..., columns, :][..., columns], self.df[..., columns]
        )


def stacked(each: list[Fitted]) -> Fitted:
    return Fitted(*map(np.stack, zip(*each, strict=True)))


def by_unit(units: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that sums the first axis, of rows, within each unit. Units are numbered from zero."""
    matrix = scipy.sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))
    return lambda values: (matrix @ values.reshape(len(units), -1)).reshape(-1, *values.shape[1:])


class Sandwich:
    """For columns (batch, row, column), of which a row of zeros counts for nothing. It gives the `wanted` ones."""

    def __init__(self, columns: np.ndarray, units: np.ndarray, wanted: list[int] | slice = slice(None)) -> None:
        sizes = np.linalg.norm(columns, axis=1)
        sizes[sizes < 1e-100] = 1  # its eigenvalue shows that the regression cannot be made
        values, vectors = np.linalg.eigh(columns.mT @ columns / sizes[:, None] / sizes[..., None])
        inverse = vectors / np.sqrt(values.clip(SINGULAR))[:, None] / sizes[..., None]  # of a root of the products
        self.basis, self.inverse, self.summed = columns @ inverse, inverse[:, wanted], by_unit(units)
        rows = self.basis.swapaxes(0, 1)
        # The weight of each residual in each estimate's error; by unit, their squares and their sums along the basis.
        if units.max() + 1 == len(units):
            self.weights = (self.basis @ self.inverse.mT).swapaxes(0, 1) * _inflation(
                np.square(rows).sum(2, keepdims=True)
            )
            squares, along = self.weights**2, self.weights[..., None] * rows[:, :, None]
        else:
            places = np.split(units.argsort(kind="stable"), np.bincount(units).cumsum()[:-1])
            members = [np.ascontiguousarray(self.basis[:, own]) for own in places]
            leverages, axes = np.linalg.eigh(products := np.stack([own.mT @ own for own in members]))
            adjusted = self.inverse @ (axes * _inflation(leverages)[:, :, None]) @ axes.mT
            self.weights = np.empty((*rows.shape[:2], adjusted.shape[2]))
            for place, own, mixture in zip(places, members, adjusted, strict=True):
                self.weights[place] = (own @ mixture.mT).swapaxes(0, 1)
            along = adjusted @ products
            squares = (along * adjusted).sum(3)
        lost, each = np.square(along).sum(3), along.transpose(1, 2, 0, 3)
        with np.errstate(invalid="ignore", divide="ignore"):
            self.df = (squares - lost).sum(0) ** 2 / (
                (squares * (squares - 2 * lost)).sum(0) + np.square(each.mT @ each).sum((2, 3))
            )
        # What one unit decides alone has no estimate of its variance, so the expected sandwich falls short.
        is_known = (squares - lost).sum(0) > KNOWN * np.square(self.inverse).sum(2)
        self.df = np.where((values[:, :1] > SINGULAR) & is_known, self.df, np.nan)

    def errors(self, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (batch, row, outcome): the estimates, (batch, outcome, column), and each unit's part in their error."""
        along = self.basis.mT @ outcomes
        residuals = (outcomes - self.basis @ along).swapaxes(0, 1)
        errors = np.stack([self.summed(residuals * own[..., None]) for own in np.moveaxis(self.weights, 2, 0)], -1)
        return (self.inverse @ along).mT + 0 * self.df[:, None], np.moveaxis(errors, 0, -1)

    def fit(self, outcomes: np.ndarray) -> Fitted:
        estimates, errors = self.errors(outcomes)
        return Fitted(estimates, errors @ errors.mT, self.df[:, None] + 0 * estimates)


def _inflation(leverages: np.ndarray) -> np.ndarray:
    return np.where(leverages < 1 - 1e-8, (1 - leverages).clip(1e-8) ** -0.5, 0)


def least_squares(columns: np.ndarray, outcomes: np.ndarray, units: np.ndarray) -> Fitted:
    """`columns` is (imputation or one, row, column), and `outcomes` (imputation, row, outcome)."""
    if len(columns) > 1:
        return stacked(
            [
                Fitted(*(part[0] for part in least_squares(*own, units)))
                for own in zip(columns[:, None], outcomes[:, None], strict=True)
            ]
        )
    sandwich, (count, rows, size), parts = Sandwich(columns, units), outcomes.shape, []
    for own in np.array_split(outcomes, min(count, -(-outcomes.size * columns.shape[2] // ROOM))):
        found = sandwich.fit(own.swapaxes(0, 1).reshape(1, rows, -1).astype(float))
        parts.append([part.reshape(len(own), size, *part.shape[2:]) for part in found])
    return Fitted(*map(np.concatenate, zip(*parts, strict=True)))


def weighted(columns: np.ndarray, outcomes: np.ndarray, weights: np.ndarray, units: np.ndarray) -> Fitted:
    """Of one data set, in which each outcome has its own weights, (outcome, row)."""
    roots = np.sqrt(weights)[..., None]
    return Fitted(*(own[:, 0] for own in Sandwich(columns * roots, units).fit(outcomes[..., None] * roots)))


def generalised(columns: np.ndarray, outcomes: np.ndarray, units: np.ndarray, family: str) -> Fitted:
    """Logistic or Poisson regression of one data set, by Fisher scoring. `outcomes` is (outcome, row)."""
    is_logistic = family == "binomial"
    linear = (
        scipy.special.logit((outcomes + 0.5) / 2)
        if is_logistic
        else np.log(outcomes + 0.1 * outcomes.mean(1, keepdims=True) + 1e-9)
    )
    basis = np.linalg.qr(columns).Q
    for _ in range(ROUNDS):
        mean = scipy.special.expit(linear) if is_logistic else np.exp(linear)
        weights = (mean * (1 - mean) if is_logistic else mean).clip(1e-12)
        working, scaled = linear + (outcomes - mean) / weights, basis.T * weights[:, None]
        before, linear = linear, (basis @ np.linalg.solve(scaled @ basis, scaled @ working[..., None]))[..., 0]
        linear = linear.clip(-SEPARATED, SEPARATED if is_logistic else 700)
        if not (moving := np.abs(linear - before).max(1) > SETTLED).any():
            break
    found, fails = weighted(columns, working, weights, units), moving | (linear.min(1) <= -SEPARATED)
    fails |= is_logistic & (linear.max(1) >= SEPARATED)
    return found._replace(estimates=np.where(fails[:, None], np.nan, found.estimates))
