"""The whole table, for a model that has the sum of the rare features in their place."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .samples import Reads, Samples

CANDIDATES = 30  # samples of other subjects, among which one with no rare reads of its own finds a donor


@dataclass(frozen=True)
class Rare:
    """The model gives an imputed sample's share of rare features. An observed sample says which they are: one of the
    same subject, near in time and in that share, if there is one."""

    samples: Samples  # whose observed ones are the donors
    rng: np.random.Generator

    @property
    def parts(self) -> scipy.sparse.csr_array | None:
        return self.samples.view.data.rare

    @property
    def count(self) -> int:
        """Of the features of the whole table."""
        return int(self.samples.taxa.sum()) + (0 if self.parts is None else self.parts.shape[1])

    def _donors(self, reads: Reads, share: np.ndarray) -> np.ndarray:
        seen, data = self.samples.observed, self.samples.view.data
        known = np.flatnonzero(own := seen.shares[:, ~self.samples.taxa][:, 0])
        times, logs = data.grid / (np.ptp(data.grid) or 1), np.log(own.clip(1e-12))
        found = np.empty(len(share), int)
        for subject in np.unique(reads.subject):
            rows, donors = np.flatnonzero(reads.subject == subject), known[seen.subject[known] == subject]
            donors = donors if len(donors) else self.rng.choice(known, CANDIDATES)
            apart = np.abs(times[reads.time[rows], None] - times[seen.time[donors]]) + 1 / len(times)
            unlike = np.abs(np.log(share[rows, None].clip(1e-12)) - logs[donors]) / (logs[known].std() or 1)
            found[rows] = donors[(self.rng.gumbel(size=apart.shape) - 2 * np.log(apart) - unlike).argmax(1)]
        return found

    def whole(self, reads: Reads) -> Reads:
        if (parts := self.parts) is None or not parts.nnz:
            return reads
        taxa, seen = self.samples.taxa, self.samples.observed
        share = reads.shares[:, ~taxa]
        if reads is seen:
            return reads._replace(shares=np.c_[reads.shares[:, taxa], parts.toarray() * share])
        within = parts[donors := self._donors(reads, share[:, 0])].toarray()
        held, wanted = seen.shares[donors][:, ~taxa] * seen.depths[donors], share * reads.depths
        if self.samples.has_depths:  # fewer reads show fewer of the donor's features
            drawn = self.rng.binomial((within * held).round().astype(np.int64), (wanted / held).clip(max=1))
        else:
            drawn = within * (within * wanted >= 1)
        drawn = np.where(drawn.any(1, keepdims=True), drawn, within.argmax(1)[:, None] == np.arange(within.shape[1]))
        return reads._replace(shares=np.c_[reads.shares[:, taxa], drawn / drawn.sum(1, keepdims=True) * share])
