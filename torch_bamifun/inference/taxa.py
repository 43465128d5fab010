"""Each taxon's log abundance or presence, free of differences in depth and of other taxa's blooms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.stats

from ..errors import listing
from .diversity import detection
from .groups import Regressors, contrasts
from .outcomes import Outcomes, of_curves, time_average
from .samples import Reads, Samples

NAMES = ("log", "presence")
THINNINGS = 3  # of the reads, over which logarithms are averaged
REPEAT_ROUNDS = 6  # the same where visits have several samples, of which each round takes one
STANDS_OUT = 2.0  # standard errors from the commonest change, from which a taxon leaves the reference
COMMON, FEWEST = 0.75, 5  # the taxa that show that change are in this share of the subjects; or are the commonest few
QUANTILES = np.linspace(0, 1, 41)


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


def reference_taxa(samples: Samples, regressors: Regressors) -> np.ndarray:
    """Those whose change is the commonest one, which is taken for no change, as in LinDA (Zhou et al. 2022)."""
    least, visits = _pseudocount(samples)
    shares = samples.on_grid(lambda reads: reads.shares, samples.repeats(np.random.default_rng(0)))
    shares = time_average(shares, samples.view.data.grid)[:, regressors.kept]
    logs, seen = np.log(shares + least / visits), np.mean(shares > 2 * least, (0, 1))
    common = seen >= min(COMMON, np.sort(seen)[-FEWEST:][0])
    found = contrasts(regressors, logs - logs[..., common].mean(-1, keepdims=True))
    changes, errors = found.estimates.mean(0), np.sqrt(found.variances.mean(0) + found.estimates.var(0))
    distance = np.abs(changes - [mode(own) for own in changes[common].T]) / errors.clip(1e-12)
    distance = np.nan_to_num(distance).max(1)
    return ~common | (distance <= max(STANDS_OUT, np.median(distance[common])))


@dataclass(frozen=True)
class Thinning:
    """Gives every group the distribution of depths of the shallowest, or every sample one depth."""

    group: np.ndarray  # (subject,)
    quantiles: np.ndarray  # (group, quantile) of the depths
    depth: float | None

    @classmethod
    def of(cls, reads: Reads, regressors: Regressors, depth: float | None) -> "Thinning":
        group = np.zeros(len(regressors.kept), int)
        group[regressors.kept] = regressors.member
        member = np.where(regressors.kept, group, -1)[reads.subject]
        own = [reads.depths[member == n] for n in range(len(regressors.levels))]
        return cls(group, np.array([np.quantile(d if len(d) else reads.depths, QUANTILES) for d in own]), depth)

    def depths(self, reads: Reads) -> np.ndarray:
        if self.depth is not None:
            return np.minimum(reads.depths, self.depth)
        found = np.empty_like(reads.depths)
        for group, quantiles in enumerate(self.quantiles):
            own = self.group[reads.subject] == group
            found[own] = np.interp(reads.depths[own], quantiles, self.quantiles.min(0))
        return np.minimum(found, reads.depths)

    def shares(self, reads: Reads, rng: np.random.Generator | None) -> np.ndarray:
        """In a subsample of the reads. Without counts, those that reach the detection limit of that depth."""
        depths = self.depths(reads)
        if rng is None:
            return reads.shares * (reads.shares > 1 / (depths + 1))
        found, (row, feature) = np.zeros_like(reads.shares), reads.shares.nonzero()
        counts = (reads.shares[row, feature] * reads.depths[row, 0]).round().clip(1).astype(np.int64)
        found[row, feature] = rng.binomial(counts, (depths / reads.depths)[row, 0])
        return found / depths


@dataclass(frozen=True)
class Taxa:
    """What the observed samples settle. It then serves any completed data."""

    reference: np.ndarray
    thinning: Thinning
    least: float
    visits: float
    note: str

    @classmethod
    def of(cls, samples: Samples, regressors: Regressors, depth: float | None, blooms: bool) -> "Taxa":
        features = pd.Index(samples.view.data.features)
        reference = reference_taxa(samples, regressors) if blooms else np.ones(len(features), bool)
        relative = samples.relative_to(reference)
        thinning = Thinning.of(relative.observed, regressors, depth)
        reads = np.median(thinning.depths(relative.observed))
        usual = zip(regressors.levels, thinning.quantiles[:, len(QUANTILES) // 2], strict=True)
        what = "depth" if samples.has_depths else "depth, as the least shares imply it,"
        note = f"The median {what} is {', '.join(f'{own:,.0f} in {level}' for level, own in usual)}"
        if depth is None or np.isfinite(depth):
            note += f"; samples were thinned to like depths, with a median of {reads:,.0f}"
        if not reference.all():
            note += (
                f". Shares and depths are of all features but {np.sum(~reference)} that changed apart from the rest: "
                f"{listing(features[~reference], 3)}"
            )
        return cls(reference, thinning, 0.5 / reads, _pseudocount(samples)[1], f"{note}.")

    def outcomes(self, samples: Samples, name: str) -> Outcomes:
        view, taxa, rng = samples.view, samples.taxa, np.random.default_rng([*samples.view.model.key, 17])
        samples, names = samples.relative_to(self.reference), list(pd.Index(view.data.features)[taxa])

        def thinned(reads: Reads) -> np.ndarray:
            return self.thinning.shares(reads, rng if samples.has_depths else None)[:, taxa]

        def present(reads: Reads) -> np.ndarray:
            return detection(reads, self.thinning.depths(reads))[:, taxa] if samples.has_depths else thinned(reads) > 0

        if name == "presence":
            note = f"The outcome is the share of a subject's samples that have the taxon. {self.note}"
            return of_curves(view, samples.on_grid(lambda reads: 1.0 * present(reads)), names, note)
        # The logarithm of an average grows with the number of samples in it, so all subjects must have as many.
        overall, over_time = [], np.float32(0)
        rounds = REPEAT_ROUNDS if samples.repeats(rng).any() else THINNINGS if samples.has_depths else 1
        for shares in (samples.on_grid(thinned, samples.repeats(rng)) for _ in range(rounds)):
            overall.append(np.log2(time_average(shares, view.data.grid) + self.least / self.visits))
            over_time = over_time + np.log2(shares + np.float32(self.least)) / rounds
        if view.data.ended(view.rows).any():
            note = f"Follow-up differs, so the outcome is a subject's average logarithm to base 2. {self.note}"
            return of_curves(view, np.asarray(over_time), names, note)._replace(is_log=True)
        note = f"The outcome is the logarithm to base 2 of a subject's average share. {self.note}"
        return Outcomes(names, np.mean(overall, 0), np.asarray(over_time), note, is_log=True)
