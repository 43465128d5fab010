"""Rubin's rules."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import scipy.stats

from ..data.inputs import to_numpy
from ..errors import DataWarning, InputError, listing, warn
from ..settings import check_count, check_level, check_positive
from .discrepancy import Check

TINY_SHARE = 1e-8  # stands for no between-imputation variance, so that degrees of freedom stay finite
FEWEST_DF = 1.0  # below it, an interval's width passes any bound
NOISY, WANTED = 0.15, 0.1  # Monte Carlo error over the standard error (White, Royston and Wood 2011)


Found = TypeVar("Found")


class WaldTest(NamedTuple):
    statistic: float
    df1: int
    df2: float
    p_value: float


@dataclass(frozen=True, repr=False)
class Pooled:
    """Each figure has the shape of one estimate."""

    estimate: Any
    variance: Any  # within + (1 + 1 / m) between
    df: Any
    missing_information: Any
    within: Any
    between: Any
    imputations: int
    names: pd.Index | None = None
    _matrices: tuple[np.ndarray, np.ndarray] | None = field(default=None, compare=False)  # within, between
    _complete_df: float | None = None
    _check: Check | None = field(default=None, compare=False)

    @property
    def discrepancy(self) -> Any:
        """The estimate in data that the model draws whole, less this one, in standard errors. NaN if unchecked."""
        found = np.full(np.size(self.estimate), np.nan) if self._check is None else self._check.discrepancy
        return found.reshape(np.shape(self.estimate))[()]

    @property
    def standard_error(self) -> Any:
        return np.sqrt(self.variance)

    @property
    def monte_carlo_error(self) -> Any:
        """The standard deviation of the estimate over other sets of as many imputations."""
        return np.sqrt(self.between / self.imputations)

    @property
    def p_value(self) -> Any:
        """Two-sided, against zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(self.estimate == 0, 0.0, np.abs(self.estimate) / self.standard_error)
        return 2 * scipy.stats.t.sf(ratio, self.df)

    def _allowing(self, check: Check) -> "Pooled":
        """With the likely bias of any estimate that fails its check counted as error."""
        added = check.allowance.reshape(np.shape(self.estimate))[()]
        matrices = self._matrices and (self._matrices[0] + np.diag(np.ravel(added)), self._matrices[1])
        return replace(
            self, variance=self.variance + added, within=self.within + added, _matrices=matrices, _check=check
        )

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        half = scipy.stats.t.ppf((1 + check_level(level)) / 2, self.df) * self.standard_error
        return self.estimate - half, self.estimate + half

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each estimate."""
        lower, upper = self.interval(level)
        columns = {"estimate": self.estimate, "standard_error": self.standard_error, "lower": lower, "upper": upper}
        columns |= {"df": self.df, "p_value": self.p_value, "missing_information": self.missing_information}
        columns["monte_carlo_error"] = self.monte_carlo_error
        if self._check is not None:
            columns["discrepancy"] = self.discrepancy
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, self.names)

    def wald_test(self, terms: Sequence[Any] | None = None) -> WaldTest:
        """That all these terms (names or positions) are zero: D1 of Li, Raghunathan and Rubin (1991)."""
        if self._matrices is None:
            raise InputError("A joint test needs covariance matrices. Give pool variances of shape (m, k, k).")
        labels = pd.RangeIndex(len(self.estimate))
        if self.names is not None and (terms is None or not all(isinstance(term, int) for term in terms)):
            labels = self.names
        index = labels.get_indexer(labels if terms is None else pd.Index(terms))
        if not len(index) or (index < 0).any():
            raise InputError(f"terms must be a list of some of {listing(labels, 20)}, not {terms!r}.")
        within, between = (matrix[np.ix_(index, index)] for matrix in self._matrices)
        scale = np.sqrt(within.diagonal())
        if not scale.all() or np.linalg.eigvalsh(within / np.outer(scale, scale))[0] < 1e-12:
            raise InputError("These terms' covariance matrix is singular. Test fewer of them.")
        count, estimate = len(index), self.estimate[index]
        increase = (1 + 1 / self.imputations) * np.trace(np.linalg.solve(within, between)) / count
        statistic = float(estimate @ np.linalg.solve(within, estimate) / (count * (1 + increase)))
        df = _wald_df(max(increase, TINY_SHARE), count, self.imputations, self._complete_df)
        return WaldTest(statistic, count, df, float(scipy.stats.f.sf(statistic, count, min(df, 1e10))))

    def __repr__(self) -> str:
        return (
            f"Pooled over {self.imputations} "
            f"imputations\n{self.to_frame().to_string(float_format='{:.4g}'.format, max_rows=30)}"
        )


def _observed_df(complete_df: float) -> float:
    return complete_df * (complete_df + 1) / (complete_df + 3)


def _wald_df(increase: float, count: int, imputations: int, complete_df: float | None) -> float:
    """The large-sample value, or that of Reiter (2007) where it is defined."""
    total = count * (imputations - 1)
    large = total * (1 + 1 / count) * (1 + 1 / increase) ** 2 / 2
    if total > 4:
        large = 4 + (total - 4) * (1 + (1 - 2 / total) / increase) ** 2
    if complete_df is None:
        return float(large)
    observed, a = _observed_df(complete_df), increase * total / max(total - 2, 1)
    c, d = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if total <= 4 or d <= 0:
        return float(1 / (1 / large + (1 + increase) / observed))
    terms = c / ((1 + a) ** 2 * d) + (8 * c / d + 4) / ((1 + a) * d) + 4 / (c * d) + 16 * c / d**3 + 8 / d**2
    return float(4 + 1 / (1 / d + a**2 * terms / (total - 4)))


def combine(estimates: np.ndarray, variances: np.ndarray, complete_df: Any, names: pd.Index | None = None) -> Pooled:
    """Rubin's rules for checked arrays. A single estimate stands for complete data."""
    count, matrices = len(estimates), None
    deviations = estimates - estimates[0]  # exactly zero when the imputations agree
    deviations = (deviations - deviations.mean(0)) / np.sqrt(max(count - 1, 1))
    if variances.ndim > estimates.ndim:
        matrices = variances.mean(0), deviations.T @ deviations
        variances = variances.diagonal(axis1=1, axis2=2)
    within, between = variances.mean(0), np.square(deviations).sum(0)
    total = within + (1 + 1 / count) * between
    share = (1 + 1 / count) * between / np.where(total > 0, total, 1)
    df = max(count - 1, 1) / np.maximum(share, TINY_SHARE) ** 2
    if complete_df is not None and count == 1:
        df = np.minimum(df, complete_df)
    elif complete_df is not None:  # Barnard and Rubin (1999); with no within variance, only the imputations count
        df = np.where(within > 0, 1 / (1 / df + 1 / (_observed_df(complete_df) * np.maximum(1 - share, 1e-12))), df)[()]
        # That tends to none where nearly all is imputed, although the spread of the imputations is then well known.
        df = np.maximum(df, np.minimum(FEWEST_DF, complete_df))
    information = share + (1 - share) * 2 / (df + 3) * (count > 1)
    return Pooled(estimates.mean(0), total, df, information, within, between, count, names, matrices, complete_df)


