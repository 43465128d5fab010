"""Scalar-on-function regression, pooled over imputations."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
import torch

from ..data.covariates import Coding, by_subject
from ..data.inputs import observe
from ..data.modes import flat_label
from ..data.observations import Observations
from ..errors import DataWarning, InputError, listing, warn
from ..numerics import splines
from ..numerics.calls import public
from ..numerics.team import Team
from ..posterior.posterior import Posterior, view_of
from ..settings import check_choice, check_count, check_level
from .discrepancy import REPLICATES, Check, can_check
from .groups import named
from .penalised import choose_smoothing, fit_penalised, separates
from .pooling import Pooled, combine, with_enough
from .variables import knowing, with_draws

_SEPARATION = (
    "Separation: the curves or a covariate predict the outcome perfectly for some or all subjects, so the logistic "
    "coefficients are infinite. Remove or merge the covariate or category that does it, or add subjects."
)


@dataclass(frozen=True, repr=False)
class Regression:
    """link(E outcome) = intercept + covariates' effects + the integral of coefficient(t) * curve(t) dt."""

    family: str
    time: np.ndarray
    coefficient: Pooled  # at each time
    scalars: Pooled  # the intercept and the covariates
    integral: Pooled  # of the coefficient: the effect of raising the whole curve by one
    subjects: int
    _root: np.ndarray = field(compare=False)  # times its transpose, the coefficient's total covariance

    @property
    def estimate(self) -> np.ndarray:
        return self.coefficient.estimate

    @property
    def discrepancy(self) -> np.ndarray:
        """Of the coefficient, at each time: see `analyse`."""
        return self.coefficient.discrepancy

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise limits for the coefficient, or a band that holds all of it with that probability."""
        if simultaneous:
            noise = np.random.default_rng(0).standard_normal((self._root.shape[1], 10_000))
            root = (self._root / np.linalg.norm(self._root, axis=1, keepdims=True))[:: -(-len(self.time) // 500)]
            largest = np.quantile(np.abs(root @ noise).max(0), check_level(level))
            level = max(level, float(2 * scipy.special.ndtr(largest) - 1))
        return self.coefficient.interval(level)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for the intercept, for each covariate, and for the coefficient's integral."""
        return pd.concat([self.scalars.to_frame(level), self.integral.to_frame(level)])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each time, with pointwise limits and the simultaneous band."""
        lower, upper = self.interval(level, simultaneous=True)
        table = self.coefficient.to_frame(level).assign(band_lower=lower, band_upper=upper)
        table.insert(0, "time", self.time)
        return table

    def __repr__(self) -> str:
        count = self.coefficient.imputations
        source = f"{count} imputations" if count > 1 else "complete curves"
        return (
            f"Scalar-on-function regression ({self.family}; {self.subjects} subjects; "
            f"{source})\n{self.summary().to_string(float_format='{:.4g}'.format)}"
        )


class Spline(NamedTuple):
    """The coefficient's basis."""

    functions: np.ndarray  # (time, function)
    integrals: np.ndarray  # (function,) as is the next
    penalty: np.ndarray
    times: np.ndarray
    labels: list[str]


def _feature_position(data: Observations, feature: Any) -> int:
    if feature is None and data.feature_count == 1:
        return 0
    if data.features is None:
        raise InputError("These curves have no features. Leave feature= out.")
    if (feature := flat_label(feature)) is None or feature not in data.features:
        raise InputError(f"Choose the curves with feature=, one of {listing(data.features)}; not {feature!r}.")
    return int(data.features.get_indexer(pd.Index([feature]))[0])


def _outcome(outcome: Any, data: Observations, logistic: bool) -> np.ndarray:
    table = by_subject(outcome, data.subjects, "outcome", data.reordered)
    if table.shape[1] != 1:
        raise InputError(f"outcome must be one column, but it has {listing(table.columns)}.")
    if table.iloc[:, 0].nunique() < 2:
        raise InputError("The outcome is constant, so there is nothing to explain. Check its coding.")
    try:
        values = table.iloc[:, 0].astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The outcome holds {listing(table.iloc[:, 0].unique(), 3)}. Code it as numbers.") from None
    if np.isinf(values).any():
        raise InputError("The outcome has an infinite value. Correct it, or set it to NaN.")
    if logistic and not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise InputError(f"A binomial outcome must be 0 or 1, but it holds {listing(np.unique(values), 4)}. Recode it.")
    return values


