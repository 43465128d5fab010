"""`validate`: hide some of the user's own data, and see how well it is recovered."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .data.covariates import with_until
from .data.inputs import observe
from .data.observations import Observations
from .errors import InputError, listing, naming
from .fitting.imputation import impute
from .fitting.request import Request
from .fitting.several import table_requests
from .fitting.stopping import shortfall
from .numerics.calls import public
from .observation.layer import kind_of, over_mode
from .posterior import realism
from .posterior.diagnostics import Diagnostics
from .posterior.posterior import Posterior, view_of
from .posterior.view import View
from .settings import check_choice, check_count, check_level

METHODS = {"model": "mean", "linear interpolation": "interpolation", "feature mean": "feature_mean"}


@dataclass(frozen=True, repr=False)
class Validation:
    """`cells` has a row for each hidden value: [table,] subject, [feature,] time, value, and each method's guess."""

    cells: pd.DataFrame
    hide: str
    level: float
    diagnostics: Diagnostics
    distributions: pd.DataFrame  # by feature: the values that were kept, beside draws at the same cells

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """A row for each method, within each group of `by`: "feature", "subject", "time" or "table".

        error is the mean squared error over the hidden values' variance, within each feature and then averaged.
        coverage_se treats subjects as independent.
        """
        if by is not None:
            check_choice("by", by, [name for name in ("table", "subject", "feature", "time") if name in self.cells])
            return pd.concat(
                {key: replace(self, cells=part).summary() for key, part in self.cells.groupby(by)}, names=[by]
            )
        cells = self.cells
        squares = pd.DataFrame({name: (cells[column] - cells["value"]) ** 2 for name, column in METHODS.items()})
        variance = (
            cells["value"].groupby(cells.get("feature", 0 * cells["value"]), observed=True).transform("var", ddof=0)
        )
        table = pd.DataFrame(
            {"error": squares.div(variance.where(variance > 0), axis=0).mean(), "rmse": squares.mean() ** 0.5}
        )
        inside = cells["value"].between(cells["lower"], cells["upper"])
        excess = (inside - inside.mean()).groupby(cells["subject"]).sum()
        spread = excess.std() * len(excess) ** 0.5 / len(cells)
        table.loc["model", ["coverage", "coverage_se", "width"]] = (
            inside.mean(),
            spread,
            (cells["upper"] - cells["lower"]).mean(),
        )
        return table.rename_axis("method")

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.3g}".format, na_rep="")
        if differing := list(self.distributions.index[self.distributions["differs"] != ""]):
            table += f"\nDraws do not look like the values of {listing(differing)}: see .distributions."
        return (
            f"{len(self.cells)} values hidden as {self.hide}; {self.level:.0%} intervals; {self.diagnostics}\n{table}"
        )


def _choose(data: Observations, hide: str, share: float, rng: np.random.Generator) -> np.ndarray:
    """(entry,). Repeats at one time go together, so that none gives another away."""
    new = np.append(True, (np.diff(data.subject) != 0) | (np.diff(data.time) != 0))
    visit, feature, subject = (np.cumsum(new) - 1)[data.entries.visit], data.entries.feature, data.subject[new]
    if hide == "blocks":
        counts = np.bincount(subject, minlength=len(data.subjects))
        lengths = np.floor(share * counts + rng.random(len(counts))).astype(int)
        offset = np.arange(len(subject)) - (np.cumsum(counts) - counts + rng.integers(counts - lengths + 1))[subject]
        chosen = ((offset >= 0) & (offset < lengths[subject]))[visit]
    else:
        unit = pd.factorize(visit * data.feature_count + feature, sort=True)[0] if hide == "cells" else visit
        chosen = (rng.random(unit.max() + 1) < share)[unit]
    hidden = chosen & (seen := ~data.censored())
    hidden &= data.entries.sums(seen & ~hidden)[feature] > 0  # every feature must keep a value
    if hidden.sum() < 2:
        raise InputError("There are too few observations to hide any. Raise share, or add data.")
    return hidden


