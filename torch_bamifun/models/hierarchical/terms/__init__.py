"""The model's terms. The samplers list those that every fit has; those that only some fits have are listed here."""

from typing import Any

from ..term import AddedTerm
from .changing import ChangingCovariates
from .modes import ModeFactors
from .patterns import Patterns
from .routine import Routine

ADDED_TERMS: list[type[AddedTerm[Any, Any]]] = [ChangingCovariates, ModeFactors, Patterns, Routine]
