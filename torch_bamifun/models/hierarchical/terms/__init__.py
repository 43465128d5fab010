"""The model's terms. The samplers list those that every fit has; those that only some fits have are listed here."""

from typing import Any

from ..term import AddedTerm
from .changing import ChangingCovariates
from .patterns import Patterns
from .routine import Routine

ADDED_TERMS: list[type[AddedTerm[Any, Any]]] = [ChangingCovariates, Patterns, Routine]
