"""The sparse table, beside the dense one that it stands for."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torch_bamifun.data.inputs import observe
from torch_bamifun.data.scaling import summarise

cases = given(st.integers(0, 999), st.sampled_from([0.15, 0.6, 1.0]))


def some_data(seed, share):
    rng = np.random.default_rng(seed)
    array = np.where(rng.random((6, 5, 4)) < share, rng.normal(size=(6, 5, 4)), np.nan)
    array[0, :, 0] = 1
    return rng, array, observe(array, censored=np.where(array > 1, 1, 0))


@cases
def test_selections_are_those_of_the_table(seed, share):
    rng, array, data = some_data(seed, share)
    table, features, rows = data.table(), rng.permutation(5)[:3], rng.random(len(data.time)) < 0.5
    assert_array_equal(table, array[data.subject, :, data.column])
    assert_array_equal(data.dense(np.array([4, 1])), np.where(array > 1, np.nan, array)[[4, 1]])
    part = data.with_visits(rows).with_features(features)
    assert_array_equal(part.table(), table[rows][:, features])
    assert_array_equal(part.censored(), part.value > 1)
    assert_array_equal(data.of_feature(2).time, data.time[~np.isnan(table[:, 2])])
    assert_array_equal(data.exact().table(), np.where(table > 1, np.nan, table))
    wanted = [own(table, axis=0) for own in (np.nanmean, np.nanstd, np.nanmin, np.nanmax)]
    assert_allclose(summarise(data.entries, data.value)[1:], wanted, atol=1e-12)


@cases
def test_further_features_and_values_leave_the_others_alone(seed, share):
    rng, _, data = some_data(seed, share)
    table, features = data.table(), pd.Index(rng.permutation(7))
    for fill in (np.nan, 0):
        assert_array_equal(
            data.among(features, fill).table(), pd.DataFrame(table).reindex(columns=features, fill_value=fill)
        )
    visit, feature = np.indices(table.shape).reshape(2, -1)
    filled = data.adding(visit, feature, np.full(table.size, -9.0))
    assert_array_equal(filled.table(), np.nan_to_num(table, nan=-9))
    assert_array_equal(filled.censored(), filled.value > 1)
    assert_array_equal(data.entries.carried(data.value, filled.entries, np.nan), table.ravel())
