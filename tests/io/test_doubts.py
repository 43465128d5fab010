"""Notes on values that may be codes."""

import pandas as pd
import pytest

from torch_bamifun.io.doubts import note_codes


@pytest.mark.parametrize(("times", "is_noted"), [(1, False), (3, True)])
def test_among_zeros_only_a_repeated_code_is_noted(times, is_noted):
    features = {"cigarettes": [0] * 30 + [2, 5, 10] + [99] * times, "platelets": range(100, 400, 10)}
    table = pd.concat(pd.DataFrame({"feature": name, "value": list(own)}) for name, own in features.items())
    note_codes(table, notes := [])
    assert any("99" in note and "cigarettes" in note for note in notes) == is_noted
