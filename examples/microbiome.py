"""A simulated microbiome: counts to imputed compositions, and a pooled comparison of diversity."""

import numpy as np
import scipy.special
import scipy.stats

import torch_bamifun as bf

rng = np.random.default_rng(0)
months, treated = np.arange(12), np.arange(40) % 2
logs = rng.normal(size=(40, 12, 1)) * 0.5 + rng.normal(size=(12, 1)) * months / 8 + rng.normal(size=(40, 12, 12)) * 0.4
logs[:, 0] += 3 * treated[:, None] * months / 11  # under treatment, one taxon takes over
shares = scipy.special.softmax(logs, axis=1)
counts = rng.multinomial(5000, shares.transpose(0, 2, 1)).transpose(0, 2, 1).astype(float)
counts = np.where(rng.random((40, 1, 12)) < 0.5, np.nan, counts)  # half of the samples were never taken

posterior = bf.impute(counts, months, transform="composition", covariates=treated, seed=0)
print(posterior)

found = bf.compare(posterior, treated, "shannon")
print(found.over_time.tail(1)[["time", "estimate", "lower", "upper"]])
truth = scipy.stats.entropy(shares[..., -1], axis=1)
print(f"With every sample, the difference would be {truth[treated == 1].mean() - truth[treated == 0].mean():.2f}.")
bf.plots.components(posterior).savefig("components.png")
