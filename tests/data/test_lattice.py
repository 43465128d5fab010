"""The quick fit from which patterns start."""

import numpy as np
import pytest

from torch_bamifun.data import lattice


@pytest.mark.parametrize("seed", range(3))
def test_unusual_subjects_get_no_patterns_of_their_own_and_their_gaps_follow_the_others(seed):
    rng = np.random.default_rng(seed)
    scores, noise = rng.normal(size=(30, 2)), rng.normal(0, 0.3, (30, 20, 25))
    scores[0], noise[1] = (10, -4), 5 * noise[1]
    signal = np.einsum("ir,rjt->ijt", scores, rng.normal(size=(2, 20, 25)))
    hidden = rng.random((30, 20)) < 0.3
    table = np.where(hidden[..., None], np.nan, signal + noise)
    assert len(lattice.best_fit(table).patterns) == 3
    spare = lattice.low_rank(table, 5)
    filled = np.tensordot(np.r_[1, spare.scores[0]], lattice.settled(table, spare), 1)
    assert np.mean((filled - signal[0])[hidden[0]] ** 2) < 0.05 * signal[0].var()
