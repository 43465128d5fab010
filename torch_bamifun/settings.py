"""Rarely used settings, in small frozen records."""

import datetime
import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from .errors import InputError

Period = float | str | datetime.timedelta


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} can be at most {most}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_level(level: float) -> float:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _check_inverse_gamma(name: str, pair: object) -> None:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{name} must be a pair (shape, scale) of an inverse gamma, not {pair!r}.")
    for value in pair:
        check_positive(name, value)


def _check_period(period: Any) -> None:
    if not (isinstance(period, str | datetime.timedelta) or type(period).__name__ == "timedelta64"):
        check_positive("Basis period", period)
        return
    import pandas as pd

    if not pd.to_timedelta([period], errors="coerce")[0] / pd.Timedelta(hours=1) > 1e-9:
        raise InputError(f'Basis period must be a positive duration, such as "24h", not {period!r}.')


@dataclass(frozen=True, kw_only=True)
class Basis:
    """The spline basis.

    Args:
        size: the number of functions. By default it adapts to the data (15 for the published method).
        period: makes the smooth terms repeat, by the local clock. A duration such as "24h", or a number in the
            units of time (days for dates, hours for clock times). A tuple of them, such as (24, 168) or (24,),
            gives cycles beside a trend, whose functions `size` then counts. By default a clear cycle in long series
            is found; () turns that off.

    Example:
        >>> daily_and_weekly = bf.Basis(period=("24h", "168h"))
    """

    size: int | None = None
    period: Period | Sequence[Period] | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("Basis size", self.size, 4, 200)
        if isinstance(self.period, list | tuple):
            object.__setattr__(self, "period", tuple(self.period))
            check_count("The number of periods", len(self.period), 0, 4)
        for period in self.period if isinstance(self.period, tuple) else [] if self.period is None else [self.period]:
            _check_period(period)


@dataclass(frozen=True, kw_only=True)
class CLR:
    """Centred log-ratios of counts or relative abundances. A zero is an observation.

    Args:
        pseudocount: added to every value. By default 0.5 for whole numbers, otherwise half the smallest positive
            value.
        min_prevalence: keep features that are positive in at least this share of the samples.
        min_depth: keep samples whose total is at least this. A sample of only zeros is always dropped.

    Example:
        >>> every_taxon = bf.CLR(pseudocount=1, min_prevalence=0)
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


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors of the hierarchical model: (shape, scale) of inverse gammas, for data standardised to variance one.

    Args:
        variance: of a feature's rough part and noise together.
        level: of the variance of the curves' constants. Where slopes are kept, the default is tilted: see
            docs/model.md.

    Example:
        >>> firmer = bf.Priors(variance=(2, 0.5))
    """

    variance: tuple[float, float] = (0.5, 0.01)
    level: tuple[float, float] = (0.5, 0.002)

    def __post_init__(self) -> None:
        for field in fields(self):
            _check_inverse_gamma(f"Priors {field.name}", getattr(self, field.name))


@dataclass(frozen=True, kw_only=True)
class PublishedPriors:
    """Priors of the published method, with the paper's defaults.

    Args:
        score_variance, loading_variance: of their normal priors.
        noise, smoothing: (shape, scale) of the inverse gammas on sigma^2 and sigma_B^2.
        smoothing_variance: None samples sigma_B^2, a number fixes it, and "cv" or a tuple of numbers cross-
            validates it.

    Example:
        >>> cross_validated = bf.PublishedPriors(smoothing_variance="cv")
    """

    score_variance: float = 1e6
    loading_variance: float = 1e6
    noise: tuple[float, float] = (0.01, 0.01)
    smoothing: tuple[float, float] = (0.01, 0.01)
    smoothing_variance: float | str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_positive("score_variance", self.score_variance)
        check_positive("loading_variance", self.loading_variance)
        _check_inverse_gamma("noise", self.noise)
        _check_inverse_gamma("smoothing", self.smoothing)
        if not self.smoothing_grid:
            raise InputError("smoothing_variance is empty. Give at least one value.")
        for value in self.smoothing_grid:
            if value is not None:
                check_positive('smoothing_variance (unless "cv")', value)

    @property
    def smoothing_grid(self) -> tuple[float | None, ...]:
        given: Any = self.smoothing_variance
        if isinstance(given, str):
            return (0.2, 1.0, 10.0, 100.0) if given == "cv" else (given,)  # type: ignore[return-value]
        return tuple(given) if isinstance(given, Sequence) else (given,)


@dataclass(frozen=True, kw_only=True)
class Execution:
    """How a long run is carried out.

    Args:
        checkpoint: a file to which the run saves itself. The same call resumes from it.
        checkpoint_seconds: the time between saves.
        distributed: share the fit among the processes of torch.distributed, each giving its own subjects.
        gpu_memory: the bytes of a GPU's memory to plan for. By default, all that it has.
        rules_off: automatic rules that are not to act, by their names in `posterior.decisions`.

    Example:
        >>> resumable = bf.Execution(checkpoint="run.checkpoint", checkpoint_seconds=300)
    """

    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_seconds: float = 60.0
    distributed: bool = False
    gpu_memory: float | None = None
    rules_off: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_positive("checkpoint_seconds", self.checkpoint_seconds)
        if self.gpu_memory is not None and check_positive("gpu_memory", self.gpu_memory) < 1e4:
            raise InputError(f"gpu_memory is in bytes, such as 4e9, not {self.gpu_memory!r}.")
        if isinstance(self.rules_off, str) or not all(isinstance(name, str) for name in self.rules_off):
            raise InputError(f'rules_off must be a list of names, such as ["keep_slopes"], not {self.rules_off!r}.')