def _noise(monte_carlo_error: Any, standard_error: Any) -> float:
    """Among many estimates, a tenth may be noisy by chance."""
    errors, totals = np.ravel(monte_carlo_error), np.ravel(standard_error)
    return float(np.quantile(errors[totals > 0] / totals[totals > 0], 0.9)) if (totals > 0).any() else 0.0


def with_enough(
    run: Callable[[int], Found], errors: Callable[[Found], tuple[Any, Any]], given: int | None, first: int
) -> Found:
    """Run an analysis on the given number of imputations, or else on as many as its Monte Carlo error needs.

    `errors` gives that error and the standard error. The first is at most the second over the root of the number.
    """
    found = run(count := first if given is None else check_count("imputations", given, 2))
    needed = min(10 * int(np.ceil(count * (_noise(*errors(found)) / WANTED) ** 2 / 10)), round(WANTED**-2))
    if given is None:
        return run(needed) if needed > count else found
    warn_if_noisy(*errors(found), count)
    return found


def warn_if_noisy(monte_carlo_error: Any, standard_error: Any, imputations: int) -> None:
    if (ratio := _noise(monte_carlo_error, standard_error)) > NOISY:
        warn(
            f"With {imputations} imputations the Monte Carlo error is {ratio:.0%} of the standard error, so another "
            f"seed could change the finding. About {10 * int(np.ceil(imputations * (ratio / WANTED) ** 2 / 10))} "
            f"would bring it down to {WANTED:.0%}.",
            DataWarning,
        )


