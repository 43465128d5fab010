"""Does each automatic rule pay? Every case is fitted again without each rule that acted on it.

The score is the 95% interval score of the hidden values (width, plus 40 times the miss) and the error is their squared
error, both in each feature's units. A rule's row gives the case that it helps most by each measure.
"""

from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import study
from cases import CASES, Case
from study import Row

import torch_bamifun as bf
from torch_bamifun import rules

MEASURES = ("error", "score", "draws")


def measure(case: Case, seed: int, off: list[str]) -> Row:
    options: dict[str, Any] = {"seed": seed, "execution": bf.Execution(rules_off=off), **(case.options or {})}
    posterior, truth = bf.impute(case.seen, case.time, **options), case.values
    (lower, upper), checks, unit = posterior.interval(), posterior.diagnostics(), np.nanstd(truth, (0, -1))[..., None]
    miss = np.maximum(lower - truth, truth - upper).clip(0)
    return {
        "error": np.mean(np.square((posterior.mean() - truth) / unit)[case.hidden]),
        "score": np.mean(((upper - lower + 40 * miss) / unit)[case.hidden]),
        "draws": checks.draws,
    }


def trial(folder: str, name: str, seed: int) -> list[Row]:
    case = CASES[name](Path(folder), np.random.default_rng(seed))
    with mock.patch.object(rules, "record", wraps=rules.record) as record:
        usual = measure(case, seed, [])
    acted = sorted({call.args[0] for call in record.call_args_list} & set(rules.RULES))
    without = {rule: measure(case, seed, [rule]) for rule in acted}
    return [{"rule": rule, **{key: own[key] / usual[key] for key in MEASURES}} for rule, own in without.items()]


def main() -> None:
    parser = study.options(__doc__, replications=1)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="NAME")
    arguments = parser.parse_args()
    scenarios = [{"folder": str(arguments.data), "name": name} for name in arguments.cases]
    rows = study.replicate("rules", trial, scenarios, arguments)
    ratios, table = np.exp(np.log(rows[list(MEASURES)]).groupby([rows["rule"], rows["name"]]).mean()), []
    for rule, own in ratios.groupby("rule"):
        best = {key: f"{own[key].max():.3f} ({own[key].idxmax()[1]})" for key in MEASURES}
        overall = {f"mean {key}": f"{np.exp(np.log(own[key]).mean()):.3f}" for key in MEASURES}
        table.append({"without": rule, "cases": len(own), **overall, **best})
    study.write_table(pd.DataFrame(table), arguments.out / "rules.md")
    import_module("torch_bamifun.fitting.imputation")  # which loads every rule
    print("These acted on no case:", ", ".join(sorted(set(rules.RULES) - set(rows["rule"]))))


if __name__ == "__main__":
    main()
