"""Each taxon's abundance or presence, free of differences in depth and of other taxa's blooms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from ..data.taxonomy import is_lineage, taxon_name
from ..errors import listing
from .abundance import TwoParts
from .linear import by_unit, least_squares
from .outcomes import Outcomes, of_curves, time_average
from .rows import Rows, Term
from .samples import Reads, Samples
from .thinning import Thinning, subsample

NAMES = ("abundance", "log", "clr", "presence")
THINNINGS = 3  # of the reads, over which logarithms are averaged
REPEAT_ROUNDS = 6  # the same where visits have several samples, of which each round takes one
STANDS_OUT = 2.0  # standard errors from the commonest change, from which a taxon leaves the reference
COMMON, FEWEST = 0.75, 5  # the taxa that show that change are in this share of the subjects; or are the commonest few


def mode(values: np.ndarray) -> float:
    """Of a kernel density with Silverman's bandwidth."""
    width = 0.9 * min(values.std(), scipy.stats.iqr(values) / 1.34) * len(values) ** -0.2
    if not width > 0:
        return float(np.median(values))
    places = np.linspace(np.quantile(values, 0.1), np.quantile(values, 0.9), 200)
    return float(places[np.exp(-0.5 * ((places[:, None] - values) / width) ** 2).sum(1).argmax()])


def _pseudocount(samples: Samples) -> tuple[float, float]:
    """Half a read as a share of the usual sample, and the usual number of samples of a subject."""
    visits = np.diff(samples.view.data.starts)
    return 0.5 / float(np.median(samples.observed.depths)), float(np.median(visits[visits > 0]))


def reference_taxa(samples: Samples, rows: Rows, term: Term) -> np.ndarray | None:
    """Those whose change is the commonest one, which is taken for no change, as in LinDA (Zhou et al. 2022).

    None if most of the common taxa change apart from it.
    """
    least, shares = (
        _pseudocount(samples)[0],
        samples.on_grid(lambda reads: reads.shares, samples.repeats(np.random.default_rng(0))),
    )
    # A subject's rows with the same columns are averaged, which leaves fewer zeros.
    _, first, alike, sizes = np.unique(np.c_[rows.subject, rows.columns], True, True, True, 0)
    shares = np.stack([by_unit(alike.ravel())(own) / sizes[:, None] for own in rows.of(shares)])
    logs, seen = np.log(shares + least / np.median(sizes)), np.mean(shares > 2 * least, (0, 1))
    common = seen >= min(COMMON, np.sort(seen)[-FEWEST:][0])
    found = least_squares(
        rows.columns[None, first], logs - logs[..., common].mean(-1, keepdims=True), rows.units[first]
    )
    estimates, variances = (own[..., term.columns] for own in (found.estimates, found.variances))
    changes, errors = np.nan_to_num(estimates.mean(0)), np.sqrt(variances.mean(0) + estimates.var(0))
    distance = np.nan_to_num(np.abs(changes - [mode(own) for own in changes[common].T]) / errors.clip(1e-12)).max(1)
    limit = scipy.stats.norm.isf(scipy.stats.norm.sf(STANDS_OUT) / len(term.columns))
    return ~common | (distance <= limit) if np.median(distance[common]) <= limit else None


