"""What each command does."""

import itertools
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import rules
from ..data.simulate import simulate_curves
from ..data.times import regrid
from ..errors import ConvergenceWarning, DataWarning, InputError, listing, require
from ..fitting.imputation import impute
from ..fitting.several import BY_TABLE
from ..io import writing
from ..io.estimates import pool_file
from ..observation.layer import kind_of
from ..posterior.archive import atomic
from ..posterior.posterior import Posterior, view_of
from ..posterior.tables import Tables, load
from ..posterior.view import View
from ..report.account import Findings
from ..settings import check_count, check_level
from ..validation import Validation, validate, validate_tables
from . import findings
from .request import Loaded, load_data, model_settings, with_output_times
from .results import MODEL, REPORT, outcome_names, result_names, save_model, write_results

LARGE_TABLES = 100e6  # bytes


def _folder(arguments: Namespace, tables: Sequence[str] = ()) -> tuple[Path, writing.Names, bool, list[Any]]:
    check_level(arguments.level)
    check_count("--imputations", arguments.imputations, 0, 1000)
    if arguments.format == "parquet":
        require("pyarrow.parquet", "parquet")
    flags = ("metadata", "covariates", "model", "checkpoint", "taxonomy", "events")
    further = [Path(text.rpartition("=")[2]) for text in vars(arguments).get("table") or ()]
    inputs = [*arguments.file, *further, *map(vars(arguments).get, flags)]
    return (
        arguments.out,
        lambda: result_names(arguments, list(map(writing.file_prefix, tables))),
        arguments.overwrite,
        inputs,
    )


def _load(arguments: Namespace, notes: list[str]) -> Loaded:
    found = load_data(arguments)
    if own := [note for note in notes if note not in {entry.evidence for entry in rules.current().entries.values()}]:
        rules.record("reading", "how the file was read", " ".join(own), "the flags that bamifun inspect names")
    return found


def _keywords(loaded: Loaded, settings: dict[str, dict[str, Any]]) -> tuple[Any, dict[str, Any]]:
    """The data and the keywords of `impute`."""
    name, *others = settings
    each = {key: {table: own[key] for table, own in settings.items()} for key in settings[name] if key in BY_TABLE}
    return loaded.tables if others else loaded.only, loaded.about | settings[name] | (each if others else {})


def _fit(loaded: Loaded, settings: dict[str, dict[str, Any]]) -> dict[str, View]:
    data, keywords = _keywords(loaded, settings)
    found = impute(data, **keywords)
    return {name: view_of(found.table(name) if isinstance(found, Tables) else found) for name in settings}


def _check(loaded: Loaded, settings: dict[str, dict[str, Any]], arguments: Namespace) -> dict[str, Validation]:
    data, keywords = _keywords(loaded, settings)
    keywords |= {"execution": replace(keywords["execution"], checkpoint=None)}
    keywords |= {"hide": arguments.validate, "level": arguments.level}
    with warnings.catch_warnings(action="ignore"):  # they would repeat the fit's; it has its own verdict
        return (
            validate_tables(data, **keywords)
            if len(settings) > 1
            else dict.fromkeys(settings, validate(data, **keywords))
        )


def _announce(folder: Path) -> None:
    if (size := sum(own.stat().st_size for own in folder.glob("*.csv") if not own.is_symlink())) > LARGE_TABLES:
        print(f"The tables take {size / 1e6:,.0f} MB. With --format parquet they are smaller, and faster to read.")
    print(f"Wrote {folder}. Start with {folder / REPORT}.")


def _impute(arguments: Namespace, notes: list[str]) -> None:
    findings.check_flags(arguments)
    if arguments.saved_draws is not None:
        check_count("--saved-draws", arguments.saved_draws, 4)
    writing.check_folder(*_folder(arguments))  # before a large file is read
    loaded = _load(arguments, notes)
    first = with_output_times(loaded.only, arguments, arguments.method == "hierarchical")
    loaded = loaded._replace(tables={name: regrid(data, first.grid) for name, data in loaded.tables.items()})
    settings = {name: model_settings(loaded.settings[name], data.features) for name, data in loaded.tables.items()}
    findings.check_analyses(arguments, loaded, kinds := [kind_of(own["transform"]) for own in settings.values()])
    if arguments.validate == "cells" and any(kind.has_shares for kind in kinds):
        raise InputError("A sample's other values give a hidden one away. Use --validate visits or blocks.")
    is_several = len(settings) > 1
    with writing.result_folder(*_folder(arguments, list(settings) if is_several else ())) as folder:
        views, reports = save_model(_fit(loaded, settings), folder / MODEL, arguments.saved_draws), {}
        checks = _check(loaded, settings, arguments) if arguments.validate else {}
        for name, view in views.items():
            posterior, shared = Posterior(view), len(notes)
            print(f"{name}: {posterior}" if is_several else posterior, flush=True)
            if check := checks.get(name):
                print(check, flush=True)
            names = outcome_names(view, loaded.options[name])
            found = replace(findings.find(posterior, loaded, arguments, names), check=check)
            table = name if is_several else None
            write_results(posterior, found, arguments, notes, loaded.options[name], folder, table)
            reports[name] = posterior, found, writing.file_prefix(name) + REPORT
            del notes[shared:]
        if is_several:
            from ..report.page import render_index

            (folder / REPORT).write_text(render_index(reports), encoding="utf-8")
    _announce(arguments.out)


