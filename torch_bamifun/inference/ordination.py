"""Subjects, samples and taxa in a few log-ratio dimensions: the multiway analysis of a microbiome study.

Each axis is a product of a subject's score, a function of time and a taxon's loading, as in TEMPTED (Shi et al. 2024).
The values are robust centred log-ratios, as in gemelli (Martino et al. 2021). The axes come from the observed samples,
and are not chosen to separate the groups.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from ..data.labels import safe_text
from ..data.modes import flat_label
from ..data.times import sample_ids
from ..errors import InputError, listing
from ..numerics.calls import public
from ..numerics.splines import trapezoid_weights
from ..observation.logratios import LogRatios
from ..posterior.archive import PathLike, atomic
from ..posterior.posterior import Posterior, view_of
from ..posterior.samples import sample_views
from ..posterior.view import View
from ..settings import check_choice, check_count
from .groups import Regressors, distance_test, prepared
from .outcomes import centred, time_average
from .samples import Reads, Samples, check_depth
from .taxa import THINNINGS
from .thinning import Thinning, subsample

DEGREE = 3  # of the polynomials in time
ROUNDS, RIDGE = 60, 0.1  # of alternating least squares; the latter, in samples, steadies the scores of the rarely seen


@dataclass(frozen=True, repr=False)
class Ordination:
    """The coordinates are the columns axis_1, axis_2 and so on, in units of natural log-ratios."""

    subjects: pd.DataFrame  # also sd_1, sd_2, ...: the uncertainty from the gaps; and group
    samples: pd.DataFrame  # a row for each subject and time, and whether it was observed
    features: pd.DataFrame  # loadings, of length one on each axis
    trends: pd.DataFrame  # each axis's function of time, with a mean square of one
    explained: np.ndarray  # each axis's share of the variance about the mean curves
    p_value: float  # that the groups have the same mean log-ratios, in all dimensions; NaN without groups
    note: str
    _covariances: np.ndarray  # (subject, axis, axis)
    _variance: float

    def write(self, path: PathLike, of: str = "subjects") -> None:
        """The "subjects" or the "samples", with the features, in the text format of scikit-bio and QIIME 2."""
        check_choice("of", of, ("subjects", "samples"))
        sites = self.subjects
        if of == "samples":
            sites = self.samples.set_axis(sample_ids(self.samples["subject"], self.samples["time"]))

        def rows(title: str, table: pd.DataFrame) -> str:
            values, ids = (
                table.filter(like="axis_").to_numpy(),
                [safe_text(" ".join(str(own).split())) for own in table.index],
            )
            lines = ["\t".join([label, *map(repr, row)]) for label, row in zip(ids, values.tolist(), strict=True)]
            return "\n".join([f"{title}\t{len(values)}\t{values.shape[1]}", *lines])

        shares = {"Eigvals": self.explained * self._variance, "Proportion explained": self.explained}
        parts = [f"{title}\t{len(own)}\n" + "\t".join(map(repr, own.tolist())) for title, own in shares.items()]
        parts += [rows("Species", self.features), rows("Site", sites), "Biplot\t0\t0", "Site constraints\t0\t0\n"]
        with atomic(path) as temporary:
            Path(temporary).write_text("\n\n".join(parts), encoding="utf-8", newline="\n")

    def __repr__(self) -> str:
        shares = ", ".join(f"{own:.1%}" for own in self.explained)
        test = "" if np.isnan(self.p_value) else f"; the groups differ with p = {self.p_value:.2g}"
        return f"Ordination({len(self.subjects)} subjects, {len(self.features)} features; axes with {shares}{test})"


def _robust_log_ratios(shares: np.ndarray) -> np.ndarray:
    """Each detected feature's logarithm, less the mean of those. The others get zero."""
    logs = np.log(np.where(seen := shares > 0, shares, 1))
    return (logs - logs.sum(1, keepdims=True) / seen.sum(1, keepdims=True).clip(1)) * seen


