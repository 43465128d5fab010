"""Transforms: the model sees transformed values, and results come back on the original scale."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..errors import DataWarning, InputError, listing
from ..settings import check_positive
from .observations import Observations

NAMES = (None, "log", "log1p", "logit", "clr")
_RANGES = {"log": "above 0", "log1p": "of 0 or more", "logit": "strictly between 0 and 1", "clr": "of 0 or more"}
_MENDS = {"log": ' If it has zeros, use "log1p".', "logit": " Move 0 and 1 just inside the range."}


def check_range(data: Observations, name: str | None) -> None:
    if name is None:
        return
    values = data.values
    outside = (values <= 0 if name in ("log", "logit") else values < 0) | ((values >= 1) & (name == "logit"))
    if outside.any():
        raise InputError(
            f'transform="{name}" needs values {_RANGES[name]}, but {data.describe(outside)} has '
            f"{values[outside][0]:g}.{_MENDS.get(name, '')}"
        )


def forward(values: Tensor, name: str | None) -> Tensor:
    """Log-ratios are not handled here: they are made once, by `centred_log_ratios`, and are the scale of results."""
    return {"log": torch.log, "log1p": torch.log1p, "logit": torch.logit}.get(name or "", torch.positive)(values)


def inverse(values: Tensor, name: str | None) -> Tensor:
    """Monotone, so it maps quantiles to quantiles. Rounding never takes a result out of the range."""
    limits = torch.finfo(values.dtype)
    if name == "log":
        return values.exp().clamp(limits.tiny, limits.max)
    if name == "log1p":
        return values.expm1().clamp(0, limits.max)
    return values.sigmoid().clamp(limits.tiny, 1 - limits.eps) if name == "logit" else values


def is_curved(name: str | None) -> bool:
    return name in ("log", "log1p", "logit")


def inverse_mean(mean: Tensor, variance: Tensor, name: str | None) -> Tensor:
    """The mean on the original scale of a normal on the model's, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    total, deviation = torch.zeros_like(mean), variance.sqrt()
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total = total + float(weight) * inverse(mean + float(node) * deviation, name)
    return total.clamp_max(1 - torch.finfo(total.dtype).eps) if name == "logit" else total


@dataclass(frozen=True, kw_only=True)
class CLR:
    """Centred log-ratios of counts or relative abundances. A zero is an observation.

    pseudocount: added to every value. By default 0.5 for whole numbers, otherwise half the smallest positive value.
    min_prevalence: keep features that are positive in at least this share of the samples.
    min_depth: keep samples whose total is at least this. A sample of only zeros is always dropped.
    """

    pseudocount: float | None = None
    min_prevalence: float = 0.1
    min_depth: float = 0.0

    def __post_init__(self) -> None:
        if self.pseudocount is not None:
            check_positive("pseudocount", self.pseudocount)
        if not 0 <= self.min_prevalence <= 1:
            raise InputError(f"min_prevalence is a share between 0 and 1, not {self.min_prevalence!r}.")
        if not self.min_depth >= 0:
            raise InputError(f"min_depth must be 0 or more, not {self.min_depth!r}.")


def as_clr(transform: object) -> CLR | None:
    return transform if isinstance(transform, CLR) else CLR() if transform == "clr" else None


def centred_log_ratios(data: Observations, settings: CLR) -> tuple[Observations, CLR, list[str]]:
    """The transformed data, the settings that were used, and sentences on what was done and dropped."""
    if data.features is None or len(data.features) < 2:
        raise InputError('transform="clr" needs at least two features. For a single one, use "log1p" or "logit".')
    check_range(data, "clr")
    if np.isnan(data.values).any():
        raise InputError(
            f'transform="clr" needs every feature of a sample, but {data.describe(np.isnan(data.values))} has no '
            "value. If it was not detected, write 0; if the sample failed, remove all of it."
        )
    dropped = []
    depth = data.values.sum(1)
    shallow = (depth < settings.min_depth) | (depth == 0)
    if shallow.all():
        raise InputError(f"No sample is deep enough: the largest total is {depth.max(initial=0):g}. Lower min_depth.")
    if shallow.any():
        first = [f"{data.subjects[s]} at {t:g}" for s, t in zip(data.subject[shallow], data.time[shallow], strict=True)]
        reason = f"a total under {settings.min_depth:g}" if settings.min_depth else "only zeros"
        dropped.append(f"Dropped {shallow.sum()} of {len(depth)} samples with {reason}: {listing(first, 5)}.")
    rare = (data.values[~shallow] > 0).mean(0) < settings.min_prevalence
    if (~rare).sum() < 2:
        raise InputError("Fewer than two features pass the prevalence filter. Lower min_prevalence.")
    if rare.any():
        dropped.append(
            f"Dropped {rare.sum()} of {len(rare)} features present in under {settings.min_prevalence:.0%} of samples, "
            f"with {data.values[:, rare].sum() / depth.sum():.1%} of the total: {listing(data.features[rare], 3)}."
        )
    for sentence in dropped:
        warnings.warn(sentence, DataWarning, stacklevel=4)
    values = data.values[:, ~rare]
    pseudocount = settings.pseudocount or (0.5 if (values % 1 == 0).all() else float(values[values > 0].min()) / 2)
    logs = np.log(values + pseudocount)
    ratios = np.where(shallow[:, None], np.nan, logs - logs.mean(1, keepdims=True))
    notes = [*dropped, f"Took centred log-ratios after adding {pseudocount:g} to every value."]
    result = replace(data, features=data.features[~rare]).with_values(ratios)
    return result, replace(settings, pseudocount=pseudocount), notes
