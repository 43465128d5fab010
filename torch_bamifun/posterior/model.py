"""Everything about a fit that is not a draw or an observation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..data.covariates import Coding
from ..data.grouping import Grouping
from ..data.observations import Observations
from ..data.scaling import TimeScale
from ..models.blocks import Design, Groups
from ..models.hierarchical.term import AddedTerm
from ..models.published.search import Scores
from ..numerics.splines import SplineBasis
from ..observation.layer import Observation
from ..rules import Decision
from ..settings import Priors, PublishedPriors
from .diagnostics import Diagnostics


@dataclass(frozen=True)
class Model:
    method: str
    seed: int
    warmup: int
    priors: Priors | PublishedPriors
    observation: Observation
    time_scale: TimeScale
    basis: SplineBasis
    coding: Coding
    covariate_centre: np.ndarray
    covariate_scale: np.ndarray
    terms: tuple[AddedTerm[Any, Any], ...] = ()
    roles: tuple[str, ...] = ()  # see `Coding.roles`
    changing_coding: Coding | None = None
    changing_scaling: np.ndarray | None = None  # (2, column): centre and scale
    hazard: np.ndarray | None = None  # of the event, if it has one: see `hazard_table`
    backend: str = "torch"  # of the kernels, in the fit
    diagnostics: Diagnostics | None = None
    doubts: tuple[str, ...] = ()  # where draws do not look like the data
    cross_validation: Scores = ()
    decisions: tuple[Decision, ...] = ()
    stream: tuple[int, ...] = ()  # tells these subjects' random numbers from those of others under the same model
    by: Grouping | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)  # see `Request.fixed`
    is_fitted: bool = True  # to these subjects, and not to others

    @property
    def key(self) -> tuple[int, ...]:
        return (self.seed, *self.stream)

    @property
    def covariate_names(self) -> list[str]:
        return [*self.coding.levels, *(self.changing_coding.levels if self.changing_coding else ())]

    def groups(self, covariates: np.ndarray) -> Groups:
        if self.by is None:
            return Groups.one(*covariates.shape)
        return Groups(self.by.shares(self.coding, covariates), self.by.columns, self.by.names)

    def design(self, data: Observations, covariates: np.ndarray, device: torch.device, dtype: torch.dtype) -> Design:
        standard = (covariates - self.covariate_centre) / self.covariate_scale
        latent, limits = self.observation.latent(data)
        latent = replace(latent, time=self.time_scale(data.time), grid=self.time_scale(data.grid))
        if data.changing and self.changing_scaling is not None:
            own = (data.changing.table() - self.changing_scaling[0]) / self.changing_scaling[1]
            latent = replace(latent, changing=data.changing.with_table(own))
        table = np.hstack([np.ones((len(standard), 1)), standard])
        noise = self.observation.noise
        return Design(
            latent,
            table,
            self.basis,
            device,
            dtype,
            noise,
            limits,
            self.terms,
            self.roles,
            self.groups(covariates) if self.by else None,
            original=data,
            time_scale=self.time_scale,
        )
