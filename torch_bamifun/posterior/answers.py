"""A block of subjects' answers on the scale of the results: (..., subject, feature, time), in float64 on the host."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.observations import AT_MOST, Observations
from ..models.fit import Fit
from ..observation import constraints
from ..observation.base import quantiles_of
from .assumption import Assumption
from .borrowed import Borrowed
from .model import Model
from .summaries import Step, Summariser

BAND_DRAWS = 600
JOINT_DRAWS = 400  # for the summaries of values that depend on each other


def _host(values: Tensor) -> Tensor:
    return values.cpu().double()


def uses_pairs(model: Model, of: str) -> bool:
    """Whether a normal with a new subject's latent moments gives its mean."""
    values, noise = model.observation.values, model.observation.noise
    return values.is_cellwise and (values.is_linear or (of == "value" and not noise.has_weights))


class Answers:
    def __init__(
        self,
        model: Model,
        data: Observations,
        fit: Fit,
        subjects: np.ndarray,
        assumption: Assumption | None = None,
        borrowed: Borrowed | None = None,
    ) -> None:
        self.model, self.values, self.data, self.subjects = model, model.observation.values, data, subjects
        self.delta = assumption.delta(subjects, data.grid, latent=False) if assumption and assumption.deltas else None
        steps: list[Step | None] = [borrowed, assumption if assumption and assumption.moves_latent else None]
        self.fit, self.steps, self._joint = fit, [step for step in steps if step], dict[str, Any]()

    @cached_property
    def latent(self) -> Summariser:
        return Summariser(self.fit, self.model.key, self.subjects, self.steps)

    def _curve_noise(self) -> Tensor:
        return self.values.curve_noise(self.latent.white_variance().double())

    def _back(self, latent: Tensor, of: str) -> Tensor:
        if of == "curve" and self.values.curve_is_expected:
            return self.values.expect(latent.double(), self._curve_noise()).cpu()
        return self.values.back(latent.double()).cpu()

    def _as_given(self, results: Tensor, of: str, summarise: Callable[[Tensor], Tensor]) -> Tensor:
        """With the observed values in place. A censored cell gets a summary of its kept draws, (draw, cell)."""
        if self.data.offsets is not None:
            results = results + torch.from_numpy(self.data.offsets[self.subjects, :, None]).to(results.dtype)
        if self.delta is not None:
            results = (results + torch.from_numpy(self.delta)).clamp(*torch.from_numpy(self.values.bounds())[..., None])
        for feature, time, value in self.model.observation.fixed:
            results[..., int(feature), torch.from_numpy(self.data.grid == time)] = value
        if of == "curve":
            return results
        data, rows = self.data, self.data.rows(self.subjects)
        rows = rows[rows >= 0]
        at = data.entries.of_visits(rows[data.column[rows] >= 0])
        if data.flag is not None and len(at := at[np.abs(data.flag[at]) == 1]):
            row, feature = data.entries.visit[at], data.entries.feature[at]
            drawn = _host(self.fit.latent(row, feature))
            for own in np.unique(feature):
                drawn[:, feature == own] = self.values.back(drawn[:, None, feature == own], slice(own, own + 1))[:, 0]
            limit, below = torch.from_numpy(data.value[at]), torch.from_numpy(data.flag[at] == AT_MOST)
            drawn = torch.where(below, drawn.minimum(limit), drawn.maximum(limit))  # against rounding
            results[..., np.searchsorted(self.subjects, data.subject[row]), feature, data.column[row]] = summarise(
                drawn
            )
        observed = torch.from_numpy(data.dense(self.subjects)).to(results.dtype)
        results, rules = torch.where(observed.isnan(), results, observed), self.model.observation.rules
        return constraints.enforced(results, rules, data, self.subjects) if len(rules) else results

    def replicates(self, index: np.ndarray, of: str, stream: Sequence[int] = (0,)) -> Tensor:
        """Joint draws of every cell, the observed ones too."""
        return self.values.complete(self._back(self.latent.draws(index, of, stream), of), of)

    def _agreeing(self, index: np.ndarray, of: str, stream: Sequence[int]) -> Tensor:
        """Joint draws of the missing cells, given the visit's other values."""
        return self.values.complete(
            self._back(self.latent.draws(index, of, stream), of), of, self.data.dense(self.subjects)
        )

    def draws(self, index: np.ndarray, of: str, stream: Sequence[int] = (0,)) -> Tensor:
        return self._as_given(self._agreeing(index, of, stream), of, lambda drawn: drawn[index])

    def with_limits(self, index: np.ndarray) -> Tensor:
        """The `draws` of a composition, and as further features the detection limits that they were drawn with."""
        logs = self._back(self.latent.draws(index, "value"), "value")
        shares = self._as_given(self.values.complete(logs, "value"), "value", lambda drawn: drawn[index])
        return torch.cat([shares, logs[..., shares.shape[-2] :, :].exp()], -2)

    def in_bulk(self, index: np.ndarray, stream: Sequence[int], is_wide: bool) -> Tensor:
        """Imputations for a network: in single precision unless `is_wide`."""
        latent = self.latent.draws(index, "value", stream, in_bulk=True).cpu()
        values = self.values.back(latent.double() if is_wide else latent.float())
        values = self.values.complete(values, "value", self.data.dense(self.subjects))
        return self._as_given(values, "value", lambda drawn: drawn[index].to(values.dtype))

    def _many(self, of: str) -> tuple[Tensor, Tensor]:
        """Joint draws, (draw, feature, visit), and the (subject, time) of those visits, which have gaps."""
        if of not in self._joint:
            dense = torch.from_numpy(self.data.dense(self.subjects))
            wanted, parts = dense.isnan().any(1) | (of != "value"), []
            wanted[0, 0] = True  # so that there is something to summarise
            given, (subject, time) = dense.movedim(1, 0)[:, wanted].numpy(), wanted.nonzero().T
            is_expected = of == "curve" and self.values.curve_is_expected
            white = self._curve_noise().transpose(0, 1)[:, subject, time] if is_expected else None
            for latent in self.latent.many(JOINT_DRAWS, of, subject, time):
                if white is not None:
                    values = self.values.expect(latent.double(), white).cpu()
                else:  # float64 keeps a level exact
                    values = self.values.back(latent) if self.values.has_shares else self._back(latent, of)
                parts.append(self.values.complete(values, of, given))
            self._joint[of] = torch.cat(parts), wanted
        return self._joint[of]

    def _either(self, of: str, of_cells: Callable[[], Tensor], summarise: Callable[[Tensor], Tensor]) -> Tensor:
        """A feature's summary comes from its cells' own distributions where it can, and else from joint draws."""
        if (alone := torch.from_numpy(self.values.of_one_part())).all():
            return of_cells()
        draws, wanted = self._many(of)
        some = _host(summarise(draws))
        found = some.new_zeros(*some.shape[:-1], *wanted.shape)
        found[..., wanted] = some
        found = found.transpose(-3, -2)
        return of_cells()[..., : len(alone), :].where(alone[:, None], found) if alone.any() else found

    def _mean(self, of: str) -> Tensor:
        values = self.values
        if uses_pairs(self.model, of) and not self.steps:
            found = self.fit.paired_mean(self.subjects, of, self.model.key, values.expect)
            if found is not None:
                return found
        if values.is_linear:
            return values.back(_host(self.latent.mean(of)))
        if not (of == "curve" or self.model.observation.has_mean):
            return values.expect(_host(self.latent.mean(of)), _host(self.latent.central_variance(of)))
        white = values.curve_noise if of == "curve" and values.curve_is_expected else None
        return self.latent.expectation(of, values.expect_mixture, white)

    def mean(self, of: str) -> Tensor:
        if self.delta is not None and np.isfinite(self.values.bounds()).any():  # which stop only some of the draws
            return self.values.average(self.draws(self.fit.spread(JOINT_DRAWS), of, (6,)))
        found = self._either(of, lambda: self._mean(of), self.values.average)
        return self._as_given(found, of, lambda drawn: drawn.mean(0))

    def quantiles(self, probabilities: Sequence[float], of: str) -> Tensor:
        found = self._either(
            of,
            lambda: self._back(self.latent.quantiles(probabilities, of), of),
            lambda draws: self.values.quantiles(draws, probabilities),
        )
        return self._as_given(found, of, lambda drawn: quantiles_of(drawn, probabilities))

    def band(self, level: float, of: str) -> Tensor:
        """Centre plus or minus a multiple of the standard deviation, one multiple for each curve.

        Half of the draws give the centre and deviation and the others the multiple, so neither flatters the other.
        """
        index, cellwise = self.fit.spread(BAND_DRAWS // 2), self.values.is_cellwise
        first, second = ((self.latent.draws if cellwise else self._agreeing)(index, of, [stream]) for stream in (1, 2))
        included = torch.as_tensor(np.isnan(self.data.dense(self.subjects)) | (of == "curve"), device=first.device)
        centre = first.mean(0) if cellwise else self.values.average(first)
        first, second = (own if cellwise else self.values.unwrapped(own, centre) for own in (first, second))
        deviation = first.std(0).clamp_min(1e-12)
        largest = ((second - centre).abs() / deviation * included).amax(-1, keepdim=True)
        half = torch.quantile(largest, level, 0, interpolation="higher") * deviation
        ends = torch.stack([centre - half, centre + half])
        ends = self._back(ends, of) if cellwise else ends.clamp(0, 1) if self.values.has_shares else ends
        return self._as_given(ends, of, lambda drawn: torch.stack(drawn.aminmax(dim=0)))
