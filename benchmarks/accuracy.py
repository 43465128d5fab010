"""How close are single imputed cells, beside interpolation and a Gaussian process for each curve?

Error is the mean squared error of the hidden values over their variance. A replication draws other data or another
mask; the defaults were developed on the first. The peers run on that one.
"""

import time as clock
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import study
from cases import ACCURACY
from study import Row

import torch_bamifun as bf

PEERS = {"interpolation": peers.interpolation, "Gaussian process": peers.gaussian_process}


def trial(folder: str, name: str, seed: int) -> list[Row]:
    case = ACCURACY[name](Path(folder), np.random.default_rng(seed))

    def error(guess: np.ndarray) -> float:
        return np.square(guess - case.values)[case.hidden].mean() / case.values[case.hidden].var()

    start = clock.perf_counter()
    posterior = bf.impute(case.seen, case.time, seed=0)
    row = {
        "error": error(posterior.mean()),
        "coverage": study.covered(case.values, posterior.interval())[case.hidden].mean(),
        "converged": posterior.diagnostics().converged,
        "seconds": clock.perf_counter() - start,
    }
    return [row | {peer: error(run(case.seen, case.time)) for peer, run in PEERS.items() if seed == 0}]


def main() -> None:
    parser = study.options(__doc__, replications=3)
    parser.add_argument("data", type=Path)
    arguments = parser.parse_args()
    scenarios = [{"folder": str(arguments.data), "name": name} for name in ACCURACY]
    rows, table = study.replicate("accuracy", trial, scenarios, arguments), []
    for name, own in rows.groupby("name", sort=False):
        first = own.iloc[0]
        line = {"case": name, **{key: f"{first[key]:.4f}" for key in (*PEERS, "error")}}
        line["coverage %"] = ", ".join(f"{100 * share:.1f}" for share in own["coverage"])
        table.append(line | {"converged": f"{own['converged'].sum()} of {len(own)}", "s": f"{first['seconds']:.0f}"})
    study.write_table(pd.DataFrame(table), arguments.out / "accuracy.md")


if __name__ == "__main__":
    main()
