"""Frequentist baselines: sparse and multilevel functional principal components. BAMITA is `impute(method="bamita")`."""

from .fpca import PaceFit, pace
from .multilevel import MultilevelFit, mfpca

__all__ = ["MultilevelFit", "PaceFit", "mfpca", "pace"]
