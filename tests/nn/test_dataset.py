"""The dataset of imputations."""

import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from torch.utils.data import DataLoader

import torch_bamifun as bf

from support.helpers import gappy, quick


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_a_copied_dataset_is_fresh_each_epoch(duplicate):
    loader = torch.utils.data.DataLoader(duplicate(bf.nn.ImputationDataset(quick(gappy(4, 8)))), 4, num_workers=1)
    first, second = (next(iter(loader))[0] for _ in range(2))
    assert not torch.equal(first, second)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_the_dataset_is_fresh_each_epoch_whatever_the_workers():
    data = gappy(9, 10)
    posterior = quick(data)

    def epochs(**options):
        loader = DataLoader(bf.nn.ImputationDataset(posterior, np.arange(9)), 4, shuffle=True, **options)
        passes = [[torch.cat(part) for part in zip(*loader, strict=True)] for _ in range(2)]
        return [(values[labels.argsort()], masks[labels.argsort()]) for values, masks, labels in passes]

    (first, mask), (second, _) = alone = epochs()
    assert_array_equal(mask, ~np.isnan(data))
    assert_array_equal(first[mask], data[mask].astype("float32"))
    assert (first != second)[~mask].all()
    for persistent in (False, True):
        torch.testing.assert_close(epochs(num_workers=2, persistent_workers=persistent), alone)
    dataset = bf.nn.ImputationDataset(posterior)
    dataset.set_epoch(1)
    assert torch.equal(dataset[3][0], second[3])


def test_lengths_give_finite_values_after_an_exit():
    data, until = gappy(6, 2, 8), np.array([7, 3, 7, 5, 7, 7])
    posterior = quick(np.where(np.arange(8) > until[:, None, None], np.nan, data), until=until)
    values, mask, lengths = next(iter(DataLoader(bf.nn.ImputationDataset(posterior, lengths=True, time_first=True), 6)))
    assert_array_equal(lengths, until + 1)
    assert values.shape == mask.shape == (6, 8, 2)
    assert_array_equal((values != 0).all(2), np.arange(8) <= until[:, None])
