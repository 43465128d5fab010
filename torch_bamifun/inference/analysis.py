"""Running the user's analysis on each completed data set, and on data that the model draws whole."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.covariates import by_subject, by_visit
from ..errors import InputError
from ..numerics.calls import public
from ..posterior.posterior import Posterior, view_of
from ..posterior.tables import Tables, relinked
from ..posterior.view import View
from .discrepancy import REPLICATES, Check, can_check
from .pooling import Pooled, checked_pool, stack, with_enough
from .variables import by_cell, knowing, split_by_change


class Result(NamedTuple):
    estimate: Any
    variance: Any  # or covariance
    df: float | None = None


def _from_model(estimates: Any, covariance: Any, errors: Any, df: float | None) -> Result:
    """A fit's own standard errors count. lifelines keeps its robust ones apart from its model-based covariance."""
    if np.ndim(estimates) == 2:  # a multinomial model has a column for each outcome
        estimates, errors = np.ravel(estimates, "F"), None if errors is None else np.ravel(errors, "F")
    if isinstance(covariance, pd.DataFrame) and isinstance(covariance.index, pd.MultiIndex):
        names = pd.Index([":".join(map(str, label)) for label in covariance.index])
        estimates, covariance = (
            pd.Series(np.asarray(estimates), names),
            pd.DataFrame(covariance.to_numpy(), names, names),
        )
    if errors is None or np.allclose(np.square(errors), np.diag(covariance), rtol=1e-6, atol=0, equal_nan=True):
        return Result(estimates, covariance, df)
    return Result(estimates, 0 * estimates + np.square(np.asarray(errors)), df)


def _as_result(found: Any) -> Result:
    if hasattr(found, "params_") and hasattr(found, "variance_matrix_"):
        return _from_model(found.params_, found.variance_matrix_, getattr(found, "standard_errors_", None), None)
    if hasattr(found, "effect") and hasattr(found, "sd"):  # statsmodels' t_test
        df, errors = found.df_denom if found.distribution == "t" else None, np.ravel(found.sd)
        names = getattr(found, "c_names", None)
        return Result(pd.Series(np.ravel(found.effect), names), pd.Series(errors**2, names), df)
    if hasattr(found, "margeff") and hasattr(found, "summary_frame"):  # and its get_margeff
        table = found.summary_frame().set_axis([str(own) for own in found.summary_frame().index])
        return Result(table.iloc[:, 0], table.iloc[:, 1] ** 2)
    if hasattr(found, "fe_params") and hasattr(found, "cov_re"):  # whose variances are multiples of the residual one
        covariance, size = found.cov_params(), len(found.fe_params)
        return Result(found.fe_params, getattr(covariance, "iloc", covariance)[:size, :size])
    if hasattr(found, "params") and hasattr(found, "cov_params"):
        df = None
        if getattr(found, "use_t", False):  # with clusters, inference has fewer than the residuals
            df = float(getattr(found, "df_resid_inference", None) or found.df_resid)
        return _from_model(found.params, found.cov_params(), getattr(found, "bse", None), df)
    if not isinstance(found, tuple) or len(found) != 2:
        raise InputError(
            "analysis must return a pair (estimate, variance), or a fitted statsmodels or lifelines model."
        )
    return Result(*found)


@public
def _whole_data(view: View, count: int) -> Any:
    return view.wrap(view.unseen(count).imputations(count))


def _replicated(view: View, analysis: Callable[[Any], Any], pooled: Pooled) -> np.ndarray:
    """(replicate, estimate). Other data can fail an analysis that the user's own do not, as by separation."""
    found, failures = [], []
    with warnings.catch_warnings(action="ignore"):
        for whole in _whole_data(view, count := min(REPLICATES, pooled.imputations)):
            try:
                estimates = stack([_as_result(analysis(whole)).estimate], "estimates", pooled.names)
                found.append(estimates.reshape(np.size(pooled.estimate)))
            except Exception as error:  # the analysis is the user's, and can fail in any way
                failures.append(error)
    if len(failures) > len(found):
        raise InputError(
            f"The analysis failed on {len(failures)} of {count} data sets that the model drew whole "
            f"({failures[0]!r:.120}), so they may not look like yours, and the result cannot be checked. Look at "
            "bf.plots.distributions(posterior); for the number without this check, pass check=False."
        ) from failures[0]
    return np.reshape(found, (len(found), np.size(pooled.estimate)))


def _knowing(posterior: Posterior, variables: Any, check: bool) -> View:
    data = view_of(posterior).data
    if (table := by_visit(variables)) is None:
        return knowing(posterior, by_subject(variables, data.subjects, "variables", data.reordered), check=check)
    return knowing(posterior, *split_by_change(by_cell(table, data), len(data.subjects)), check=check)


@public
def with_variables(posterior: Posterior | Tables, variables: Any, check: bool = True) -> Any:
    if variables is None:
        return posterior
    if isinstance(posterior, Tables):
        return Tables(relinked({name: _knowing(posterior.table(name), variables, check) for name in posterior.names}))
    return Posterior(_knowing(posterior, variables, check))


def analyse(
    posterior: Posterior | Tables,
    analysis: Callable[[Any], Any],
    imputations: int | None = None,
    complete_df: float | None = None,
    *,
    variables: Any = None,
    check: bool = True,
) -> Pooled:
    """Run `analysis` on each completed data set, and pool the results.

    Args:
        posterior: from `impute`.
        analysis: returns (estimate, variance or covariance); a fitted model of statsmodels or lifelines; or
            statsmodels' contrasts or marginal effects. With several tables it is given a dict of them, and the result
            is not checked.
        imputations: the number of completed data sets. By default 20, or as many as the Monte Carlo error needs.
        complete_df: the degrees of freedom with complete data. By default the least that the fitted models report.
        variables: what the analysis reads besides the completed data, given as `impute` takes covariates. The model is
            fitted again with any that it lacks.
        check: also run it on data sets that the model draws whole, which gives `discrepancy`, and refuse if the model
            cannot reproduce what it finds.

    Returns:
        The pooled result, with `estimate`, `standard_error`, `p_value`, `interval()` and `to_frame()`.

    Example:
        >>> last = bf.analyse(posterior, lambda data: (data[:, -1].mean(), data[:, -1].var() / len(data)))
        >>> bool(0 < last.missing_information < 1)
        True
    """
    known = with_variables(posterior, variables, check)
    view = None if isinstance(known, Tables) else view_of(known)

    def run(count: int) -> tuple[Pooled, Any]:
        estimates, variances, dfs = zip(*map(_as_result, map(analysis, known.imputations(count))), strict=True)
        df = min(filter(None, dfs), default=None) if complete_df is None else complete_df
        return checked_pool(estimates, variances, df), estimates

    pooled, estimates = with_enough(run, lambda own: (own[0].monte_carlo_error, own[0].standard_error), imputations, 20)
    if not (check and view and can_check(view)):
        return pooled
    found = Check.of(pooled, stack(estimates, "estimates", pooled.names), _replicated(view, analysis, pooled))
    found.refuse(view)
    return replace(pooled, _check=found)