def stack(items: Any, name: str, names: pd.Index | None) -> np.ndarray:
    """One array, with labelled pieces put in the order of `names`."""

    def check(labels: pd.Index) -> pd.Index:
        assert names is not None
        if len(labels) != len(names) or labels.has_duplicates or not labels.isin(names).all():
            raise InputError(
                f"Some {name} have the terms {listing(labels)}, not {listing(names)}. Fit one model to all."
            )
        return names

    def align(item: Any) -> np.ndarray:
        if names is not None and isinstance(item, pd.Series):
            item = item.loc[check(item.index)]
        elif names is not None and isinstance(item, pd.DataFrame):
            item = item.loc[check(item.index), check(item.columns)]
        return to_numpy(item, name)

    if names is not None and isinstance(items, pd.DataFrame):
        items = items[check(items.columns)]
    array = to_numpy([align(item) for item in items] if isinstance(items, list | tuple) else items, name)
    if not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0][0]
        raise InputError(f"The {name} of imputation {first} are missing or infinite. Find why that analysis failed.")
    return array


def pool(estimates: Any, variances: Any, complete_df: float | None = None) -> Pooled:
    """Combine the analyses of m imputations by Rubin's rules.

    Args:
        estimates: (m, ...): scalars, vectors or curves. The labels of pandas objects are kept, and matched.
        variances: squared standard errors of the same shape, or covariance matrices (m, k, k) for vectors.
        complete_df: the degrees of freedom that complete data would have, for Barnard and Rubin's correction.

    Returns:
        The pooled result, with `estimate`, `standard_error`, `p_value`, `interval()` and `to_frame()`.

    Example:
        >>> pooled = bf.pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
        >>> float(pooled.estimate), float(pooled.variance)
        (15.0, 8.0)
    """
    pooled = checked_pool(estimates, variances, complete_df)
    warn_if_noisy(pooled.monte_carlo_error, pooled.standard_error, pooled.imputations)
    return pooled


def checked_pool(estimates: Any, variances: Any, complete_df: float | None) -> Pooled:
    names = estimates.columns if isinstance(estimates, pd.DataFrame) else None
    if isinstance(estimates, list | tuple) and len(estimates) and isinstance(estimates[0], pd.Series):
        names = estimates[0].index
    values, spreads = stack(estimates, "estimates", names), stack(variances, "variances", names)
    if not values.ndim or len(values) < 2:
        raise InputError("Pooling needs at least two imputations, along the first axis. Twenty is usual.")
    matrices = values.ndim == 2 and spreads.shape == (*values.shape, values.shape[1])
    if spreads.shape != values.shape and not matrices:
        raise InputError(
            f"estimates have shape {values.shape} and variances {spreads.shape}. Give a variance for each estimate, "
            "or covariance matrices (m, k, k) for estimates (m, k)."
        )
    if ((spreads.diagonal(axis1=1, axis2=2) if matrices else spreads) < 0).any():
        raise InputError("A variance is negative. Give squared standard errors.")
    finite = complete_df is not None and complete_df != np.inf
    return combine(values, spreads, check_positive("complete_df", complete_df) if finite else None, names)


def with_q_values(table: pd.DataFrame, within: list[str] | None = None) -> pd.DataFrame:
    """Benjamini and Hochberg's, over all rows that have a test, or over those that agree in the columns `within`."""
    tested = table["p_value"].notna() & (table.get("standard_error", 1) > 0)
    table.insert(list(table).index("p_value") + 1, "q_value", table["p_value"])
    values = table["p_value"][tested].clip(0, 1)
    if len(values):
        sets = values.groupby([table[name] for name in within] if within else tested, observed=True)
        table.loc[tested, "q_value"] = sets.transform(scipy.stats.false_discovery_control)
    return table
