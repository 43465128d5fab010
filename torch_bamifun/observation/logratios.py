"""Centred log-ratios. They are made once, and are the scale of the results."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from ..data.observations import Observations, pack_labels, unpack_labels
from ..errors import DataWarning, InputError, warn
from ..rules import record
from ..settings import CLR
from .base import Request, Values
from .donors import with_donors
from .samples import (
    Gather,
    alone,
    as_samples,
    as_visits,
    check_samples,
    check_saved_samples,
    filter_samples,
    in_features,
    in_samples,
    is_counts,
)
from .strangers import refuse_other_columns


def _log_ratios(data: Observations, pseudocount: float) -> Observations:
    logs = np.log(data.table() + pseudocount)
    return replace(data, value=(logs - logs.mean(1, keepdims=True)).ravel())


def _convert(data: Observations, transform: Any, gather: Gather = alone) -> tuple[Observations, CLR, list[str], float]:
    """Also the settings that were used, sentences on what was done, and the median total of a sample."""
    settings = transform if isinstance(transform, CLR) else CLR()
    given, data = data, as_samples(data)
    check_samples(data, "clr")
    refuse_other_columns(data)
    data, notes = filter_samples(data, settings.min_prevalence, settings.min_depth, gather=gather)
    values = data.table()
    counted, least = all(gather(is_counts(values))), min(gather(values.min(where=values > 0, initial=np.inf)))
    pseudocount = settings.pseudocount or (0.5 if counted else float(least) / 2)
    notes.append(f"Took centred log-ratios after adding {pseudocount:g} to every value.")
    if settings.pseudocount is None:
        evidence = "the values are counts" if counted else "half of the least positive value"
        record("pseudocount", f"{pseudocount:g} is added to every value", evidence, "transform=CLR(pseudocount=...)")
    depth = float(np.median(np.concatenate(gather(values.sum(1)))))
    return as_visits(_log_ratios(data, pseudocount), given), replace(settings, pseudocount=pseudocount), notes, depth


@dataclass(frozen=True, eq=False)
class LogRatios(Values):
    name, absent, has_shares = "clr", 0.0, True  # a feature table leaves out what it never detected

    settings: CLR
    given: pd.Index  # the parts of a sample, before the prevalence filter
    depth: float | None  # the median total of a sample, if it is known
    samples: np.ndarray | None = None  # see `Modes.samples`

    @classmethod
    def prepare(cls, data: Observations, request: Request) -> tuple[Values, Observations]:
        own = request.transform if isinstance(request.transform, CLR) else CLR()
        ratios, settings, notes, depth = _convert(data, own, request.cohort.team.gather)
        plain = Values.prepare(with_donors(ratios, request.cohort), request)[0]
        given, samples = pd.Index(as_samples(data).features), ratios.modes.samples if ratios.modes else None
        return cls(plain.centre, plain.scale, settings, given, depth, samples, notes=tuple(notes)), ratios

    @classmethod
    def for_validation(cls, data: Observations, transform: Any, hide: str) -> tuple[Observations, Any]:
        if hide == "cells":
            raise InputError('A sample\'s other log-ratios give a hidden one away. Hide "visits" or "blocks".')
        return _convert(data, transform)[0], None

    def inputs(self, fitted: pd.Index | None) -> pd.Index:
        return self.given

    def accept(self, data: Observations, fitted: pd.Index | None) -> Observations:
        given, data = data, as_samples(data)
        check_samples(data, "clr")
        data = filter_samples(data.with_features(self.given.isin(pd.Index(fitted))), 0, 0)[0]
        pseudocount, totals = self.settings.pseudocount or 0.5, data.table().sum(1)
        # The pseudocount means something only in the units that were fitted.
        had_counts = pseudocount >= 0.5 if self.depth is None else self.depth > 101
        if had_counts and totals.max() <= 101 and not is_counts(data.value):
            raise InputError(
                "The model was fitted on counts, but these values are shares, which its pseudocount would swamp. "
                "Give the counts, or multiply each sample by its depth."
            )
        if not had_counts and self.depth is not None and not 0.1 < np.median(totals) / self.depth < 10:
            raise InputError(
                f"The model was fitted on samples that sum to about {self.depth:.3g}, but these sum to about "
                f"{np.median(totals):.3g}. Divide each sample so that the totals agree."
            )
        return as_visits(_log_ratios(data, pseudocount), given)

    def accept_results(self, data: Observations) -> Observations:
        return data

    def complete(self, values: Tensor, of: str, given: Any = None) -> Tensor:
        values = in_samples(values, self.samples)
        return in_features(values - values.mean(-2, keepdim=True), self.samples)

    def check_saved(self, sizes: dict[str, int]) -> None:
        check_saved_samples(self.samples, sizes["feature"])
        super().check_saved(sizes)

    def shares(self, values: Tensor) -> Tensor:
        warn(
            "These are the shares of the counts with their pseudocounts, and so have no zeros. For richness and "
            'diversity, fit with transform="composition".',
            DataWarning,
        )
        return in_features(in_samples(values, self.samples).softmax(-2), self.samples)

    def describe(self) -> str:
        return "transform clr"

    def kinds(self) -> list[str]:
        return ["centred log-ratios"] * len(self.centre)

    def sentence(self) -> str:
        return (
            f"Features present in at least {self.settings.min_prevalence:.0%} of samples were kept, and were modelled "
            f"as centred log-ratios after adding {self.settings.pseudocount:g} to every value."
        )

    def advice(self) -> str:
        return 'Try transform="composition", which keeps zeros.'

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        own, arrays = super().pack()
        return own | {"settings": asdict(self.settings), "given": pack_labels(self.given)}, arrays

    @classmethod
    def unpack(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        own = {"settings": CLR(**settings["settings"]), "given": unpack_labels(settings["given"])}
        return super().unpack({**settings, **own}, arrays)
