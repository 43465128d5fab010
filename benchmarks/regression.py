"""Scalar-on-function regression after imputation: Section 5.2 of the paper, and three harder scenarios.

The scenario "paper" is the paper's coefficient; "strong" scales it to explain 75% of the outcome's variance; "binary"
is that signal through a logistic link; "null" has no effect. Bias is that of the estimate's projection on the true
coefficient (for "null", on the strong one). Coverage is pointwise, averaged over time; "band" is the simultaneous one.
"""

import numpy as np
import pandas as pd
import study
from study import Row

import torch_bamifun as bf

STRONG = 1.13
SCENARIOS = {
    "strong": (STRONG, "gaussian"),
    "binary": (STRONG, "binomial"),
    "null": (0, "gaussian"),
    "paper": (1, "gaussian"),
}
METHODS = [
    "complete data",
    "default with outcome",
    "single imputation (PACE)",
    "published",
    "default without outcome",
    "BAMITA",
]


def trial(scenario: str, subjects: int, observed: int, methods: list[str], bootstrap: int, seed: int) -> list[Row]:
    strength, family = SCENARIOS[scenario]
    truth = bf.simulate_regression(subjects, observed=observed, strength=strength, family=family, seed=seed)
    shape = bf.simulate_regression(1, strength=strength or STRONG).coefficient
    pace = bf.baselines.pace(truth.data, truth.time)
    settings = {
        "default with outcome": {"covariates": truth.outcome},
        "default without outcome": {},
        "published": {"method": "published", "rank": len(pace.eigenvalues)},
        "BAMITA": {"method": "bamita", "rank": len(pace.eigenvalues)},
    }
    rows = []
    for method in methods:
        try:
            if method in settings:
                curves, time = bf.impute(truth.data, truth.time, seed=seed, progress=False, **settings[method]), None
            else:
                curves, time = truth.complete if method == "complete data" else pace.curves, truth.time
            fit = bf.sofr(curves, truth.outcome, family=family, time=time, bootstrap=bootstrap, seed=seed)
        except (bf.NumericalError, bf.InputError):  # divergence or separation; the table counts the fits
            rows.append({"method": method})
            continue
        miss = fit.estimate - truth.coefficient
        rows.append(
            {
                "method": method,
                "bias": miss @ shape / (shape @ shape),
                "error": miss @ miss / (shape @ shape),
                "coverage": study.covered(truth.coefficient, fit.interval()).mean(),
                "band": float(study.covered(truth.coefficient, fit.interval(simultaneous=True)).all()),
                "integral": float(study.covered(np.mean(truth.coefficient), fit.integral.interval())[0]),
            }
        )
    return rows


def summarise(rows: pd.DataFrame) -> pd.Series:
    shares = {f"{name} %": study.mean_text(rows[name]) for name in ("bias", "coverage", "band", "integral")}
    return pd.Series({**shares, "RISE": study.median_text(rows["error"]), "fits": rows["bias"].count()})


def main() -> None:
    parser = study.options(__doc__, replications=200)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS)[:3])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS[:4])
    parser.add_argument("--subjects", type=int, nargs="+", default=[300])
    parser.add_argument("--observed", type=int, nargs="+", default=[10])
    parser.add_argument("--bootstrap", type=int, default=0, help="the paper uses 100; 0 takes analytic variances")
    arguments = parser.parse_args()
    scenarios = [
        {
            "scenario": name,
            "subjects": n,
            "observed": count,
            "methods": arguments.methods,
            "bootstrap": arguments.bootstrap,
        }
        for name in arguments.scenarios
        for n in arguments.subjects
        for count in arguments.observed
    ]
    rows = study.replicate("regression", trial, scenarios, arguments)
    table = rows.groupby(["scenario", "subjects", "observed", "method"], sort=False).apply(
        summarise, include_groups=False
    )
    study.write_table(table.reset_index(), arguments.out / "regression.md")
    for name, part in rows.groupby("scenario"):
        study.write_figure(
            part, "observed", "subjects", ["error", "coverage"], arguments.out / f"regression-{name}.png"
        )


if __name__ == "__main__":
    main()