def _axis(rest: np.ndarray, subject: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best product for (sample, feature): its loadings, its trend's coefficients, and its value at each sample."""
    loadings = np.linalg.svd(rest[:: -(-len(rest) // 1000)], full_matrices=False)[2][0]
    coefficients = np.eye(basis.shape[1])[0]
    for _ in range(ROUNDS):
        along, trend = rest @ loadings, basis @ coefficients
        trend = trend / (np.sqrt(np.mean(trend**2)) or 1.0)
        scores = (np.bincount(subject, along * trend) / (np.bincount(subject, trend**2) + RIDGE))[subject]
        coefficients = np.linalg.lstsq(basis * scores[:, None], along)[0]
        loadings = (values := scores * (basis @ coefficients)) @ rest
        loadings = loadings / (np.linalg.norm(loadings) or 1.0)
    return loadings * np.sign(loadings[np.abs(loadings).argmax()]), coefficients, values


@public
def ordinate(
    posterior: Posterior,
    groups: Any = None,
    *,
    axes: int = 3,
    covariates: Any = None,
    clusters: Any = None,
    imputations: int = 40,
    depth: float | None = None,
    sample: Any = None,
) -> Ordination:
    """Place the subjects, samples and taxa of a composition on a few axes, and test whether groups differ.

    Args:
        posterior: of a fit with transform="composition", or "clr", whose log-ratios are taken as they are.
        groups, covariates, clusters, imputations: as for `compare`. The subject, or the cluster, is the unit.
        axes: their number, if the data have that many.
        depth: the number of reads to which samples are thinned. By default, with groups, each group gets the depths of
            the shallowest one; without groups, samples are taken as sequenced.
        sample: which one, such as "gut", where a visit has several.

    Returns:
        The coordinates as `subjects`, `samples` and `features`, the `trends`, the variance `explained`, and `p_value`.

    Example:
        >>> counts = np.random.default_rng(0).poisson([[200], [90], [30], [5]], (20, 4, 5)).astype(float)
        >>> counts[::3, :, 2] = np.nan
        >>> list(bf.ordinate(bf.impute(counts, transform="composition", seed=0), axes=2).subjects)
        ['axis_1', 'axis_2', 'sd_1', 'sd_2']
    """
    view = view_of(posterior)
    view.check_whole("ordinate")
    regressors = None
    if groups is not None and view.model.observation.values.has_shares:
        view, regressors = prepared(posterior, groups, covariates, None, clusters, True)
    labels = (
        [flat_label(own) for own in modes.sample_labels.itertuples(False)] if (modes := view.data.modes) else [None]
    )
    if (sample := None if sample is None else str(flat_label(sample))) not in labels:
        choice = f"Choose one of {listing(labels)}" if modes else "A visit has one, so leave it out"
        raise InputError(f"sample is {sample!r}. {choice}.")
    view = sample_views(view)[labels.index(sample)]
    return ordinate_view(view, regressors, axes, check_count("imputations", imputations, 2), depth)


class LogRatioTable(NamedTuple):
    observed: np.ndarray  # (visit, taxon)
    completed: np.ndarray  # (imputation, subject, taxon, time)
    taxa: np.ndarray  # (feature,): those that count
    note: str


def _of_composition(
    view: View, regressors: Regressors | None, count: int, depth: float | None, rng: np.random.Generator
) -> LogRatioTable:
    samples = Samples.of(view, count, "ordinate")
    taxa, thinning = samples.taxa, Thinning.to(samples, depth or np.inf)
    if regressors:
        thinning = Thinning.of(samples, rows := regressors.rows(view.data), rows.terms[0], depth)
    is_thinned = bool((thinning.depths(samples.observed) < 0.99 * samples.observed.depths).any())

    def ratios(own: Reads) -> np.ndarray:
        draws = [rng] * THINNINGS if is_thinned and samples.has_depths else [None]
        return np.mean([_robust_log_ratios(subsample(own, thinning.depths(own), draw)[:, taxa]) for draw in draws], 0)

    observed, usual = ratios(samples.observed), np.median(thinning.depths(samples.observed))
    completed = samples.on_grid(lambda own: observed if own is samples.observed else ratios(own))
    depths = f"after thinning to like depths, with a median of {usual:,.0f}" if is_thinned else "as sequenced"
    note = f"The values are log-ratios among those of {taxa.sum()} features that each sample has, {depths}."
    return LogRatioTable(observed, completed, taxa, note)


def _of_log_ratios(view: View, count: int) -> LogRatioTable:
    note = (
        f"The values are the centred log-ratios of {view.data.feature_count} features, as fitted. Their pseudocount "
        "makes them depend on a sample's depth."
    )
    return LogRatioTable(view.data.table(), view.imputations(count), np.ones(view.data.feature_count, bool), note)


def ordinate_view(
    view: View, regressors: Regressors | None, axes: int, imputations: int, depth: float | None
) -> Ordination:
    data, kind, rng = view.data, view.model.observation.values, np.random.default_rng([*view.model.key, 23])
    check_count("axes", axes, 1, 20)
    check_depth(depth, type(kind))
    if isinstance(kind, LogRatios):
        observed, completed, taxa, note = _of_log_ratios(view, imputations)
    else:
        observed, completed, taxa, note = _of_composition(view, regressors, imputations, depth, rng)
    if (count := min(axes, int(taxa.sum()) - 1, len(np.unique(data.subject)) - 1)) < 1:
        raise InputError("ordinate needs at least two observed subjects and two features.")
    gaps = np.isnan(view.observed()[:, 0]) & ~data.ended(view.rows)

    def polynomials(times: np.ndarray) -> np.ndarray:
        """Of the times' ranks, so that they are as fine as the visits are dense, and flat beyond them."""
        distinct, ranks = np.unique(data.time), np.unique(scipy.stats.rankdata(data.time)) / len(data.time)
        return np.polynomial.legendre.legvander(2 * np.interp(times, distinct, ranks) - 1, min(DEGREE, len(ranks) - 1))

    basis, grid = polynomials(data.time), polynomials(data.grid)
    mean = np.linalg.lstsq(basis, observed)[0]
    rest, found, explained = observed - basis @ mean, [], []
    total = float(np.square(rest).sum()) or 1.0
    for _ in range(count):
        loadings, coefficients, values = _axis(rest, data.subject, basis)
        explained.append((values @ rest @ loadings) ** 2 / (values @ values or 1.0) / total)
        rest = rest - np.outer(rest @ loadings, loadings)  # which makes the later loadings orthogonal to these
        found.append((loadings, grid @ coefficients))
    order = np.argsort(explained)[::-1]
    loadings, trends = (np.stack(own)[order] for own in zip(*found, strict=True))
    weights = trapezoid_weights(data.grid) if np.ptp(data.grid) else np.ones(len(data.grid))
    weights = weights / weights.sum()
    trends = trends * (np.where(trends @ weights < 0, -1, 1) / np.sqrt(trends**2 @ weights).clip(1e-300))[:, None]

    along = (loadings.astype(np.float32) @ completed).astype(float)  # (imputation, subject, axis, time)
    reach = (~np.isnan(along[0]) * trends**2) @ weights
    with np.errstate(invalid="ignore"):
        scores = np.nan_to_num((along - loadings @ (grid @ mean).T) * trends) @ weights / reach
    names, spread = [f"axis_{n + 1}" for n in range(count)], scores - scores.mean(0)
    subjects = pd.DataFrame(scores.mean(0), data.subjects.rename("subject"), names)
    subjects[[f"sd_{n + 1}" for n in range(count)]] = scores.std(0, ddof=1)
    if regressors is not None:
        labels = pd.Series(np.array(regressors.levels)[regressors.member], data.subjects[regressors.kept])
        subjects["group"] = labels.astype(pd.CategoricalDtype(regressors.levels))
        regressors = regressors.imputed(view, imputations)
    subject, time = np.nonzero(~data.ended(view.rows))
    cells = pd.DataFrame({"subject": data.subjects[subject], "time": data.time_labels()[time]})
    cells["observed"] = ~gaps[subject, time]
    cells[names] = along.mean(0)[subject, :, time] - loadings @ observed.mean(0)
    return Ordination(
        subjects,
        cells,
        pd.DataFrame(loadings.T, pd.Index(data.features, name="feature")[taxa], names),
        pd.DataFrame(trends.T, data.time_labels().rename("time"), names),
        np.array(explained)[order],
        np.nan if regressors is None else distance_test(regressors, time_average(centred(completed), data.grid), rng),
        note,
        np.einsum("mia,mib->iab", spread, spread) / (len(scores) - 1),
        total / len(observed),
    )
