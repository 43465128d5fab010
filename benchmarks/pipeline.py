"""Patients a second that reach a network, over those of a small GRU's own training step. Run it on an idle machine."""

import argparse
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path

import cases
import torch

import torch_bamifun as bf

FITTED, BATCH, EPOCHS = 400, 64, 16  # the dataset draws that many epochs at once


def rate(work: Callable[[], object], samples: int = BATCH) -> float:
    work()  # which compiles
    calls = max(1, round(2 / timeit.timeit(work, number=1)))
    return samples * calls / timeit.timeit(work, number=calls)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    values = cases.intensive_care(folder, FITTED + BATCH)[0].astype("float32")
    warnings.simplefilter("ignore")
    posterior, batch = bf.impute(values[:FITTED], seed=0, draws=100), torch.tensor(values[FITTED:])
    loader = torch.utils.data.DataLoader(bf.nn.ImputationDataset(posterior), BATCH, shuffle=True)
    imputer, causal = bf.nn.Imputer(posterior), bf.nn.Imputer(posterior, causal=True).eval()
    inputs = torch.randn(BATCH, values.shape[2], 2 * values.shape[1])
    gru = torch.nn.GRU(inputs.shape[2], 64, batch_first=True)
    rates = {
        "a GRU's training step": rate(lambda: gru(inputs)[1].sum().backward()),
        "ImputationDataset in a DataLoader": rate(lambda: [list(loader) for _ in range(EPOCHS)], EPOCHS * FITTED),
        "Imputer, training": rate(lambda: imputer.train()(batch)),
        "Imputer, evaluation": rate(lambda: imputer.eval()(batch)),
        "Imputer, causal": rate(lambda: causal(batch)),
        "predict and mean": rate(lambda: posterior.predict(values[FITTED:]).mean()),
    }
    for name, own in rates.items():
        print(f"{name:34} {own:7.0f} a second, {own / next(iter(rates.values())):.2f}")
    values = cases.intensive_care(folder, 1000)[0]
    print(f"A default fit of 1,000 patients: {timeit.timeit(lambda: bf.impute(values, seed=0), number=1):.0f} s")


if __name__ == "__main__":
    main()