def _curve_columns(
    curves: Any, data: Observations, position: int, count: int, weighted: np.ndarray, of: str
) -> np.ndarray:
    """(imputation, subject, function): each curve's integral against each basis function."""
    if isinstance(curves, Posterior):
        return np.concatenate(
            [block.imputations(count, of)[:, :, position] @ weighted for block in view_of(curves).blocks()], 1
        )
    values = data.dense(np.arange(len(data.subjects)))[:, position]
    if np.isnan(values).any():
        raise InputError("The curves have gaps. Pass impute(curves) in their place.")
    return (values @ weighted)[None]


def _check_design(design: torch.Tensor, outcome: torch.Tensor, free: int, logistic: bool) -> None:
    if len(outcome) < free + 3:
        raise InputError(f"{len(outcome)} subjects are too few for {free} unpenalised terms. Use fewer covariates.")
    if not bool(outcome.std() > 0):
        raise InputError("The outcome is constant among the subjects with complete rows. Check its coding.")
    if int(torch.linalg.matrix_rank(design[0, :, :free], rtol=1e-7)) < free:
        raise InputError(
            "The covariates, the curves' averages and their slopes are collinear. Remove a covariate that is constant "
            "or that the others determine; curves that were each centred cannot identify the coefficient's level."
        )
    if logistic and any(separates(own[:, :free], outcome) for own in design):
        raise InputError(_SEPARATION)


