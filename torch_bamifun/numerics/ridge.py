"""Ridge regression of many outcomes, used only as far as cross-validation shows a gain."""

from typing import NamedTuple

import numpy as np

FOLDS = 10
PENALTIES = np.append(np.inf, np.logspace(2, -4, 19))  # times the rows; the columns' variances sum to one
CLEAR, CLEAR_ALONE = 1.645, 3.5  # standard errors of the gain: of all outcomes together, and of one on its own


class Ridge(NamedTuple):
    slopes: np.ndarray  # (column, outcome)
    explained: np.ndarray  # (outcome,): the share of its squared error that goes, on held-out units
    gains: np.ndarray  # (unit,): over all outcomes

    def beats(self, other: "Ridge") -> bool:
        return bool(_score(self.gains - other.gains) > CLEAR)


def _parts(columns: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes are `right` times `factors[penalty]` times `along`."""
    left, values, right = np.linalg.svd(columns, full_matrices=False)
    return right.T, (values / (values**2 + len(columns) * PENALTIES[:, None]))[..., None], left.T @ outcomes


def _score(gains: np.ndarray) -> np.ndarray:
    """The total over the first axis, in its standard errors."""
    return gains.sum(0) / (gains.std(0, ddof=1) * len(gains) ** 0.5).clip(1e-12)


def cross_validated(columns: np.ndarray, outcomes: np.ndarray, unit: np.ndarray) -> Ridge:
    """Both are centred, and an outcome's gaps are NaN. The rows of a unit are held out together.

    The outcomes share a penalty, since each alone says too little about it, unless one clearly wants its own.
    """
    size, seen = np.sqrt(np.mean(columns**2, 0).sum()) or 1.0, ~np.isnan(outcomes)
    units = np.sqrt(np.nansum(outcomes**2, 0) / seen.sum(0).clip(1)).clip(1e-12)
    columns, outcomes, unit = columns / size, np.nan_to_num(outcomes / units), np.unique(unit, return_inverse=True)[1]
    gains = np.zeros((unit.max() + 1, len(PENALTIES), outcomes.shape[1]))
    for fold in np.unique(unit % FOLDS):
        held = unit % FOLDS == fold
        right, factors, along = _parts(columns[~held], outcomes[~held])
        rest = outcomes[held] - (columns[held] @ right) @ (factors * along)
        np.add.at(gains, unit[held], ((outcomes[held] ** 2 - rest**2) * seen[held]).swapaxes(0, 1))
    each, own = np.arange(outcomes.shape[1]), gains.sum(0).argmax(0)
    apart = _score(gains[:, own, each] - gains[:, gains.sum((0, 2)).argmax(), each]) > CLEAR_ALONE
    apart |= _score(gains[:, own, each]) > CLEAR_ALONE
    together = gains[..., ~apart].sum(2)
    common = int(together.sum(0).argmax())
    chosen = np.where(apart, own, common if _score(together[:, common]) > CLEAR else 0)
    explained = gains.sum(0)[chosen, each] / np.square(outcomes).sum(0).clip(1e-12)
    explained[~apart] = explained[~apart].mean() if not apart.all() else 0  # since each one's own is mostly noise
    right, factors, along = _parts(columns, outcomes)
    return Ridge(
        right @ (factors[chosen, :, 0].T * along) * units / size, explained.clip(0, 1), gains[:, chosen, each].sum(1)
    )
