"""The model's terms. The samplers list those that every fit has; those that only some fits have are listed here."""

from ..term import AddedTerm
from .changing import ChangingCovariates
from .patterns import Patterns
from .routine import Routine

ADDED_TERMS: list[AddedTerm] = [ChangingCovariates(), Patterns(), Routine()]
