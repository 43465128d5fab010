"""Everything about a fit that is not a draw or an observation."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from ..data.covariates import Coding
from ..data.observations import Observations
from ..data.scaling import Scaling
from ..data.transforms import CLR
from ..models.blocks import Design
from ..numerics.splines import SplineBasis
from ..settings import Priors, PublishedPriors
from .diagnostics import Diagnostics

Scores = tuple[tuple[int, float | None, float], ...]  # rank, smoothing variance, error


@dataclass(frozen=True)
class Model:
    method: str
    noise: str
    seed: int
    warmup: int
    priors: Priors | PublishedPriors
    scaling: Scaling
    basis: SplineBasis
    coding: Coding
    covariate_centre: np.ndarray
    covariate_scale: np.ndarray
    clr: CLR | None = None
    clr_inputs: pd.Index | None = None  # the features before the prevalence filter
    notes: tuple[str, ...] = ()  # what was done to the data
    diagnostics: Diagnostics | None = None
    cross_validation: Scores = ()

    def design(self, data: Observations, covariates: np.ndarray, device: torch.device, dtype: torch.dtype) -> Design:
        standard = (covariates - self.covariate_centre) / self.covariate_scale
        return Design(
            self.scaling.apply(data), np.hstack([np.ones((len(standard), 1)), standard]), self.basis, device, dtype
        )
