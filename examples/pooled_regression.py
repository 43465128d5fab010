"""From sparse curves to a pooled regression, with the outcome in the imputation model."""

import torch_bamifun as bf

study = bf.simulate_regression(200, points=50, observed=8, seed=0)
posterior = bf.impute(study.data, study.time, covariates=study.outcome, seed=0)
print(posterior)

fit = bf.sofr(posterior, study.outcome)
print(fit)
print(f"The true integral is {study.coefficient.mean():.2f}.")
bf.plots.coefficient(fit).savefig("coefficient.png")
