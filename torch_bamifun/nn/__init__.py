"""A Dataset and a Module that put imputation into a PyTorch pipeline."""

from .dataset import ImputationDataset
from .imputer import Imputer

__all__ = ["ImputationDataset", "Imputer"]
