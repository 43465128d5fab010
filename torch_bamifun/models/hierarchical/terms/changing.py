"""Covariates that change over time. Each has one effect on each feature, which is the same at all times."""

import numpy as np

from ....data.observations import Observations
from ...term import Term


class ChangingCovariates(Term):
    name = "changing covariates"

    def applies(self, data: Observations) -> bool:
        return data.changing is not None

    def columns(self, data: Observations, subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A value holds until the next is recorded, and the first one also before its time."""
        assert data.changing is not None
        own, found = data.changing, []
        for subject, wanted in zip(subjects, times.T, strict=True):
            start, end = own.starts[subject : subject + 2]
            found.append(own.values[start + (own.time[start:end].searchsorted(wanted + 1e-9, "right") - 1).clip(0)])
        return np.transpose(found)
