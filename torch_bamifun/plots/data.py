"""Pictures of the data and of their imputations."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..data.inputs import observe
from ..data.observations import Observations
from ..data.scaling import summarise
from ..errors import InputError
from ..numerics.calls import public
from ..posterior.posterior import Posterior, view_of
from .axes import BLUE, INK, ORANGE, panels, positions, short, time_axis

MOST_ROWS, MOST_CELLS = 300, 1_000_000
LONG_SERIES = 300  # visits, from which a curve gets the whole width


def _most_varied(data: Observations, count: int) -> np.ndarray:
    return np.argsort(-summarise((own := data.usable()).entries, own.value)[2], kind="stable")[:count]


@public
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

    Args:
        posterior: from `impute` or `predict`.
        subjects, features: the labels of those to draw.
        level: of the band.
        draws: the number of curves that are drawn from the posterior.

    Returns:
        A matplotlib Figure.

    Example:
        >>> bf.plots.curves(posterior, subjects=[0, 1]).savefig("curves.png")
    """
    view = view_of(posterior)
    view.check_subjects()
    data, is_tensor = view.data, view.data.feature_count > 1
    order = np.argsort(-np.diff(data.starts), kind="stable")
    rows = order[np.unique(np.linspace(0, len(order) - 1, 3 if is_tensor else 6).round().astype(int))]
    rows = rows if subjects is None else positions(data.subjects, subjects, "subjects")
    chosen = _most_varied(data, 3)
    chosen = chosen if features is None else positions(data.features, features, "features")
    shape = (len(chosen), len(rows)) if is_tensor else (-(-len(rows) // 3), min(3, len(rows)))
    is_long = np.diff(data.starts)[rows].max() > LONG_SERIES
    shape = (len(rows), 1) if is_long and not is_tensor else shape
    figure, grid = panels(
        *shape,
        1 + 3.1 * max(shape[1], 3 * is_long),
        0.7 + 2.2 * shape[0],
        sharex=True,
        sharey="row" if is_tensor else True,
    )
    # Times that nobody was seen at, so that the band is that of a missing value all along.
    span = np.concatenate([data.grid, data.time])
    points = 1200 if is_long else 240
    points = points if view.model.observation.values.is_cellwise else 48  # joint draws of all features are dear
    fine = span.min() + np.ptp(span) * (np.arange(points) + 0.4142) / points
    for number, row in enumerate(rows):
        part = view.part(np.array([row]), fine)
        by_time = np.argsort(part.data.grid)
        mean, limits = part.mean("curve")[0], part.interval(level, "value")[:, 0]
        paths = part.imputations(draws, "curve")[:, 0] if draws else np.empty((0, *mean.shape))
        missing = np.isnan(part.observed()[0])
        own = slice(data.starts[row], data.starts[row + 1])
        for place, feature in enumerate(chosen):
            axes = grid[place, number] if is_tensor else grid.flat[number]
            seen = time_axis(
                axes,
                data.on_grid(data.time[own]).time_labels() if own.stop > own.start else part.data.time_labels()[:0],
            )
            time, gaps = time_axis(axes, part.data.time_labels()), by_time[missing[feature, by_time]]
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
                seen,
                data.with_visits(own).table()[:, feature],
                "o",
                color=INK,
                ms=3.2 if len(seen) < 100 else 0.9,
                label="observed",
            )
            axes.set_title("" if place else f"subject {short(data.subjects[row])}", fontsize=9)
            axes.set_ylabel("value" if data.features is None else short(data.features[feature], 22), fontsize=9)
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
    """When each subject was seen, and how many visits subjects have. It takes data, or a posterior.

    Args:
        data, time: as for `impute`; or a posterior.

    Returns:
        A matplotlib Figure.

    Example:
        >>> bf.plots.missingness(study.data).savefig("missingness.png")
    """
    seen: Observations = view_of(data).data if isinstance(data, Posterior) else observe(data, time)
    if not len(seen.time):
        raise InputError("There are no observations to show.")
    counts = np.diff(seen.starts)
    last = seen.last_times()
    shown = np.lexsort((counts, last))[np.unique(np.linspace(0, len(counts) - 1, MOST_ROWS).round().astype(int))]
    rows = seen.rows(shown)
    height, rows = np.nonzero(rows >= 0)[1], rows[rows >= 0]
    figure, ((pattern, histogram),) = panels(1, 2, 10.3, 3.6, width_ratios=(3, 1))
    times = time_axis(pattern, seen.on_grid(seen.time[rows]).time_labels())
    filled = seen.entries.by_visit[rows] / seen.feature_count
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
    for axis in (pattern.yaxis, histogram.xaxis, histogram.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    histogram.set_title("Visits a subject", fontsize=10)
    histogram.set_ylabel("subjects", fontsize=9)
    return figure


@public
def distributions(posterior: Posterior, features: Any = None, *, imputations: int = 5) -> Figure:
    """The observed values' histogram, with each imputation's over it. By default, of the features that vary most.

    They need not agree, since missing values can differ from observed ones, but every imputed value should be possible.

    Args:
        posterior: from `impute`.
        features: the labels of those to draw.
        imputations: the number that are drawn.

    Returns:
        A matplotlib Figure.

    Example:
        >>> bf.plots.distributions(posterior).savefig("distributions.png")
    """
    view = view_of(posterior)
    data = view.data
    chosen = _most_varied(data, 6) if features is None else positions(data.features, features, "features")
    blocks = list(
        itertools.islice(view.blocks(), 1 + MOST_CELLS // (8 * len(view.partition[0]) * int(np.prod(view.shape[1:]))))
    )
    drawn = np.concatenate([block.imputations(imputations)[:, :, chosen] for block in blocks], 1)
    missing = np.isnan(np.concatenate([block.observed()[:, chosen] for block in blocks])) & np.isfinite(drawn[0])
    columns = min(3, len(chosen))
    figure, grid = panels(-(-len(chosen) // 3), columns, 2.5 + 2.6 * columns, 0.6 + 2.3 * -(-len(chosen) // 3))
    for place, (axes, feature) in enumerate(zip(grid.flat, chosen, strict=False)):
        seen, sets = data.of_feature(feature).exact().value, drawn[:, :, place][:, missing[:, place]]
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
        axes.set_xlabel("value" if data.features is None else short(data.features[feature]), fontsize=9)
        axes.set_ylabel("" if place % 3 else "share of values", fontsize=9)
    for axes in grid.flat[len(chosen) :]:
        axes.set_visible(False)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False, fontsize=9
    )
    return figure