@dataclass(frozen=True)
class Taxa:
    """What the first imputations settle for one term. It then serves any completed data."""

    reference: np.ndarray | None  # (feature,), if blooms are corrected for
    thinning: Thinning
    least: float
    visits: float
    note: str

    @classmethod
    def of(cls, samples: Samples, rows: Rows, term: Term, depth: float | None, blooms: bool) -> "Taxa":
        features, reference = (
            pd.Index(samples.view.data.features),
            reference_taxa(samples, rows, term) if blooms else None,
        )
        relative = samples if reference is None else samples.relative_to(reference)
        thinning = Thinning.of(relative, rows, term, depth)
        reads, what = np.median(thinning.depths(relative.observed)), "depth"
        what += "" if samples.has_depths else ", as the least shares imply it,"
        note = f"The median {what} is {np.median(relative.observed.depths):,.0f}"
        if depth is None or np.isfinite(depth):
            note += f", and {reads:,.0f} after thinning to like depths"
        if reference is not None and not reference.all():
            names = [taxon_name(own) if is_lineage(own) else own for own in features[~reference]]
            note += f". Shares and depths are of all features but {len(names)} that changed apart from the rest: "
            note += listing(names, 3)
        elif reference is None and blooms:
            note += ". Most taxa change, so none can stand for no change, and shares are of the whole sample"
        return cls(reference, thinning, 0.5 / reads, _pseudocount(samples)[1], f"{note}.")

    def outcomes(self, samples: Samples, name: str) -> Outcomes:
        view, taxa, rng = samples.view, samples.taxa, np.random.default_rng([*samples.view.model.key, 17])
        shares = samples.on_grid(lambda reads: np.log2(reads.shares[:, taxa] + self.least).clip(max=0))
        seen = samples.without_imputations().on_grid(lambda reads: reads.shares[:, taxa])[0] > 0
        as_logs: dict[str, Any] = {"is_log": True, "unit": "log2 share", "shown": shares.mean(0), "seen": seen}
        counts = (samples.observed.shares * samples.observed.depths)[:, taxa]
        as_logs["reach"] = 1 + np.log2(counts.clip(1)).sum(0) / (counts > 0).sum(0).clip(1)
        samples = samples if self.reference is None else samples.relative_to(self.reference)
        names, has_repeats = list(pd.Index(view.data.features)[taxa]), samples.repeats(rng).any()
        rounds = REPEAT_ROUNDS if has_repeats else THINNINGS if samples.has_depths else 1

        def thinned(reads: Reads) -> np.ndarray:
            return subsample(reads, self.thinning.depths(reads), rng if samples.has_depths else None)[:, taxa]

        def present(reads: Reads) -> np.ndarray:
            """Drawn, since chances would vary less than the shallow samples do, and a rare taxon would then differ."""
            return 1.0 * (thinned(reads) > 0)

        def log_ratios(reads: Reads) -> np.ndarray:
            half = 0.5 / self.thinning.depths(reads)
            logs = np.mean([np.log(thinned(reads) + half) for _ in range(rounds)], 0)
            return logs - logs.mean(1, keepdims=True)

        if name == "abundance":
            parts = TwoParts.of(samples, self.thinning, self.reference, present)
            note = (
                f"The estimate is a log2 fold change, from the abundance where present and from presence. {self.note}"
            )
            return of_curves(view, shares, names, note)._replace(parts=parts, **as_logs)
        if name == "presence":
            note = f"The outcome is the share of samples that have the taxon. {self.note}"
            return of_curves(view, samples.on_grid(present), names, note, "prevalence")
        if name == "clr":
            note = f"The outcome is the centred natural logarithm of the reads plus a half. {self.note}"
            found = of_curves(view, samples.on_grid(log_ratios), names, note, "centred log-ratio")
            return found._replace(trend=np.nanmean(shares, (0, 1, 3))[:, None])

        # The logarithm of an average grows with the number of samples in it, so all subjects must have as many.
        overall, over_time = [], np.float32(0)
        for shares in (samples.on_grid(thinned, samples.repeats(rng)) for _ in range(rounds)):
            overall.append(np.log2(time_average(shares, view.data.grid) + self.least / self.visits))
            over_time = over_time + np.log2(shares + np.float32(self.least)) / rounds
        note = f"The outcome is the logarithm to base 2 of the share plus {self.least:.2g}"
        if view.data.ended(view.rows).any():
            return of_curves(view, np.asarray(over_time), names, f"{note}. {self.note}")._replace(**as_logs)
        note = f"{note}; over all times, of a subject's average share. {self.note}"
        return Outcomes(names, np.mean(overall, 0), np.asarray(over_time), note, **as_logs)