def _fit(
    design: torch.Tensor, outcome: torch.Tensor, penalty: torch.Tensor, logistic: bool, bootstrap: int, seed: int
) -> tuple[np.ndarray, np.ndarray, float | None, torch.Tensor]:
    """Coefficients, their covariances, the complete-data degrees of freedom, and the smoothing weight."""
    count, rows = design.shape[:2]
    # One smoothing weight, from all imputations stacked. Alone, each would take its own imputation noise for signal.
    smoothing = choose_smoothing(design.flatten(0, 1)[None], outcome.repeat(count)[None], penalty, logistic, count)
    fit = fit_penalised(design, outcome.expand(count, -1), penalty, logistic, smoothing)
    if logistic and bool((((design @ fit.coefficients[..., None])[..., 0] > 0) == (outcome > 0)).all(1).any()):
        raise InputError(_SEPARATION)
    covariances = list(fit.covariance)
    rng = np.random.default_rng(seed)
    # A resample repeats subjects, which a weight of its own would take for signal, so all share the data's.
    for number in range(len(design) if bootstrap else 0):
        samples = torch.from_numpy(rng.integers(rows, size=(bootstrap, rows))).split(max(1, 100_000 // rows))
        problems = ((design[number][sample], outcome[sample], penalty, logistic) for sample in samples)
        fits = [fit_penalised(*problem, smoothing) for problem in problems]
        covariances[number] = torch.cat([own.coefficients for own in fits]).T.cov()
    df = None if logistic else max(1.0, rows - float(fit.effective_df.mean()))
    return fit.coefficients.numpy(), torch.stack(covariances).numpy(), df, smoothing


@public
def sofr(
    posterior: Any,
    outcome: Any,
    covariates: Any = None,
    family: str = "gaussian",
    *,
    time: Any = None,
    feature: Any = None,
    of: str = "value",
    imputations: int | None = None,
    basis_size: int = 20,
    bootstrap: int = 0,
    seed: int = 0,
    check: bool = True,
) -> Regression:
    """Regress an outcome on curves with a penalised spline, smoothed by REML, and pool over the imputations.

    Args:
        posterior: from `impute`; or complete curves, given as for `impute`. The model is fitted again with the outcome
            and the covariates, if it lacks them.
        outcome, covariates: a row for each subject, or the names of the posterior's covariates.
        family: "gaussian", or "binomial" for logistic regression on an outcome of 0 and 1.
        time: of complete curves. The coefficient is per unit of the curve and of time.
        feature: which of a tensor's features gives the curves.
        of: "value" if the outcome depends on the values as they would be measured at the posterior's times; "curve" if
            it depends on the underlying curve, and the rest is measurement error.
        basis_size: the number of the coefficient's splines.
        bootstrap, seed: resamples for each imputation's variance (the paper uses 100), and their seed. 0 is analytic.
        imputations, check: as for `analyse`.

    Returns:
        The coefficient function as `time`, `estimate` and `interval()`, and the other terms in `summary()`.

    Example:
        >>> cohort = bf.simulate_regression(60, points=12, observed=8, seed=0)
        >>> fitted = bf.impute(cohort.data, cohort.time, covariates=cohort.outcome, seed=0)
        >>> bf.sofr(fitted, cohort.outcome).estimate.shape
        (12,)
    """
    check_choice("family", family, ("gaussian", "binomial", "logistic"))
    check_choice("of", of, ("value", "curve") if isinstance(posterior, Posterior) else ("value",))
    logistic, imputed = family != "gaussian", isinstance(posterior, Posterior)
    bootstrap = bootstrap and check_count("bootstrap", bootstrap, 10)
    if imputed and time is not None:
        raise InputError("A posterior has its own times. For others, pass posterior.predict(time=...).")
    if imputed:
        view_of(posterior).check_subjects()
        outcome, covariates = (named(view_of(posterior), own) for own in (outcome, covariates))
    data = view_of(posterior).data if imputed else observe(posterior, time)
    position, values = _feature_position(data, feature), _outcome(outcome, data, logistic)
    table = pd.DataFrame(index=range(len(values)))
    table = table if covariates is None else by_subject(covariates, data.subjects, "covariates", data.reordered)
    coding = Coding.learn(table)
    kept = ~np.isnan(values) & (imputed or ~table.isna().any(axis=1).to_numpy())
    if (ended := kept & data.ended(np.arange(len(kept))).any(1)).any():
        raise InputError(
            f"The curves of {ended.sum()} subjects end early ({listing(data.subjects[ended], 3)}), so they have no "
            "integral, and the others alone would be survivors. Pass posterior.predict(time=...) for a range that all "
            "reach; or, to study the survivors, give these subjects no outcome."
        )
    if not kept.all():
        lacks = "no outcome" if imputed else "no outcome or a missing covariate"
        warn(f"Left out {np.sum(~kept)} subjects with {lacks}: {listing(data.subjects[~kept])}.", DataWarning)
    if imputed:
        wanted = pd.concat([pd.Series(values, name="_outcome" if "outcome" in table else "outcome"), table], axis=1)
        posterior = Posterior(knowing(posterior, wanted, check=check, of=of))
    distinct = np.unique(data.grid)
    if len(distinct) < 4 or kept.sum() < 2:
        raise InputError("sofr needs curves with at least four distinct times, and subjects with complete rows.")
    basis_size, source, nodes = check_count("basis_size", basis_size, 4, 100), posterior, data.grid
    seen = np.union1d(data.time[(distinct[0] < data.time) & (data.time < distinct[-1])], distinct[[0, -1]])
    if of == "curve" and 4 <= len(seen) <= min(basis_size, len(distinct) - 1) and view_of(posterior).fit.predicts:
        # Between a few common visits nothing informs the outcome's effect, and the regression would feed on its draws.
        source, nodes = Posterior(view_of(posterior).with_times(data.on_grid(seen))), seen
    basis = splines.smooth_basis((nodes - distinct[0]) / np.ptp(distinct), basis_size)
    functions, at_nodes = (basis((own - distinct[0]) / np.ptp(distinct)) for own in (data.grid, nodes))
    weights = at_nodes * splines.trapezoid_weights(nodes)[:, None]
    labels = [f"the coefficient at {time}" for time in data.time_labels()]

    def raw_columns(curves: Any, count: int) -> np.ndarray:
        columns, scalars = _curve_columns(curves, data, position, count, weights, of), coding.encode(table)
        scalars = with_draws(view_of(curves), scalars, count, of) if imputed else scalars[None]
        return np.concatenate([np.broadcast_to(scalars, (len(columns), *scalars.shape[1:])), columns], 2)[:, kept]

    def run(count: int) -> Regression:
        whole = None
        if check and imputed and can_check(view_of(source)):
            whole = raw_columns(Posterior(view_of(source).unseen(replicates := min(count, REPLICATES))), replicates)
        spline = Spline(functions, weights.sum(0), basis.frequency**4, data.time_labels().to_numpy(), labels)
        return _regression(
            raw_columns(source, count), whole, values[kept], coding.names, spline, logistic, bootstrap, seed
        )

    found = with_enough(run, lambda own: (own.integral.monte_carlo_error, own.integral.standard_error), imputations, 20)
    if checks := [own._check for own in (found.scalars, found.integral, found.coefficient) if own._check]:
        Check.join(checks).warn(view_of(posterior))
    return found


def _regression(
    raw: np.ndarray,
    whole: np.ndarray | None,
    outcome: np.ndarray,
    names: list[str],
    spline: Spline,
    logistic: bool,
    bootstrap: int,
    seed: int,
) -> Regression:
    """`raw` is (imputation, subject, column), with the named columns first; `whole` is of data drawn whole."""

    # Fit on centred columns of unit size; `back` and `shift` return to the user's units.
    def standardised(raw: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.concatenate([np.ones_like(raw[..., :1]), (raw - centre) / spread], 2))

    count, centre, spread = len(names), raw.mean((0, 1)), raw.std((0, 1))
    spread[count:] = spread[count:].max()
    spread[spread == 0] = 1
    design, replicated = standardised(raw), None
    shift, size = (0.0, 1.0) if logistic else (outcome.mean(), outcome.std() or 1.0)
    response = torch.from_numpy((outcome - shift) / size)
    back = size * np.diag(np.append(1, 1 / spread))
    back[0, 1:] = -size * centre / spread
    _check_design(design, response, count + 3, logistic)
    penalty = torch.from_numpy(np.append(np.zeros(count + 1), spline.penalty))
    with Team().working(design.device):
        estimates, covariances, df, smoothing = _fit(design, response, penalty, logistic, bootstrap, seed)
    if whole is not None:
        fit = fit_penalised(standardised(whole), response.expand(len(whole), -1), penalty, logistic, smoothing)
        replicated = fit.coefficients.numpy() @ back.T
        replicated[:, 0] += shift
    estimates, covariances = estimates @ back.T, back @ covariances @ back.T
    estimates[:, 0] += shift

    head, tail = slice(count + 1), slice(count + 1, None)

    def checked(pooled: Pooled, part: slice, rows: np.ndarray, labels: Any = None) -> Pooled:
        if replicated is None:
            return pooled
        found = Check.of(pooled, estimates[:, part] @ rows.T, replicated[:, part] @ rows.T, labels)
        return pooled._allowing(found)

    def along(rows: np.ndarray, names: pd.Index | None = None, labels: Any = None) -> Pooled:
        variances = (rows @ covariances[:, tail, tail] * rows).sum(2)
        return checked(combine(estimates[:, tail] @ rows.T, variances, df, names), tail, rows, labels)

    between = np.cov(estimates[:, tail].T) if len(estimates) > 1 else 0
    spectrum, vectors = np.linalg.eigh(covariances[:, tail, tail].mean(0) + (1 + 1 / len(estimates)) * between)
    integral = along(spline.integrals[None], pd.Index(["curve (integral)"]))
    coefficient = along(spline.functions, labels=spline.labels)
    others = combine(estimates[:, head], covariances[:, head, head], df, pd.Index(["intercept", *names]))
    others = checked(others, head, np.eye(count + 1))
    return Regression(
        "binomial" if logistic else "gaussian",
        spline.times,
        coefficient,
        others,
        integral,
        len(outcome),
        spline.functions @ vectors * np.sqrt(spectrum.clip(0)),
    )