def _recover(view: View, data: Observations, hidden: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Each method's answers at the hidden entries, as (entry,). Only the times that are needed are computed."""
    found = {name: np.full(len(hidden), np.nan) for name in ("mean", "lower", "upper")}
    feature, subject, time = data.entries.feature, data.subject[data.entries.visit], data.time[data.entries.visit]
    for subjects in view.partition:
        at = data.entries.of_visits(np.arange(data.starts[subjects[0]], data.starts[subjects[-1] + 1]))
        if len(at := at[hidden[at]]):
            part = view.part(subjects, np.unique(time[at]))
            column = replace(part.data, time=time[at]).on_grid(part.data.grid).column
            for name, answer in zip(found, (part.mean(), *part.interval(level)), strict=True):
                found[name][at] = answer[subject[at] - subjects[0], feature[at], column]
    means = (data.entries.sums(data.value * ~hidden) / data.entries.sums(~hidden).clip(1))[feature]
    lines = means.copy()
    for at in pd.Series(time).groupby([subject, feature]).indices.values():
        if len(known := at[~hidden[at]]) and hidden[at].any():
            lines[at] = np.interp(time[at], time[known], data.value[known])
    return found | {"interpolation": lines, "feature_mean": means}


def _scored_as(seen: Observations, until: Any, settings: Mapping[str, Any], hide: str) -> tuple[Observations, Any]:
    """The data from which some are hidden, and the transform under which the rest are fitted."""
    seen, transform = over_mode(with_until(seen, until), settings.get("transform", "auto"))
    seen = replace(seen, until=None if settings.get("event") is None else seen.until)  # every hidden cell exists
    seen, transform = kind_of(transform).for_validation(seen, transform, hide)
    if not len(seen.value):
        raise InputError("Nothing was observed: every value is missing.")
    return seen.on_grid(np.union1d(seen.grid, seen.time)), transform


def _score(posterior: Posterior, seen: Observations, hidden: np.ndarray, hide: str, level: float) -> Validation:
    view, row, feature = view_of(posterior), seen.entries.visit[hidden], seen.entries.feature[hidden]
    table = {
        "subject": seen.subjects[seen.subject[row]],
        **({} if seen.features is None else {"feature": seen.features[feature]}),
    }
    table |= {"time": seen.time_labels()[seen.column[row]], "value": seen.value[hidden]}
    table |= {name: answer[hidden] for name, answer in _recover(view, seen, hidden, level).items()}
    cells = seen.modes.beside(pd.DataFrame(table), "feature") if seen.modes else pd.DataFrame(table)
    return Validation(cells, hide, level, posterior.diagnostics(), realism.compare(view))


def _joined(each: Mapping[str, Validation]) -> Validation:
    """With the diagnostics of the table that converged least. A feature's label starts with its table's."""
    cells, distributions = [], []
    for name, own in each.items():
        features = f"{name}: " + own.cells["feature"].astype(str) if "feature" in own.cells else f"{name}: value"
        cells.append(own.cells.assign(table=name, feature=features))
        distributions.append(own.distributions.rename(lambda label, name=name: f"{name}: {label}"))
    worst = max(each.values(), key=lambda own: shortfall(own.diagnostics))
    table = pd.concat(cells, ignore_index=True)
    labels = ["table", "subject", "feature"]
    return replace(worst, cells=table[[*labels, *table.columns.drop(labels)]], distributions=pd.concat(distributions))


@public
def validate(
    data: Any,
    time: Any = None,
    *,
    hide: str = "visits",
    share: float = 0.2,
    level: float = 0.95,
    seed: int = 0,
    **settings: Any,
) -> Validation:
    """Hide a share of the observed values, impute them, and compare with simple methods.

    Args:
        data, time, settings: as for `impute`.
        hide: "visits" (all features at a time), "cells" (single values) or "blocks" (a run of each subject's visits).
            Choose the one that is most like your gaps. Log-ratios are scored as such.
        share: of the observed values that is hidden.
        level: of the intervals whose coverage is counted.
        seed: of the choice of values, and of the fit.

    Returns:
        Errors and coverage in `summary()`, and each hidden value in `cells`.

    Example:
        >>> len(bf.validate(study.data, study.time, share=0.25).cells) > 40
        True
    """
    check_choice("hide", hide, ("visits", "cells", "blocks"))
    check_level(level)
    if not 0 < share < 1:
        raise InputError(f"share must lie between 0 and 1, such as 0.2, not {share!r}.")
    rng = np.random.default_rng([check_count("seed", seed, 0), 10])
    if isinstance(data, dict):
        return _joined(validate_tables(data, time, hide=hide, share=share, level=level, seed=seed, **settings))
    seen = observe(data, time, settings.pop("censored", None))
    seen, settings["transform"] = _scored_as(seen, settings.pop("until", None), settings, hide)
    hidden = _choose(seen, hide, share, rng)
    return _score(impute(seen.without(hidden), seed=seed, **settings), seen, hidden, hide, level)


def validate_tables(
    data: dict[str, Any], time: Any = None, *, hide: str, share: float = 0.2, level: float, seed: int, **settings: Any
) -> dict[str, Validation]:
    """Each table loses values of its own, and they are fitted together, so that what they borrow counts."""
    requests, rng = table_requests(Request(data, time, **settings)), np.random.default_rng([seed, 10])
    seen, transforms = dict[str, Observations](), {}
    for name, own in requests.items():
        with naming(f"In the table {name!r}"):
            seen[name], transforms[name] = _scored_as(own.data, own.until, vars(own), hide)
    hidden = {name: _choose(own, hide, share, rng) for name, own in seen.items()}
    settings |= {"transform": transforms, "censored": None, "until": None}
    fitted = impute({name: own.without(hidden[name]) for name, own in seen.items()}, seed=seed, **settings)
    return {name: _score(fitted.table(name), own, hidden[name], hide, level) for name, own in seen.items()}
