"""Train a network on fresh imputations, and compare it with simple fillings on held-out subjects.

The labels stay out of the imputation model, which is fitted on the training subjects only. Every variant gets the same
network, the same number of epochs and the mask as a further input.
"""

import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_bamifun as bf

study = bf.simulate_regression(1200, points=40, observed=6, strength=4, family="binomial", seed=0)
data = study.data + 3 * np.sin(6 * study.time)  # a mean curve, so that zero is not the mean
train, test = slice(200), slice(200, None)
labels, mask = torch.tensor(study.outcome, dtype=torch.float32), torch.tensor(~np.isnan(data))
posterior = bf.impute(data[train], study.time, seed=0)


def accuracy(dataset: torch.utils.data.Dataset, held_out: np.ndarray) -> float:
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(80, 32), torch.nn.ReLU(), torch.nn.Linear(32, 1), torch.nn.Flatten(0))
    optimiser = torch.optim.AdamW(network.parameters(), 3e-3, weight_decay=0.1)
    for _ in range(10):
        for curves, seen, label in DataLoader(dataset, batch_size=25, shuffle=True):
            optimiser.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(
                network(torch.cat([curves, seen], 1)), label
            ).backward()
            optimiser.step()
    guesses = network(torch.cat([torch.tensor(held_out).float(), mask[test]], 1)) > 0
    return (guesses == labels[test]).float().mean().item()


scores = {}
for name, filling in {"zero-filling": 0, "mean-filling": np.nanmean(data[train], 0)}.items():
    filled = np.where(mask, data, filling)
    scores[name] = accuracy(
        TensorDataset(torch.tensor(filled[train]).float(), mask[train], labels[train]), filled[test]
    )
scores["imputations"] = accuracy(
    bf.nn.ImputationDataset(posterior, labels[train]), posterior.predict(data[test]).mean()
)
for name, score in scores.items():
    print(f"{name:13} accuracy {score:.3f} (standard error {np.sqrt(score * (1 - score) / 1000):.3f})")
