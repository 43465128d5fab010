"""Supplement S7.1: logistic regression of mortality on daily activity, after hiding most of each curve.

CURVES is a complete wide or long table, and PEOPLE has subject, age, gender, bmi and the outcome. Each fit is compared
with the one on complete curves: RISE is its relative squared distance, and coverage the share of that fit in its band.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import study
from study import Row

import torch_bamifun as bf

ADJUSTED = ["age", "gender", "bmi"]


def trial(curves: str, people: str, outcome: str, missing: float, seed: int) -> list[Row]:
    table = pd.read_csv(people, dtype={"subject": str}).set_index("subject")
    table = table.loc[table["age"] >= 50, [outcome, *ADJUSTED]].dropna()
    wide = bf.read(curves).pivot(index="subject", columns="time", values="value").reindex(table.index).dropna()
    wide, table = wide.iloc[:, :: -(-wide.shape[1] // 720)], table.loc[wide.index].reset_index(drop=True)
    complete, time = wide.to_numpy(), wide.columns.to_numpy(float)
    data = np.where(np.random.default_rng(seed).random(complete.shape) < missing, np.nan, complete)

    def regress(given: object, **options: object):
        return bf.sofr(given, table[outcome], table[ADJUSTED], "binomial", **options)

    reference, pace = regress(complete, time=time), bf.baselines.pace(data, time, variance_explained=0.95)
    fits = {
        "complete data": reference,
        "single imputation (PACE)": regress(pace.curves, time=time),
        "published": regress(bf.impute(data, time, seed=seed, method="published", rank=len(pace.eigenvalues))),
        "default with outcome": regress(bf.impute(data, time, seed=seed, covariates=table)),
    }
    return [
        {
            "method": method,
            "error": np.sum((fit.estimate - reference.estimate) ** 2) / np.sum(reference.estimate**2),
            "coverage": study.covered(reference.estimate, fit.interval()).mean(),
            "width": np.mean(fit.coefficient.standard_error) / np.mean(reference.coefficient.standard_error),
            "integral": fit.integral.estimate[0] / reference.integral.estimate[0],
        }
        for method, fit in fits.items()
    ]


def main() -> None:
    parser = study.options(__doc__, replications=20)
    parser.add_argument("curves", type=Path)
    parser.add_argument("people", type=Path)
    parser.add_argument("--outcome", default="died")
    parser.add_argument("--missing", type=float, nargs="+", default=[0.9, 0.95, 0.975])
    arguments = parser.parse_args()
    files = {"curves": str(arguments.curves), "people": str(arguments.people), "outcome": arguments.outcome}
    rows = study.replicate("mortality", trial, [files | {"missing": share} for share in arguments.missing], arguments)
    names = {"error": "RISE", "width": "width / complete", "integral": "integral / complete"}
    table = rows.groupby(["missing", "method"], sort=False)[["error", "coverage", "width", "integral"]].median()
    study.write_table(table.round(2).rename(columns=names).reset_index(), arguments.out / "mortality.md")
    study.write_figure(rows, "missing", "outcome", ["integral", "coverage"], arguments.out / "mortality.png")


if __name__ == "__main__":
    main()
