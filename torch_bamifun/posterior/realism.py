"""A posterior predictive check: do draws at the observed cells look like the observed values?"""

import numpy as np
import pandas as pd
import torch

from ..errors import listing
from .view import View

REPLICATES, CELLS, TIMES = 8, 60_000, 120  # the check takes a sample of the cells, at no more than so many times
FEWEST = 40  # values of a feature that can be judged
# A difference is reported if it passes its limit and is four standard errors too.
ZEROS, RANGE, MEAN, SPREAD = 0.1, 0.05, 0.25, 1.5


def replicate(view: View) -> tuple[np.ndarray, np.ndarray]:
    """Observed values, (cell, feature) with NaN in gaps, and draws at the same cells, (draw, cell, feature)."""
    data, rng = view.data, np.random.default_rng([view.model.seed, 11])
    times = np.unique(data.time[rng.permutation(len(data.time))[: 20 * TIMES]])
    times = np.sort(rng.permutation(times)[: np.clip(CELLS // (15 * data.feature_count), 30, TIMES)])
    count = max(30, CELLS // (len(times) * data.feature_count))
    subjects = np.sort(rng.permutation(view.rows)[:count])
    part = view.part(subjects, times)
    with view.fit.design.working(), torch.inference_mode():
        drawn = part.answers(subjects).replicates(view.fit.spread(REPLICATES), "value", (7,)).numpy()
    observed = part.data.usable().dense(subjects).transpose(0, 2, 1)
    seen = ~np.isnan(observed).all(2)
    return observed[seen], drawn.transpose(0, 1, 3, 2)[:, seen]


def compare(view: View) -> pd.DataFrame:
    """A row for each feature: four statistics of the observed values and of the draws, and what differs."""
    (observed, drawn), usable = replicate(view), view.data.usable()
    rows = []
    for feature, (values, draws) in enumerate(zip(observed.T, drawn.transpose(2, 0, 1), strict=True)):
        values, draws = values[~np.isnan(values)], draws[:, ~np.isnan(values)]
        count, differs = len(values), []
        if not count:
            rows.append({"values": 0, "differs": ""})
            continue
        every, unit = (seen := usable.of_feature(feature)).value, float(np.abs(values).max()) or 1.0
        outside = float(np.mean((draws < every.min()) | (draws > every.max())))
        zeros, means = [float(np.mean(own == 0)) for own in (values, draws)], [values.mean(), draws.mean()]
        spreads = [(values / unit).std() * unit, float(np.median((draws / unit).std(1))) * unit]
        # Censored cells are left out here, so the draws of such a feature rightly reach further than its values.
        if count >= FEWEST and spreads[0] > 0 and not seen.censored().any():
            error = 4 / count**0.5
            tails = np.sqrt(np.mean(((values - means[0]) / spreads[0]) ** 4) / 2)  # they blur a standard deviation
            checks = {
                "share of zeros": abs(zeros[0] - zeros[1]) > max(ZEROS, error / 2),
                "range": outside > RANGE + 8 / count,
                "mean": abs(means[0] - means[1]) > max(MEAN, error) * spreads[0],
                "spread": abs(np.log(spreads[1] / spreads[0] + 1e-9)) > max(np.log(SPREAD), error * tails),
            }
            differs = [name for name, fails in checks.items() if fails]
        pairs = {"zeros": zeros, "mean": means, "sd": spreads}
        figures = {
            f"{name}_{side}": pair[n] for name, pair in pairs.items() for n, side in enumerate(("observed", "drawn"))
        }
        rows.append({"values": count, **figures, "drawn_outside_range": outside, "differs": ", ".join(differs)})
    return pd.DataFrame(rows, pd.Index(["value"] if view.data.features is None else view.data.features, name="feature"))


def unlike(view: View) -> pd.DataFrame:
    """The rows of `compare` for the features whose draws do not look like their values."""
    return compare(view).query("differs != ''") if len(view.data.time) else pd.DataFrame()


def doubts(view: View) -> tuple[str, ...]:
    """A sentence on those, if there are any."""
    table = unlike(view)
    if table.empty:
        return ()
    first = table.iloc[0]
    where = (
        ""
        if view.data.features is None
        else f" in {len(table)} of {view.data.feature_count} features ({listing(table.index, 3)})"
    )
    figures = (
        f"mean {first['mean_drawn']:.3g} against {first['mean_observed']:.3g} observed, standard deviation "
        f"{first['sd_drawn']:.3g} against {first['sd_observed']:.3g}, zeros {first['zeros_drawn']:.0%} against "
        f"{first['zeros_observed']:.0%}, and {first['drawn_outside_range']:.0%} outside the observed range"
    )
    advice = view.model.observation.values.advice() if view.fit.predicts else 'Try method="hierarchical".'
    return (
        f"Draws at the observed cells do not look like the data{where}, so analyses of the imputations may be biased. "
        f"{'They differ' if not where else 'The first differs'} in {first['differs']}: {figures}. {advice}",
    )
