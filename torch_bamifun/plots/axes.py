"""What all pictures share."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ..data.modes import flat_label
from ..data.taxonomy import is_lineage, taxon_name
from ..errors import InputError, listing

BLUE, ORANGE, INK, GREY = "#2166ac", "#d9730d", "#1c2430", "#8a94a3"
GROUP_COLOURS = (
    INK,
    ORANGE,
    BLUE,
    "#1b7837",
    "#762a83",
    GREY,
    "#b2182b",
    "#35978f",
    "#8c510a",
    "#de77ae",
    "#7fbc41",
    "#9970ab",
)


def short(label: object, most: int = 34) -> str:
    """In up to three lines of that length, and never read as mathematics. A lineage loses its higher ranks."""
    text = str(label)
    text = taxon_name(text) if len(text) > most and is_lineage(text) else text
    return textwrap.fill(text, most, max_lines=3, placeholder="\u2026").replace("$", r"\$")


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((width, height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, grid


def time_axis(axes: Axes, times: Any) -> np.ndarray:
    """Prepare the axis for these times, and return them as it takes them."""
    times = pd.Index(times)
    times = np.asarray(times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times)  # the local clock
    if times.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set_xlabel({"M": "date", "m": "hours"}.get(times.dtype.kind, "time"), fontsize=9)
    return times / np.timedelta64(1, "h") if times.dtype.kind == "m" else times


def positions(labels: pd.Index | None, wanted: Any, name: str) -> np.ndarray:
    wanted = [flat_label(own) for own in ([wanted] if np.isscalar(wanted) or not np.iterable(wanted) else wanted)]
    if labels is None or not wanted or (labels.get_indexer(pd.Index(wanted)) < 0).any():
        raise InputError(
            f"{name} must be some of {listing([] if labels is None else labels) or '(there are none)'}, not {wanted!r}."
        )
    return labels.get_indexer(pd.Index(wanted))
