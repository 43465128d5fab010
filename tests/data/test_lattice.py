"""The quick fit from which patterns start."""

import numpy as np
import pytest

from torch_bamifun.data import lattice


def study(seed, first_scores, first_noise):
    rng = np.random.default_rng(seed)
    scores, noise = rng.normal(size=(30, 2)), rng.normal(0, 0.3, (30, 20, 25))
    scores[0], noise[0] = first_scores, first_noise * noise[0]
    signal = np.einsum("ir,rjt->ijt", scores, rng.normal(size=(2, 20, 25)))
    return signal, np.where(rng.random((30, 20, 1)) < 0.3, np.nan, signal + noise)


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_subject_gets_no_pattern_of_its_own(seed):
    assert len(lattice.best_fit(study(seed, 1, 5)[1]).patterns) == 3


@pytest.mark.parametrize("seed", range(3))
def test_an_extreme_subjects_gaps_follow_the_patterns_of_the_others(seed):
    signal, table = study(seed, (10, -4), 1)
    spare = lattice.low_rank(table, 5)
    before, after = (
        np.mean((np.tensordot(np.r_[1, spare.scores[0]], patterns, 1) - signal[0])[np.isnan(table[0])] ** 2)
        for patterns in (spare.patterns, lattice.settled(table, spare))
    )
    assert after < min(before / 3, 0.1 * signal[0].var())
