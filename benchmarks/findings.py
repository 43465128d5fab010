"""Do the analyses that follow imputation hold? Bias, coverage and error rates over simulated studies.

censoring  log-normal values, 30% of them below a detection limit: the pooled mean and a group difference
dropout    log-normal values that end after a high one: coverage of the missing values, and of the last mean
null       no effect of the arm, in a matrix and in a tensor: how often `compare` rejects
discovery  3 of 12 features differ: the false discovery rate and the power of `compare` at q = 0.1
"""

import numpy as np
import pandas as pd
import scipy.stats
import study
from study import Row

import torch_bamifun as bf

TIMES, LEVEL, ROUGH, NOISE, EFFECT = 8, 0.5, 0.4, 0.3, 0.5
VARIANCE = LEVEL**2 + ROUGH**2 + NOISE**2


def _curves(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """A level, an autoregression and noise."""
    lags = np.abs(np.subtract.outer(*[np.arange(TIMES)] * 2))
    covariance = LEVEL**2 + ROUGH**2 * 0.7**lags + NOISE**2 * (lags == 0)
    return rng.multivariate_normal(np.zeros(TIMES), covariance, shape)


def _thin(rng: np.random.Generator, values: np.ndarray, share: float) -> np.ndarray:
    """Whole visits are lost, but never the first."""
    lost = (rng.random((len(values), *[1] * (values.ndim - 2), TIMES)) < share) & (np.arange(TIMES) > 0)
    return np.where(lost, np.nan, values)


def _mean(sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (imputation, subject): each imputation's estimate and its variance."""
    return sets.mean(1), sets.var(1, ddof=1) / sets.shape[1]


def _scores(name: str, estimates: np.ndarray, variances: np.ndarray, truth: float, complete: float) -> Row:
    pooled = bf.pool(estimates, variances)
    bias = float(pooled.estimate - complete) / truth  # beside the complete data's estimate, which is unbiased
    return {f"{name}: bias": bias, f"{name}: coverage": float(study.covered(np.array(truth), pooled.interval()))}


def censoring(rng: np.random.Generator, seed: int) -> Row:
    arm = np.arange(160) % 2
    values = np.exp(_curves(rng, 160) + EFFECT * arm[:, None])
    limit, seen = np.quantile(values, 0.3), _thin(rng, values, 0.3)
    posterior = bf.impute(np.maximum(seen, limit), censored=-1 * (seen < limit), covariates=arm, seed=seed)
    sets, complete, base = posterior.imputations(30).mean(2), values.mean(1), np.exp(VARIANCE / 2)
    (first, spread), (second, other) = (_mean(sets[:, arm == own]) for own in (0, 1))
    mean, difference = base * (1 + np.exp(EFFECT)) / 2, base * np.expm1(EFFECT)
    return _scores("mean", (first + second) / 2, (spread + other) / 4, mean, complete.mean()) | _scores(
        "difference", second - first, spread + other, difference, complete[arm == 1].mean() - complete[arm == 0].mean()
    )


def dropout(rng: np.random.Generator, seed: int) -> Row:
    logs = _curves(rng, 200)
    leaves = rng.random(logs.shape) < 0.4 * scipy.stats.norm.cdf(3 * (logs - 0.5))
    gone, values = leaves.cumsum(1) - leaves > 0, np.exp(logs)
    posterior = bf.impute(np.where(gone, np.nan, values), seed=seed)
    last = _scores("last mean", *_mean(posterior.imputations(30)[..., -1]), np.exp(VARIANCE / 2), values[:, -1].mean())
    return {"missing values: coverage": study.covered(values, posterior.interval())[gone].mean()} | last


def _compared(rng: np.random.Generator, seed: int, effects: np.ndarray) -> pd.DataFrame:
    arm = pd.DataFrame({"arm": np.tile(["control", "treated"], 30)})
    values = _curves(rng, 60, len(effects)) + 0.5 * _curves(rng, 60, 1)
    values[1::2] += effects[:, None]
    data = _thin(rng, values[:, 0] if len(effects) == 1 else values, 0.5)
    return bf.compare(bf.impute(data, covariates=arm, seed=seed), "arm").overall


def null(rng: np.random.Generator, seed: int) -> Row:
    rates = [(_compared(rng, seed, np.zeros(features))["p_value"] < 0.05).mean() for features in (1, 4)]
    return {"matrix: rejected at 5%": rates[0], "tensor: rejected at 5%": rates[1]}


def discovery(rng: np.random.Generator, seed: int) -> Row:
    found = (_compared(rng, seed, 0.6 * (np.arange(12) < 3))["q_value"] < 0.1).to_numpy()
    return {"false discoveries": found[3:].sum() / max(1, found.sum()), "power": found[:3].mean()}


STUDIES = {own.__name__: own for own in (censoring, dropout, null, discovery)}


def trial(name: str, seed: int) -> list[Row]:
    found = STUDIES[name](np.random.default_rng([list(STUDIES).index(name), seed]), seed)
    return [{"measure": measure, "value": value} for measure, value in found.items()]


def main() -> None:
    parser = study.options(__doc__, 200)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    arguments = parser.parse_args()
    rows = study.replicate("findings", trial, [{"name": name} for name in arguments.studies], arguments)
    table = rows.groupby(["name", "measure"], sort=False)["value"].agg([study.mean_text, "count"]).reset_index()
    study.write_table(table.set_axis(["Study", "Measure", "%", "Studies"], axis=1), arguments.out / "findings.md")


if __name__ == "__main__":
    main()
