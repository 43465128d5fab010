import numpy as np
import pandas as pd
import pytest

import torch_bamifun as bf


@pytest.fixture(scope="session")
def trial():
    """The drug lowers the last of five visits by 2, and a third of the subjects drop out."""
    rng, time = np.random.default_rng(0), np.arange(5)
    people = pd.DataFrame({"arm": ["drug", "placebo"] * 60})
    complete = rng.normal(size=(120, 1)) - (people == "drug").to_numpy() * time / 2 + rng.normal(size=(120, 5)) / 2
    data = np.where(time > np.where(rng.random(120) < 1 / 3, rng.integers(0, 4, 120), 4)[:, None], np.nan, complete)
    return data, (people["arm"] == "drug").to_numpy(), bf.impute(data, covariates=people, seed=0, warmup=60, draws=100)
