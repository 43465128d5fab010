"""The model's terms, each with its conditional. Further ones, which implement `Term`, are registered here."""

from ...term import Term
from .changing import ChangingCovariates

FURTHER_TERMS: list[Term] = [ChangingCovariates()]
