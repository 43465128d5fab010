"""Covariates act linearly on the latent scale, so a feature's function must suit them too."""

import numpy as np

from ..data.observations import Observations
from ..numerics.team import Team
from ..rules import Verdict, rule
from .monotone import Shape, from_function, typical

FEWEST_SUBJECTS, SUBJECTS_A_COLUMN = 30, 10
LEAST_GAIN, CLEAR = 0.02, 1.0  # in the explained share of the variance between subjects; and in its standard errors
BEND = 0.1  # the quantile of the values below which the function turns to a logarithm


def linear_above(values: np.ndarray, low: float) -> Shape:
    """Nearly the identity, but with no result at or below `low`, which all values exceed: the inverse of softplus."""
    size = float(np.quantile(values - low, BEND))

    def forward(y: np.ndarray) -> np.ndarray:
        return (y - low) / size + np.log(-np.expm1((low - y) / size))

    return from_function(forward, lambda z: low + size * np.logaddexp(0, z), values)


def _unexplained(means: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Each subject's part in the share of the variance that a regression leaves out of its sample."""
    basis, means = np.linalg.qr(np.c_[np.ones(len(means)), covariates]).Q, (means - means.mean()) / (means.std() or 1.0)
    squares = np.square((means - basis @ (basis.T @ means)) / (1 - np.square(basis).sum(1)).clip(1e-6))
    return squares + squares.mean() * (1 - means**2)


@rule("transform=")
def linear_for_covariates(
    data: Observations, feature: int, shape: Shape, covariates: np.ndarray, team: Team
) -> Verdict[bool] | None:
    """Such as an outcome that is linear in a skewed exposure, whose slope a logarithm would flatten."""
    seen = data.of_feature(feature).usable()
    subject, values = seen.subject[seen.entries.visit], seen.value
    counts = np.bincount(subject, minlength=len(covariates))
    sums = [np.bincount(subject, own, len(counts)) for own in (values, typical(*shape.interval(values)))]
    rows = np.c_[np.transpose(sums) / counts.clip(1)[:, None], covariates][counts > 0]
    rows = np.concatenate(team.gather(rows[~np.isnan(rows).any(1)]))
    if len(rows) < max(FEWEST_SUBJECTS, SUBJECTS_A_COLUMN * covariates.shape[1]):
        return None
    plain, latent = (_unexplained(rows[:, n] / (np.abs(rows[:, n]).max() or 1.0), rows[:, 2:]) for n in range(2))
    if (latent - plain).mean() < max(LEAST_GAIN, CLEAR * (latent - plain).std() / len(rows) ** 0.5):
        return None
    evidence = f"they explain {1 - plain.mean():.0%} of subjects' means, and {1 - latent.mean():.0%} after the function"
    return Verdict(True, "nearly the identity, on which the covariates act", evidence)
