"""Pictures of analyses."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..errors import InputError
from ..inference.comparison import Comparison
from ..inference.functional import Regression
from ..inference.pooling import Pooled
from ..inference.regression import Regressions
from ..posterior.components import Components
from ..posterior.posterior import Posterior
from ..validation import Validation
from .axes import BLUE, GREY, GROUP_COLOURS, INK, ORANGE, panels, positions, short, time_axis

MOST_POINTS, MOST_PANELS = 4000, 12


def components(found: Components | Posterior, top: int = 6) -> Figure:
    """Each component's function of time with its band and, for each feature mode, the levels that load on it most.

    Args:
        found: the result of `Posterior.components`.
        top: the number of features that are named.

    Returns:
        A matplotlib Figure.

    Example:
        >>> bf.plots.components(posterior.components()).savefig("components.png")
    """
    found = found.components() if isinstance(found, Posterior) else found
    count, is_tensor = len(found.functions), len(found.loadings) > 1
    size = (count, 1 + len(found.factors), 10.3, 0.4 + 1.7 * count) if is_tensor else (1, count, 0.7 + 2.4 * count, 2.7)
    figure, grid = panels(*size)
    order = np.argsort(found.time)
    for number, axes in enumerate(grid[:, 0] if is_tensor else grid[0]):
        time = time_axis(axes, found.time[order])
        axes.axhline(0, color=GREY, lw=0.6)
        axes.fill_between(time, *(end[number, order] for end in found.function_band), color=BLUE, alpha=0.18, lw=0)
        axes.plot(time, found.functions[number, order], color=BLUE)
        axes.set_title(f"Component {number + 1}: {found.variance_explained[number]:.1%} of variance", fontsize=9)
        for column, (name, factor) in enumerate(found.factors.items() if is_tensor else (), 1):
            axes.set_xlabel(axes.get_xlabel() if number == count - 1 else "")
            bars, loadings = grid[number, column], factor[number].to_numpy()
            largest = np.argsort(-np.abs(loadings))[:top][::-1]
            places = np.arange(len(largest))
            bars.barh(places, loadings[largest], color=np.where(loadings[largest] > 0, BLUE, ORANGE), alpha=0.7)
            bars.hlines(places, *(end[largest, number] for end in found.factor_bands[name]), color=INK, lw=0.9)
            bars.set_yticks(places, [short(label) for label in factor.index[largest]])
            bars.set_title(f"Largest loadings{'' if name == 'feature' else f': {short(name)}'}", fontsize=9)
    return figure


def coefficient(regression: Regression, level: float = 0.95) -> Figure:
    """The coefficient of `sofr`, with pointwise limits and the simultaneous band.

    Args:
        regression: the result of `sofr`.
        level: the probability of the intervals.

    Returns:
        A matplotlib Figure.

    Example:
        >>> cohort = bf.simulate_regression(60, points=12, observed=8, seed=0)
        >>> bf.plots.coefficient(bf.sofr(cohort.complete, cohort.outcome)).savefig("coefficient.png")
    """
    figure, ((axes,),) = panels(1, 1, 6.5, 3.6)
    order = np.argsort(regression.time)
    time = time_axis(axes, regression.time[order])
    for simultaneous, name in ((True, "simultaneous"), (False, "pointwise")):
        limits = (end[order] for end in regression.interval(level, simultaneous=simultaneous))
        axes.fill_between(
            time, *limits, color=BLUE, alpha=0.12 if simultaneous else 0.25, lw=0, label=f"{level:.0%} {name}"
        )
    axes.axhline(0, color=GREY, lw=0.8)
    axes.plot(time, regression.estimate[order], color=BLUE, label="estimate")
    axes.set_ylabel("coefficient", fontsize=9)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def validation(result: Validation) -> Figure:
    """Hidden values against their imputations, and each method's error.

    Args:
        result: of `validate`.

    Returns:
        A matplotlib Figure.

    Example:
        >>> bf.plots.validation(bf.validate(study.data)).savefig("validation.png")
    """
    figure, ((scatter, bars),) = panels(1, 2, 10.3, 3.5)
    cells = result.cells.sample(min(MOST_POINTS, len(result.cells)), random_state=0)
    inside = cells["value"].between(cells["lower"], cells["upper"])
    for part, colour, name in ((cells[inside], BLUE, "inside"), (cells[~inside], ORANGE, "outside")):
        scatter.plot(
            part["mean"], part["value"], "o", color=colour, ms=2.2, alpha=0.5, mew=0, label=f"{name} its interval"
        )
    scatter.axline((cells["mean"].mean(),) * 2, slope=1, color=GREY, lw=0.8)
    scatter.set(xlabel="imputed", ylabel="hidden value")
    scatter.legend(frameon=False, fontsize=9, markerscale=3)
    errors = result.summary()["error"][::-1]
    bars.bar_label(bars.barh(errors.index, errors, color=[GREY, GREY, BLUE]), fmt="%.3f", padding=3)
    bars.set_xlabel("squared error over variance (lower is better)")
    bars.tick_params(labelsize=9)
    return figure


def comparison(result: Comparison, outcomes: Any = None) -> Figure:
    """Each outcome's group means over time, and their differences with pointwise limits.

    By default, of the three outcomes with the clearest overall differences. Without times, those differences alone.

    Args:
        result: of `compare`.
        outcomes: the names of those to draw.

    Returns:
        A matplotlib Figure.

    Example:
        >>> people = pd.DataFrame({"arm": ["drug", "placebo"] * 20})
        >>> trial = bf.impute(study.data, covariates=people, seed=0)
        >>> bf.plots.comparison(bf.compare(trial, "arm")).savefig("comparison.png")
    """
    ranked = pd.Index(result.overall.sort_values("p_value")["outcome"].unique())
    if result.over_time.empty:
        chosen = ranked[:15] if outcomes is None else ranked[positions(ranked, outcomes, "outcomes")]
        rows = result.overall[result.overall["outcome"].isin(chosen)].sort_values("estimate")
        figure, ((axes,),) = panels(1, 1, 7, 1.2 + 0.3 * len(rows))
        names = [f"{short(row.outcome)}: {short(row.group)}" for row in rows.itertuples()]
        axes.hlines(range(len(rows)), rows["lower"], rows["upper"], color=BLUE)
        axes.plot(rows["estimate"], range(len(rows)), "o", color=BLUE)
        axes.axvline(0, color=GREY, lw=0.8)
        axes.set_yticks(range(len(rows)), names)
        axes.set_xlabel(f"difference from {short(result.reference)}", fontsize=9)
        return figure
    chosen = ranked[:3] if outcomes is None else ranked[positions(ranked, outcomes, "outcomes")]
    figure, grid = panels(len(chosen), 2, 10.3, 0.7 + 2.2 * len(chosen), sharex=True)
    groups = [result.reference, *result.overall["group"].unique()]
    for (means, differences), outcome in zip(grid, chosen, strict=True):
        for group, colour in zip(groups, GROUP_COLOURS, strict=False):
            own, gap = (
                table[(table["outcome"] == outcome) & (table["group"] == group)].sort_values("time")
                for table in (result.means, result.over_time)
            )
            means.plot(time_axis(means, own["time"]), own["mean"], color=colour, label=short(group))
            if len(gap):
                time = time_axis(differences, gap["time"])
                differences.fill_between(time, gap["lower"], gap["upper"], color=colour, alpha=0.18, lw=0)
                differences.plot(time, gap["estimate"], color=colour)
        differences.axhline(0, color=GREY, lw=0.8)
        means.set_ylabel(result.unit or "value", fontsize=9)
        differences.set_ylabel("log2 fold change" if "fold_change" in result.overall else "difference", fontsize=9)
        means.set_title(f"{short(outcome, 56)}: group means", fontsize=9)
        differences.set_title(f"difference from {short(result.reference)}", fontsize=9)
    for axes in grid[:-1].flat:
        axes.set_xlabel("")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False, fontsize=9
    )
    return figure


def regression(result: Regressions, top: int = 6) -> Figure:
    """A panel for each coefficient but the intercept, with the outcomes whose effects are clearest.

    Args:
        result: of `regress`.
        top: the number of outcomes in a panel.

    Returns:
        A matplotlib Figure.

    Example:
        >>> bf.plots.regression(bf.regress(posterior, "value ~ time")).savefig("regression.png")
    """
    rows = result.coefficients
    rows = rows[(rows["term"] != "Intercept") | (rows["term"].nunique() == 1)]
    terms, shown = list(rows.groupby("term", sort=False))[:MOST_PANELS], min(top, rows["outcome"].nunique())
    height, width = -(-len(terms) // 2), min(2, len(terms))
    figure, grid = panels(height, width, 5.15 * width, height * (0.85 + 0.27 * shown))
    for axes, (term, own) in zip(grid.flat, terms, strict=False):
        own = own.sort_values("p_value").head(top).sort_values("estimate")
        colours = np.where(own["q_value"] < 0.05, BLUE, GREY)
        axes.hlines(range(len(own)), own["lower"], own["upper"], color=list(colours))
        axes.scatter(own["estimate"], range(len(own)), 20, colours)
        axes.axvline(0, color=GREY, lw=0.8)
        axes.set_yticks(range(len(own)), list(map(short, own["outcome"])))
        axes.set_ylim(-0.6, len(own) - 0.4)
        axes.set_title(short(term, 48), fontsize=9)
        axes.set_xlabel(f"{'log2 fold change' if 'fold_change' in own else 'coefficient'} (blue: q < 0.05)", fontsize=8)
    for axes in grid.flat[len(terms) :]:
        axes.set_visible(False)
    return figure


def tipping_point(table: pd.DataFrame) -> Figure:
    """The estimate and its limits under each delta of `tipping_point`, marked where the finding has changed.

    Args:
        table: the result of `tipping_point`.

    Returns:
        A matplotlib Figure.

    Example:
        >>> table = bf.tipping_point(posterior, lambda data: (data[:, -1].mean(), 0.2), [0, 5, 10])
        >>> bf.plots.tipping_point(table).savefig("tipping_point.png")
    """
    figure, ((axes,),) = panels(1, 1, 6.5, 3.6)
    table = table.sort_values("delta")
    axes.fill_between(table["delta"], table["lower"], table["upper"], color=BLUE, alpha=0.18, lw=0, label="interval")
    axes.plot(table["delta"], table["estimate"], "o-", color=BLUE, ms=4, label="estimate")
    axes.plot(
        *table.loc[table["changed"], ["delta", "estimate"]].to_numpy().T, "o", color=ORANGE, label="finding changed"
    )
    axes.axhline(0, color=GREY, lw=0.8)
    axes.set_xlabel("delta added after dropout", fontsize=9)
    axes.set_ylabel("estimate", fontsize=9)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def discrepancy(result: Pooled | Comparison | Regression | Regressions, top: int = 12) -> Figure:
    """Each estimate in the completed data sets, beside those in data that the model drew whole. They should overlap.

    It shows the `top` estimates that are most likely to be biased.

    Args:
        result: of `analyse`, `compare`, `regress` or `sofr`.
        top: the number of estimates.

    Returns:
        A matplotlib Figure.

    Example:
        >>> pooled = bf.analyse(posterior, lambda data: (data.mean(), 0.05))
        >>> bf.plots.discrepancy(pooled).savefig("discrepancy.png")
    """
    check = result.coefficient._check if isinstance(result, Regression) else getattr(result, "_check", None)
    if check is None or np.isnan(check.discrepancy).all():
        raise InputError("This result was not checked. Give one from analyse, compare or sofr, with check=True.")
    shown = np.argsort(-np.nan_to_num(np.abs(check.bias), nan=-1))[: min(top, np.sum(~np.isnan(check.bias)))][::-1]
    figure, ((axes,),) = panels(1, 1, 8, 1.5 + 0.38 * len(shown))
    sets = (check.imputed, BLUE, 0.14, "completed data"), (check.replicated, ORANGE, -0.14, "drawn whole by the model")
    for estimates, colour, offset, name in sets:
        gaps = (estimates - check.imputed.mean(0))[:, shown] / check.standard_error[shown]
        places = np.broadcast_to(np.arange(len(shown)) + offset, gaps.shape)
        axes.plot(gaps.ravel(), places.ravel(), "o", color=colour, ms=4, alpha=0.5, mew=0, label=name)
    axes.axvline(0, color=GREY, lw=0.8)
    axes.set_yticks(range(len(shown)), [short(check.names[n].removeprefix("the effect of "), 48) for n in shown])
    axes.set(ylim=(-0.6, len(shown) - 0.4))
    axes.set_xlabel("standard errors from the pooled estimate", fontsize=9)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure
