"""Can the model reproduce what an analysis finds? A posterior predictive check, after He and Zaslavsky (2012).

The analysis is repeated on data that the model draws whole. If it finds something else there, the imputed cells pull
its estimate towards that. A built-in analysis then adds the square of that likely bias to its variance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special

from ..errors import DataWarning, InputError, warn
from ..posterior.view import View

CLEAR, FALSE_ALARMS = 2.0, 0.01  # the least discrepancy that counts; among many, the chance that any does by luck
HARMFUL = 0.3  # the likely bias, in standard errors, from which it matters
MOST_MISSING = 0.5  # a tiny complete-data variance can make the missing information far exceed the imputed share
FEWEST, REPLICATES = 2, 20  # data sets that are drawn whole
WIDENED = "Standard errors, intervals and tests allow for that bias."


def can_check(view: View) -> bool:
    """The published methods have no population to draw from, and an assumption about dropout is meant to differ."""
    return view.fit.predicts and not view.is_assumed


@dataclass(frozen=True)
class Check:
    names: list[str]
    imputed: np.ndarray  # (imputation, estimate)
    replicated: np.ndarray  # (replicate, estimate)
    standard_error: np.ndarray  # (estimate,) as are the rest
    missing_information: np.ndarray
    among: np.ndarray  # the number of estimates that share the chance of a false alarm

    @classmethod
    def of(
        cls, pooled: Any, imputed: np.ndarray, replicated: np.ndarray, names: Any = None, tables: int = 1
    ) -> "Check":
        """The estimates are one of so many `tables` of their size."""
        size, names = np.size(pooled.estimate), pooled.names if names is None else names
        if names is None:
            names = ["the estimate"] if size == 1 else [f"estimate {number}" for number in range(size)]
        share = np.ravel(pooled.missing_information) * (np.ravel(pooled.between) > 0)
        imputed, replicated = (np.reshape(own, (len(own), size)) for own in (imputed, replicated))
        errors = np.ravel(pooled.standard_error)
        return cls(list(map(str, names)), imputed, replicated, errors, share, np.full(size, size * tables))

    @classmethod
    def join(cls, checks: list["Check"]) -> "Check":
        each = ((own.imputed, own.replicated, own.standard_error, own.missing_information, own.among) for own in checks)
        arrays = zip(*each, strict=True)
        return cls([name for own in checks for name in own.names], *(np.concatenate(own, -1) for own in arrays))

    def renamed(self, outcomes: Mapping[str, str]) -> "Check":
        def new(name: str) -> str:
            effect, _, outcome = name.partition(" on ")
            return f"{effect} on {outcomes[outcome]}" if outcome in outcomes else name

        return replace(self, names=list(map(new, self.names)))

    @property
    def discrepancy(self) -> np.ndarray:
        """The mean estimate in the model's own data, less the pooled one, in standard errors."""
        if len(self.replicated) < FEWEST:
            return np.full(len(self.names), np.nan)
        gap = self.replicated.mean(0) - self.imputed.mean(0)
        return gap / np.where(self.standard_error > 0, self.standard_error, np.nan)

    @property
    def bias(self) -> np.ndarray:
        """Roughly, in standard errors. The estimate has gone the share f of the way to the model's; 1 - f is left."""
        share = self.missing_information.clip(0, MOST_MISSING)
        return self.discrepancy * share / (1 - share)

    @property
    def failing(self) -> np.ndarray:
        """Their positions, the worst first."""
        clear = np.maximum(CLEAR, -scipy.special.ndtri(FALSE_ALARMS / 2 / self.among))
        noise = (1 + 1 / max(1, len(self.replicated))) ** 0.5
        found = np.flatnonzero((np.abs(self.discrepancy) > clear * noise) & (np.abs(self.bias) > HARMFUL))
        return found[np.argsort(-np.abs(self.bias[found]))]

    @property
    def allowance(self) -> np.ndarray:
        """What is added to each variance. Intervals then cover as far as the estimate of the bias is right."""
        found, failing = np.zeros(len(self.names)), self.failing
        found[failing] = (self.bias * self.standard_error)[failing] ** 2
        return found

    def sentence(self, view: View) -> str:
        """Empty if the check holds."""
        if not len(failing := self.failing):
            return ""
        worst = failing[0]
        found, wanted = self.imputed[:, worst].mean(), self.replicated[:, worst].mean()
        named = [self.names[n] for n in failing[1:4]] + ([f"and {len(failing) - 4} more"] if len(failing) > 4 else [])
        others = f" So it is for {'; '.join(named)}." if named else ""
        return (
            f"The imputation model cannot reproduce what this analysis finds: {self.names[worst]} is {found:.3g} in "
            f"the completed data, but {wanted:.3g} in data that the model draws whole, a discrepancy of "
            f"{self.discrepancy[worst]:.1f} standard errors. The imputed cells probably make it too "
            f"{'high' if wanted > found else 'low'}, by about {abs(self.bias[worst]):.1f} standard errors.{others}"
            f"{_advice(view)}"
        )

    def warn(self, view: View) -> None:
        if sentence := self.sentence(view):
            warn(f"{sentence} {WIDENED} For the intervals without it, pass check=False.", DataWarning)

    def refuse(self, view: View) -> None:
        """For a function of the user's own, which may read what the model does not know."""
        if sentence := self.sentence(view):
            raise InputError(
                f"{sentence} The likeliest cause is a variable that the analysis reads and the model lacks: pass "
                "those, and any products of them, as variables=. For the number as it is, pass check=False."
            )


def _advice(view: View) -> str:
    kinds, tips = " ".join(view.model.observation.values.kinds()), []
    if view.data.until is not None and "event" not in view.model.covariate_names:
        tips.append("If it is of survival, fit with event=.")
    if "ordinal" in kinds:
        tips.append('If the levels have no order, fit with transform="nominal".')
    if "skewed" in kinds or "scores" in kinds:
        tips.append("If it is linear in a skewed value, fit with transform=None.")
    return "".join(f" {own}" for own in tips)
