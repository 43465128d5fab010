"""Set up the published method and BAMITA: centring, the FPCA start, and Assumption 1 (Supplement S3)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...baselines import smoothing
from ...baselines.fpca import PaceFit, pace
from ...errors import DataWarning, InputError, NumericalError, warn
from ...numerics.machine import check_memory
from ...settings import PublishedPriors
from ..base import Start
from ..blocks import Design
from . import sampler as published
from .fit import PublishedFit

FPCA_CURVES = 20_000  # a tensor with more curves than this starts at random
PROPER_VARIANCE = 100.0
Result = TypeVar("Result")


def supported_rank(values: np.ndarray, times: np.ndarray) -> int:
    """The largest rank that Assumption 1 allows: two fewer than the subjects seen at two or more distinct times."""
    seen = ~np.isnan(values).all(1)
    return int(np.sum(np.where(seen, times, -np.inf).max(1) > np.where(seen, times, np.inf).min(1))) - 2


class Setup:
    """The centred tensor, and samplers for it."""

    def __init__(
        self, design: Design, method: str, priors: PublishedPriors, chains: int, seed: int, first: Start | None = None
    ) -> None:
        self.first = first.shared if first else {}
        data, self.smooth = design.data, method == "published"
        self.design, self.chains, self.priors, self.seed = design, chains, priors, seed
        self.variances = self.priors.smoothing_grid if self.smooth else (None,)
        cells = float(np.prod(data.shape, dtype=float))
        check_memory("The completed tensor", cells, 40 * chains, 'The default method="hierarchical" never forms it.')
        self.values = data.dense(np.arange(len(data.subjects)))
        if np.sum(~np.isnan(self.values)) < len(data.value):
            raise InputError(
                f'method="{method}" needs at most one value in each cell of the grid, '
                "but some times are repeated "
                'or off the grid. Average or bin them, or use method="hierarchical".'
            )
        self.offset = self._mean_curves()
        self.values = self.values - self.offset
        self._fpca: PaceFit | None = None

    def _mean_curves(self) -> np.ndarray:
        """A smooth mean for each feature. BAMITA knows no smoothness, so it gets a constant."""
        means = np.zeros(self.values.shape[1:])
        design = self.design.basis(self.design.data.grid)
        for feature in range(len(means) if self.smooth else 0):
            seen = ~np.isnan(self.values[:, feature])
            observed = [row[mask] for row, mask in zip(self.values[:, feature], seen, strict=True)]
            means[feature] = design @ smoothing.smooth_mean([design[mask] for mask in seen], observed)
        return means

    def _curves(self) -> np.ndarray:
        curves = self.values.reshape(-1, self.values.shape[-1])
        if self.values.shape[1] == 1 or len(curves) <= FPCA_CURVES:
            return curves
        return curves[np.sort(np.random.default_rng(self.seed).permutation(len(curves))[:FPCA_CURVES])]

    def fpca(self) -> PaceFit:
        """Of all curves, with every component."""
        if self._fpca is None:
            size = min(self.design.basis.size, 20)
            self._fpca = pace(self._curves(), self.design.data.grid, variance_explained=1.0, basis_size=size)
        return self._fpca

    def _initial(self, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Scores, loadings and coefficients from an earlier chain or from FPCA; None for a random start.

        The paper allows any start. From a random one, two components of a tensor often settle on one pattern, and
        then grow without bound while they cancel each other.
        """
        subjects, features, times = self.values.shape
        shapes = (subjects, rank), (features, rank), (rank, self.design.basis.size if self.smooth else times)
        given = [self.first[name][0].numpy() for name in published.Factors._fields[:3] if name in self.first]
        if tuple(own.shape for own in given) == shapes:
            return given[0], given[1], given[2]
        if features > 1 and (not self.smooth or subjects * features > FPCA_CURVES):
            return None
        found, rng = self.fpca(), np.random.default_rng([self.seed, 8])
        # Each eigenfunction's subject x feature scores split into products; the largest of all these are taken.
        left, sizes, right = np.linalg.svd(found.scores.T.reshape(-1, subjects, features), full_matrices=False)
        order = np.argsort(-sizes.ravel(), kind="stable")[:rank] if features > 1 else np.arange(len(sizes))[:rank]
        function, term = np.divmod(order, sizes.shape[1])
        scores, loadings = left[function, :, term].T * sizes.flat[order], right[function, term].T
        if features == 1:
            scores, loadings = scores * loadings, np.ones_like(loadings)
        extra = rank - len(order)  # components that FPCA did not find start small and random
        functions = np.vstack([found.functions[function], rng.normal(size=(extra, len(found.time)))])
        scores = np.hstack([scores, 0.01 * scores[:, 0].std() * rng.normal(size=(subjects, extra))])
        loadings = np.hstack([loadings, np.ones((features, extra))])
        if self.smooth:
            functions = np.linalg.lstsq(self.design.basis(found.time), functions.T, rcond=None)[0].T
        return scores, loadings, functions

    def check_rank(self, rank: int, values: np.ndarray) -> None:
        most = supported_rank(values, self.design.data.grid)
        if self.smooth and rank > most:
            raise InputError(
                f"Assumption 1 of the paper fails: rank {rank} needs {rank + 2} subjects seen at two or more distinct "
                f'times, and there are {most + 2}. Use a smaller rank, or method="hierarchical".'
            )
        size = min(self.design.basis.size if self.smooth else np.inf, values.shape[-1])
        if values.shape[1] == 1 and rank > size:
            raise InputError(f"The rank of a matrix can be at most {size}: its number of times or of basis functions.")

    def sampler(
        self,
        rank: int,
        variance: float | None,
        priors: PublishedPriors,
        values: np.ndarray | None = None,
        stream: int = 0,
    ) -> published.AugmentedSampler:
        self.check_rank(rank, self.values)
        tensor, key = self.design.tensor(self.values if values is None else values), (self.seed, stream)
        common: dict[str, Any] = {"chains": self.chains, "key": key, "initial": self._initial(rank)}
        sampler: published.AugmentedSampler
        if self.smooth:
            splines: dict[str, Any] = {"times": self.design.data.grid, "basis": self.design.basis}
            sampler = published.PublishedSampler(tensor, rank, priors, smoothing=variance, **splines, **common)
        else:
            sampler = published.BamitaSampler(tensor, rank, priors, **common)
        sampler.team.memory = self.design.memory
        return sampler

    def with_rescue(self, run: Callable[[PublishedPriors], Result], rank: int, forget: Callable[[], None]) -> Result:
        """Under the paper's nearly flat priors, two components of a tensor can grow while they cancel each other."""
        try:
            return run(self.priors)
        except NumericalError as failure:
            # The three modes are given equal norms, so each carries a third power of the data's scale.
            variance = PROPER_VARIANCE * max(1.0, float(np.nanmean(self.values**2))) ** (1 / 3)
            if self.values.shape[1] == 1 or variance >= min(self.priors.score_variance, self.priors.loading_variance):
                raise
            cause = str(failure).removesuffix(published.AugmentedSampler.advice)
        warn(
            f"At rank {rank}: {cause}It was run again with score and loading variances of {variance:.3g}, in place of "
            f"{self.priors.score_variance:g} and {self.priors.loading_variance:g}. Say so in your methods.",
            DataWarning,
        )
        forget()
        return run(replace(self.priors, score_variance=variance, loading_variance=variance))

    def as_fit(self, draws: published.Factors) -> PublishedFit:
        return PublishedFit(self.design, draws, self.design.tensor(self.offset), self.smooth)

    def default_ranks(self) -> list[int]:
        """R_freq - 2 to R_freq, where R_freq components explain 99% of the variance."""
        self.check_rank(1, self.values)
        top = min(smoothing.count_for(self.fpca().eigenvalues, 0.99), self.values.shape[-1])
        top = min(top, supported_rank(self.values, self.design.data.grid)) if self.smooth else top
        return list(range(max(1, top - 2), top + 1))
