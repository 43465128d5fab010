"""The files of a results folder."""

import json
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from .. import __version__
from ..data.modes import flat_label
from ..data.taxonomy import feature_names
from ..io import writing
from ..io.feature_tables import biom_names, write_biom
from ..io.result_tables import write_completed, write_imputed
from ..io.sheets import Options
from ..numerics import trees
from ..observation.samples import as_samples
from ..posterior.posterior import Posterior, view_of
from ..posterior.tables import Tables, thinned
from ..posterior.view import View
from ..report.account import Account, Findings
from ..report.prose import FILES
from ..rules import Decision

MODEL, REPORT, SETTINGS = "model.bamifun", "report.html", "settings.json"
FIT_ONLY = (
    "model",
    "validation",
    "comparison",
    "regression",
    "permanova",
    "ordination",
    "sensitivity",
    "tipping",
)  # how such files start
MODEL_BYTES, FEWEST_SAVED = 32e6, 40  # a larger model keeps only some of its draws, but that many
Place = Callable[[str], Path]  # from the name of a table's file to its path


def result_names(arguments: Namespace, prefixes: Sequence[str] = ("",)) -> list[str]:
    """Of the files that this run can write, and of those that an earlier one wrote."""
    names = [*FILES, REPORT, *biom_names(arguments.imputations)]
    names = [name for name in names if arguments.command == "impute" or not name.startswith(FIT_ONLY)]
    found = [prefix + name for prefix in {"", *prefixes} for name in names]
    for path in arguments.out.glob(f"*{SETTINGS}"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            earlier = json.loads(path.read_text(encoding="utf-8"))
            if earlier["arguments"]["command"] == arguments.command:
                found += [name for name in earlier["files"] if name == Path(name).name and name.strip(".")]
    return sorted(set(found))


def _write_json(content: Any, path: Path) -> None:
    strict = json.loads(json.dumps(content, default=str), parse_constant=lambda _: None)  # JSON has no NaN
    path.write_text(json.dumps(strict, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def save_model(views: Mapping[str, View], path: Path, most: int | None) -> dict[str, View]:
    """Returns the views, with a decision if the file has fewer draws than they."""
    found, counts = dict(views), {}
    for name, view in views.items():
        size = trees.size(view.fit.draws)
        counts[name] = most or max(FEWEST_SAVED, int(view.fit.count * MODEL_BYTES / len(views) / size))
        if most is None and counts[name] < view.fit.count:
            choice, evidence = (
                f"{MODEL} keeps about {counts[name]} draws",
                f"all {view.fit.count} take {size / 1e6:.0f} MB",
            )
            decisions = (*view.model.decisions, Decision("saved_draws", "", choice, evidence, "--saved-draws"))
            found[name] = replace(view, model=replace(view.model, decisions=decisions))
    saved = thinned(found, counts)
    (Tables(saved) if len(saved) > 1 else Posterior(saved.popitem()[1])).save(path)
    return found


def _write_values(view: View, place: Place, arguments: Namespace, options: Options) -> None:
    values, count = view.model.observation.values, arguments.imputations
    suffix = "parquet" if arguments.format == "parquet" else "csv"
    write_imputed(view, place(f"imputed.{suffix}"), arguments.level)
    if count and arguments.format == "biom":
        write_biom(view, list(map(place, biom_names(count))), place("samples.tsv"), options.taxa)
    elif count:
        completed, shares, is_shares = place(f"completed.{suffix}"), place(f"compositions.{suffix}"), values.are_shares
        write_completed(view, completed, shares if values.has_shares and not is_shares else None, count)
        if values.has_shares and is_shares:
            writing.write_link(shares, completed)
    if taxa := [(name, *options.taxa[name]) for name in _sample_features(view) if name in options.taxa]:
        writing.write_csv(pd.DataFrame(taxa, columns=["feature", "id", "lineage"]), place("features.csv"))


def _write_findings(found: Findings, place: Place) -> None:
    parts: list[tuple[Mapping[Any, Any], str, str]] = [
        (found.compared, "overall", "comparison.csv"),
        (found.compared, "over_time", "comparison_over_time.csv"),
        (found.regressed, "coefficients", "regression.csv"),
        (found.regressed, "tests", "regression_tests.csv"),
    ]
    for results, field, name in parts:
        if tables := [getattr(own, field).assign(statistic=key or "value") for key, own in results.items()]:
            writing.write_csv(pd.concat(tables, ignore_index=True), place(name))
    if tables := [own.table.assign(distance=own.distance) for own in found.permanovas]:
        writing.write_csv(pd.concat(tables), place("permanova.csv"))
    if found.ordination:
        found.ordination.write(place("ordination.txt"))
        found.ordination.write(place("ordination_samples.txt"), "samples")
    if found.trial:
        writing.write_csv(found.trial.effects, place("sensitivity.csv"))
    if found.trial and found.trial.tipping is not None:
        writing.write_csv(found.trial.tipping, place("tipping_point.csv"))
    if found.check:
        writing.write_csv(found.check.cells, place("validation.csv"))


def _sample_features(view: View) -> list[Any]:
    features = as_samples(view.data).features
    return [] if features is None else list(features)


def outcome_names(view: View, options: Options) -> dict[str, str]:
    """As people read them. The tables keep the labels that programs look for."""
    if view.data.features is None:
        return {"value": options.roles.get("value") or "value"}
    names = feature_names(_sample_features(view), {} if options.taxonomy else dict(options.taxa.values()))
    if modes := view.data.modes:
        named = modes.with_parts(pd.Index([names.get(own, own) for own in modes.levels[modes.closed]]))
        names |= dict(zip(modes.features, named.features, strict=True))
    return names


def write_results(
    posterior: Posterior,
    found: Findings,
    arguments: Namespace,
    notes: Sequence[str],
    options: Options,
    folder: Path,
    table: str | None = None,
) -> None:
    """`table` is its name, if it is one of several."""
    from ..report.page import render

    def place(name: str) -> Path:
        files.append(prefix + name)
        return folder / files[-1]

    view, checks, prefix = view_of(posterior), posterior.diagnostics(), writing.file_prefix(table) if table else ""
    model, values, files = view.model, view.model.observation.values, [MODEL] if (folder / MODEL).exists() else []
    _write_values(view, place, arguments, options)
    _write_findings(found, place)
    notes = [note for note in dict.fromkeys([*notes, *values.notes]) if note not in model.doubts]
    diagnostics = {
        "converged": checks.converged,
        **asdict(checks),
        "backend": model.backend,
        "notes": [*notes, *model.doubts],
        "caveats": checks.caveats,
        "decisions": posterior.decisions.to_dict("records"),
        **({"validation": found.check.summary().to_dict("index")} if found.check else {}),
    }
    _write_json(diagnostics, place("diagnostics.json"))
    fitted = {"method": model.method, "seed": model.seed, "warmup": model.warmup, **view.fit.sizes()}
    fitted |= {
        "priors": asdict(model.priors),
        "clr": values.pack()[0].get("settings"),
        "kinds": {str(flat_label(name)): kind for name, kind in posterior.kinds.items()},
        "cross_validation": model.cross_validation,
    }
    report, settings = place(REPORT), place(SETTINGS)
    _write_json({"version": __version__, "arguments": vars(arguments), "model": fitted, "files": files}, settings)
    first, *others = arguments.file
    source = table or (f"{first.name} and {len(others)} more files" if others else first.name)
    is_new, names = arguments.command == "predict", outcome_names(view, options)
    account = Account(source, notes, files, arguments.level, arguments.imputations, is_new, names)
    report.write_text(render(posterior, found, account), encoding="utf-8")
