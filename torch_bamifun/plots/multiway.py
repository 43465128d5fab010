"""The picture of an ordination."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..inference.ordination import Ordination
from .axes import BLUE, GREY, GROUP_COLOURS, ORANGE, panels, short, time_axis

CIRCLE = 2.448 * np.stack([f(np.linspace(0, 2 * np.pi, 48)) for f in (np.cos, np.sin)])  # holds 95% of a normal
MOST_OUTLINES = 150


def ordination(found: Ordination, top: int = 8) -> Figure:
    """The subjects on the first two axes, each within the region that its gaps allow; the samples on the first axis
    over time; and the `top` features of each axis.

    Args:
        found: the result of `ordinate`.
        top: the number of features that are named.

    Returns:
        A matplotlib Figure.

    Example:
        >>> counts = np.random.default_rng(0).poisson([[200], [90], [30], [5]], (20, 4, 5)).astype(float)
        >>> counts[::3, :, 2] = np.nan
        >>> found = bf.ordinate(bf.impute(counts, transform="composition", seed=0))
        >>> bf.plots.ordination(found).savefig("ordination.png")
    """
    figure, ((plane, paths), bars) = panels(2, 2, 10.3, 4.9 + 0.22 * top, height_ratios=(4, 0.7 + 0.22 * top))
    subjects, samples, shown = found.subjects, found.samples, min(2, len(found.explained))
    groups = subjects.get("group", pd.Series("all", subjects.index, "category"))
    centres = np.c_[subjects["axis_1"], subjects.get("axis_2", 0 * subjects["axis_1"])]
    for group, colour in zip(groups.cat.categories, GROUP_COLOURS, strict=False):
        own = (groups == group).to_numpy()
        plane.plot(*centres[own].T, "o", color=colour, ms=4, label=short(group))
        for n in np.flatnonzero(own & np.isfinite(centres).all(1)) if len(own) <= MOST_OUTLINES and shown > 1 else ():
            values, vectors = np.linalg.eigh(found._covariances[n, :2, :2])
            plane.fill(
                *(centres[n, :, None] + vectors * values.clip(0) ** 0.5 @ CIRCLE), color=colour, alpha=0.15, lw=0
            )
        rows = samples[samples["subject"].isin(subjects.index[own])]
        seen, means = rows[rows["observed"]], rows.groupby("time")["axis_1"].mean()
        paths.plot(time_axis(paths, seen["time"]), seen["axis_1"], "o", color=colour, ms=2.2, alpha=0.4, mew=0)
        paths.plot(time_axis(paths, means.index), means, color=colour)
    titles = [f"axis {n + 1} ({share:.1%})" for n, share in enumerate(found.explained)]
    test = "" if np.isnan(found.p_value) else f"; the groups differ with p = {found.p_value:.2g}"
    plane.set_title(f"Subjects, with 95% regions from their gaps{test}", fontsize=9)
    plane.set_xlabel(titles[0], fontsize=9)
    plane.set_ylabel(titles[1] if shown > 1 else "", fontsize=9)
    paths.set_title("Observed samples on axis 1, and means with the gaps imputed", fontsize=9)
    if "group" in subjects:
        plane.legend(frameon=False, fontsize=9)
    bars[1].set_visible(shown > 1)
    for axes, name in zip(bars, found.features.columns, strict=False):
        largest = found.features[name].sort_values(key=abs).tail(top).sort_values()
        axes.barh(range(len(largest)), largest, color=np.where(largest > 0, BLUE, ORANGE), alpha=0.7)
        axes.set_yticks(range(len(largest)), [short(label, 48) for label in largest.index])
        axes.axvline(0, color=GREY, lw=0.8)
        axes.set_title(f"Largest loadings on {name.replace('_', ' ')}", fontsize=9)
    return figure