def _model(arguments: Namespace) -> Posterior:
    model = load(arguments.model, arguments.device)
    if isinstance(model, Tables) and arguments.model_table is None:
        raise InputError(f"{arguments.model} has the tables {listing(model.names)}. Choose one with --model-table.")
    return model.table(arguments.model_table) if isinstance(model, Tables) else model


def _predict(arguments: Namespace, notes: list[str]) -> None:
    with writing.result_folder(*_folder(arguments)) as folder:
        model, loaded = _model(arguments), _load(arguments, notes)
        # The model's times: a few new visits would otherwise leave nothing to impute.
        data = regrid(loaded.only, view_of(model).data.grid) if arguments.times is None else loaded.only
        posterior = model.predict(with_output_times(data, arguments, can_move=False), covariates=loaded.covariates)
        print(posterior, flush=True)
        write_results(posterior, Findings(), arguments, notes, next(iter(loaded.options.values())), folder)
    _announce(arguments.out)


def _validate(arguments: Namespace, notes: list[str]) -> None:
    loaded = load_data(arguments)
    settings = model_settings(arguments, loaded.only.features)
    settings |= loaded.about
    print(validate(loaded.only, hide=arguments.hide, share=arguments.share, level=arguments.level, **settings))


def _pool(arguments: Namespace, notes: list[str]) -> None:
    writing.write_csv(pool_file(arguments.file, arguments.complete_df, arguments.level, arguments.decimal), sys.stdout)


def _demo(arguments: Namespace, notes: list[str]) -> None:
    from .. import plots
    from ..plots.axes import GREY

    names = (Path(f"bamifun-demo{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
    path = arguments.out or next(name for name in names if arguments.overwrite or not name.exists())
    if path.exists() and not arguments.overwrite:
        raise InputError(f"{path} exists. Choose another --out, or add --overwrite.")
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out names the picture, so it must end in .png, .pdf or .svg, not {path.name!r}.")
    with atomic(path) as temporary:
        truth = simulate_curves(300, observed=(6, 20), seed=1)
        hidden = np.isnan(truth.data)
        print(
            f"Simulated {len(hidden)} curves at {hidden.shape[1]} times, and hid {hidden.mean():.0%} of the values.",
            flush=True,
        )
        posterior = impute(truth.data, truth.time, seed=0)
        lower, upper = (end[hidden] for end in posterior.interval())
        values = truth.complete[hidden]
        error, floor = (
            np.mean((guess[hidden] - values) ** 2) / values.var() for guess in (posterior.mean(), truth.signal)
        )
        print(posterior)
        print(f"Error on the hidden values: {error:.3f} of their variance (the noise alone is {floor:.3f}).")
        print(f"Coverage of the 95% intervals: {np.mean((lower <= values) & (values <= upper)):.1%}.")
        figure = plots.curves(posterior, range(6), draws=2)
        for axes, curve, gaps in zip(figure.axes, truth.complete, hidden, strict=False):
            axes.plot(truth.time[gaps], curve[gaps], ".", color=GREY, ms=2.5, label="hidden")
        figure.legends[0].remove()
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False, fontsize=9
        )
        figure.savefig(temporary, dpi=110, format=path.suffix[1:].lower())
    print(f"Wrote {path}.")


def run(arguments: Namespace) -> None:
    """Our warnings are printed as plain lines when they arise, and are kept for the report."""
    notes: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = str(message).replace("posterior.extend() or more draws", "a larger --draws")
        if text in notes:  # a file can be read for its values, and again for its groups
            return
        if issubclass(category, DataWarning):
            notes.append(text)
        if "missing from font" not in text:
            print(f"{'note' if issubclass(category, DataWarning) else 'warning'}: {text}", file=sys.stderr)

    with warnings.catch_warnings(), rules.recording():
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        commands = {"impute": _impute, "predict": _predict, "validate": _validate, "pool": _pool, "demo": _demo}
        commands[arguments.command](arguments, notes)
