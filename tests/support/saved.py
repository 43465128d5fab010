"""What the tests of earlier formats share."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import torch_bamifun as bf

from support.helpers import assert_sound

# Root mean squares, in posterior standard deviations: of centres; of limits, which are simulated for skewed values; and
# the ratio of the imputations' spreads.
CENTRES, LIMITS, DRAWS = 0.15, 0.75, (0.5, 1.6)


def assert_same_answers(summaries, recorded, draws, recorded_draws):
    """Summaries, which end with an interval, agree within Monte Carlo error, and imputations spread alike."""
    *_, lower, upper = recorded
    centre, deviation = (lower + upper) / 2, (upper - lower) / 3.92
    free = deviation > 0
    for found, wanted in zip([*summaries, *draws], [*recorded, *recorded_draws], strict=True):
        assert_allclose(found[~free & ~np.isnan(deviation)], wanted[~free & ~np.isnan(deviation)], rtol=1e-5, atol=1e-6)
        assert (np.isnan(found) == np.isnan(wanted)).all()

    def size(errors):
        return np.sqrt(np.mean((np.asarray(errors)[:, free] / deviation[free]) ** 2))

    *centres, lower_error, upper_error = np.subtract(summaries, recorded)
    assert size(centres) < CENTRES and size([lower_error, upper_error]) < LIMITS
    assert DRAWS[0] < size(recorded_draws - centre) / size(draws - centre) < DRAWS[1]


def assert_same_stack(found, recorded):
    """Of `make_format_two.answers`."""
    assert_same_answers(found[:4], recorded[:4], found[4:], recorded[4:])


def assert_goes_on(source, folder, data, settings):
    """An old checkpoint gives the chains their start, is kept, and is followed by one that resumes in silence."""
    originals = sorted(source.parent.glob(source.name + "*"))
    path = Path(folder, source.name)
    for own in originals:
        shutil.copy(own, folder)
    saving = settings | {"execution": bf.Execution(checkpoint=path)}
    with pytest.warns(bf.DataWarning, match="another release"):
        resumed = bf.impute(data, **saving)
    assert not np.array_equal(resumed.mean(), bf.impute(data, **settings).mean(), equal_nan=True)
    assert {own.read_bytes() for own in originals} <= {own.read_bytes() for own in Path(folder).iterdir()}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*another release")
        longer = bf.impute(data, **saving | {"draws": 12})
    assert longer.diagnostics().draws == 12
    assert_sound(longer)
