"""The model's terms, each with its conditional. Further ones, which implement `Term`, are registered here."""

from ...term import Term

FURTHER_TERMS: list[Term] = []
