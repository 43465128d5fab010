"""Pictures of data and results. Each function returns a matplotlib Figure; pyplot's global state is not touched."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from .data.inputs import observe
from .data.observations import Observations
from .data.scaling import summarise
from .errors import InputError, listing
from .inference.regression import Regression
from .posterior.components import Components
from .posterior.posterior import Posterior, view_of
from .validation import Validation

__all__ = ["coefficient", "components", "curves", "distributions", "missingness", "validation"]
BLUE, ORANGE, INK, GREY = "#2166ac", "#d9730d", "#1c2430", "#8a94a3"
MOST_ROWS, MOST_POINTS, MOST_CELLS = 300, 4000, 1_000_000


def _text(label: object, most: int = 34) -> str:
    """Short, and never read as mathematics. A lineage is shown by its last named rank."""
    text = str(label)
    if len(text) > most and "__" in text:
        ranks = [rank.strip() for rank in text.replace(";", "|").split("|")]
        text = next((rank for rank in reversed(ranks) if not rank.endswith("__")), text)
    return (text if len(text) <= most else text[: most - 1] + "\u2026").replace("$", r"\$")


def _panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((width, height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, grid


def _time_axis(axes: Axes, times: Any) -> np.ndarray:
    """Prepare the axis for these times, and return them as it takes them."""
    times = np.asarray(times)
    if times.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set_xlabel({"M": "date", "m": "hours"}.get(times.dtype.kind, "time"), fontsize=9)
    return times / np.timedelta64(1, "h") if times.dtype.kind == "m" else times


def _positions(labels: pd.Index | None, wanted: Any, name: str) -> np.ndarray:
    wanted = [wanted] if np.ndim(wanted) == 0 else list(wanted)
    if labels is None or not wanted or (labels.get_indexer(pd.Index(wanted)) < 0).any():
        raise InputError(
            f"{name} must be some of {listing([] if labels is None else labels) or '(there are none)'}, not {wanted!r}."
        )
    return labels.get_indexer(pd.Index(wanted))


def _most_varied(data: Observations, count: int) -> np.ndarray:
    return np.argsort(-summarise(data.usable())[2], kind="stable")[:count]


def curves(
    posterior: Posterior,
    subjects: Sequence[Any] | None = None,
    features: Any = None,
    *,
    level: float = 0.95,
    draws: int = 3,
) -> Figure:
    """Observations, the mean curve, the band for a missing value, and draws of the curve.

    By default the subjects run from the most to the least observed, and the features are those that vary most.
    """
    view = view_of(posterior)
    view.check_subjects()
    data, is_tensor = view.data, view.data.feature_count > 1
    order = np.argsort(-np.diff(data.starts), kind="stable")
    rows = order[np.unique(np.linspace(0, len(order) - 1, 3 if is_tensor else 6).round().astype(int))]
    rows = rows if subjects is None else _positions(data.subjects, subjects, "subjects")
    chosen = _most_varied(data, 3)
    chosen = chosen if features is None else _positions(data.features, features, "features")
    shape = (len(chosen), len(rows)) if is_tensor else (-(-len(rows) // 3), min(3, len(rows)))
    figure, grid = _panels(
        *shape, 1 + 3.1 * shape[1], 0.7 + 2.2 * shape[0], sharex=True, sharey="row" if is_tensor else True
    )
    # Times that nobody was seen at, so that the band is that of a missing value all along.
    span = np.concatenate([data.grid, data.time])
    fine = span.min() + np.ptp(span) * (np.arange(240) + 0.4142) / 240
    for number, row in enumerate(rows):
        part = view.part(np.array([row]), fine)
        by_time = np.argsort(part.data.grid)
        mean, limits = part.mean("curve")[0], part.interval(level, "value")[:, 0]
        paths = part.imputations(draws, "curve")[:, 0] if draws else np.empty((0, *mean.shape))
        missing = np.isnan(part.observed()[0])
        own = slice(data.starts[row], data.starts[row + 1])
        for place, feature in enumerate(chosen):
            axes = grid[place, number] if is_tensor else grid.flat[number]
            seen = _time_axis(
                axes,
                data.on_grid(data.time[own]).time_labels() if own.stop > own.start else part.data.time_labels()[:0],
            )
            time, gaps = _time_axis(axes, part.data.time_labels()), by_time[missing[feature, by_time]]
            axes.fill_between(
                time[gaps],
                *limits[:, feature, gaps],
                color=BLUE,
                alpha=0.15,
                lw=0,
                label=f"{level:.0%} interval for a value",
            )
            for count, path in enumerate(paths[:, feature, by_time]):
                axes.plot(
                    time[by_time], path, color=ORANGE, lw=0.6, alpha=0.7, label=None if count else "draws of the curve"
                )
            axes.plot(time[by_time], mean[feature, by_time], color=BLUE, lw=1.6, label="mean curve")
            axes.plot(
                seen, data.values[own, feature], "o", color=INK, ms=3.2 if len(seen) < 100 else 0.9, label="observed"
            )
            axes.set_title("" if place else f"subject {_text(data.subjects[row])}", fontsize=9)
            axes.set_ylabel("value" if data.features is None else _text(data.features[feature], 22), fontsize=9)
            axes.label_outer()
    for axes in grid.flat[len(rows) * len(chosen) :]:
        axes.set_visible(False)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(4, 2 * shape[1]),
        frameon=False,
        fontsize=9,
    )
    return figure


def missingness(data: Any, time: Any = None) -> Figure:
    """When each subject was seen, and how many visits subjects have. It takes data, or a posterior."""
    seen: Observations = view_of(data).data if isinstance(data, Posterior) else observe(data, time)
    if not len(seen.values):
        raise InputError("There are no observations to show.")
    counts = np.diff(seen.starts)
    last = np.where(counts > 0, seen.time[seen.starts[1:] - 1], -np.inf)
    shown = np.lexsort((counts, last))[np.unique(np.linspace(0, len(counts) - 1, MOST_ROWS).round().astype(int))]
    rows = seen.rows(shown)
    height, rows = np.nonzero(rows >= 0)[1], rows[rows >= 0]
    figure, ((pattern, histogram),) = _panels(1, 2, 10.3, 3.6, width_ratios=(3, 1))
    times = _time_axis(pattern, seen.on_grid(seen.time[rows]).time_labels())
    filled = (~np.isnan(seen.values[rows])).mean(1)
    size = float(np.clip(190 / len(shown), 0.9, 5)) ** 2
    pattern.scatter(
        times, height + 1, size, filled, marker="s", cmap="Blues", vmin=-0.3, vmax=1.1, lw=0, rasterized=True
    )
    sample = f" ({len(shown)} of {len(counts):,})" if len(shown) < len(counts) else ""
    pattern.set_ylabel(f"subjects{sample}, by last visit", fontsize=9)
    pattern.set_title("Visits" + ("; paler ones lack some features" if filled.min() < 1 else ""), fontsize=10)
    histogram.hist(
        counts,
        np.arange(counts.min() - 0.5, counts.max() + (step := 1 + np.ptp(counts) // 25), step),
        color=BLUE,
        rwidth=0.9,
    )
    histogram.set_title("Visits a subject", fontsize=10)
    histogram.set_ylabel("subjects", fontsize=9)
    return figure


def distributions(posterior: Posterior, features: Any = None, *, imputations: int = 5) -> Figure:
    """The observed values' histogram, with each imputation's over it. By default, of the features that vary most.

    They need not agree, since missing values can differ from observed ones, but every imputed value should be possible.
    """
    view = view_of(posterior)
    data = view.data
    chosen = _most_varied(data, 6) if features is None else _positions(data.features, features, "features")
    blocks = list(
        itertools.islice(view.blocks(), 1 + MOST_CELLS // (8 * len(view.groups[0]) * int(np.prod(view.shape[1:]))))
    )
    drawn = np.concatenate([block.imputations(imputations)[:, :, chosen] for block in blocks], 1)
    missing = np.isnan(np.concatenate([block.observed()[:, chosen] for block in blocks])) & np.isfinite(drawn[0])
    columns = min(3, len(chosen))
    figure, grid = _panels(-(-len(chosen) // 3), columns, 2.5 + 2.6 * columns, 0.6 + 2.3 * -(-len(chosen) // 3))
    usable = np.where(data.censored(), np.nan, data.usable())
    for place, (axes, feature) in enumerate(zip(grid.flat, chosen, strict=False)):
        seen, sets = usable[~np.isnan(usable[:, feature]), feature], drawn[:, :, place][:, missing[:, place]]
        every = np.concatenate([seen, sets.ravel()])
        low, high = np.quantile(every, [0.001, 0.995], method="nearest")
        step = np.ceil((high - low + 1) / 30) if (every == every.round()).all() else (high - low) / 30 or 1.0
        edges = np.arange(low, high + 1.5 * step, step) - min(step, 1.0 if step >= 1 else step) / 2
        for number, values in enumerate([seen, *sets]):
            shares = np.histogram(values.clip(low, high), edges)[0] / max(1, len(values))
            style: dict[str, Any] = (
                {"color": ORANGE, "lw": 0.8} if number else {"color": BLUE, "alpha": 0.35, "fill": True}
            )
            axes.stairs(shares, edges, label=("observed", "imputed", None)[min(number, 2)], **style)
        axes.set_xlabel("value" if data.features is None else _text(data.features[feature]), fontsize=9)
        axes.set_ylabel("" if place % 3 else "share of values", fontsize=9)
    for axes in grid.flat[len(chosen) :]:
        axes.set_visible(False)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False, fontsize=9
    )
    return figure


def components(found: Components | Posterior, top: int = 6) -> Figure:
    """Each component's function of time with its band and, for a tensor, the features that load on it most."""
    found = found.components() if isinstance(found, Posterior) else found
    count, is_tensor = len(found.functions), len(found.loadings) > 1
    figure, grid = (
        _panels(count, 2, 10.3, 0.4 + 1.7 * count) if is_tensor else _panels(1, count, 0.7 + 2.4 * count, 2.7)
    )
    order = np.argsort(found.time)
    for number, axes in enumerate(grid[:, 0] if is_tensor else grid[0]):
        time = _time_axis(axes, found.time[order])
        axes.axhline(0, color=GREY, lw=0.6)
        axes.fill_between(time, *(end[number, order] for end in found.function_band), color=BLUE, alpha=0.18, lw=0)
        axes.plot(time, found.functions[number, order], color=BLUE)
        axes.set_title(f"Component {number + 1}: {found.variance_explained[number]:.1%} of variance", fontsize=9)
        if is_tensor and found.features is not None:
            axes.set_xlabel(axes.get_xlabel() if number == count - 1 else "")
            bars, loadings = grid[number, 1], found.loadings[:, number]
            largest = np.argsort(-np.abs(loadings))[:top][::-1]
            places = np.arange(len(largest))
            bars.barh(places, loadings[largest], color=np.where(loadings[largest] > 0, BLUE, ORANGE), alpha=0.7)
            bars.hlines(places, *(end[largest, number] for end in found.loading_band), color=INK, lw=0.9)
            bars.set_yticks(places, [_text(name) for name in found.features[largest]])
            bars.set_title("Largest loadings", fontsize=9)
    return figure


def coefficient(regression: Regression, level: float = 0.95) -> Figure:
    """The coefficient of `sofr`, with pointwise limits and the simultaneous band."""
    figure, ((axes,),) = _panels(1, 1, 6.5, 3.6)
    order = np.argsort(regression.time)
    time = _time_axis(axes, regression.time[order])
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
    """Hidden values against their imputations, and each method's error."""
    figure, ((scatter, bars),) = _panels(1, 2, 10.3, 3.5)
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
