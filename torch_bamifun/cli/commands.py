"""What each command does."""

import itertools
import json
import shutil
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__, rules
from ..data.observations import Observations
from ..data.simulate import simulate_curves
from ..data.times import regrid
from ..errors import ConvergenceWarning, DataWarning, InputError
from ..fitting.imputation import impute
from ..inference.comparison import Comparison, compare_each
from ..io import writing
from ..io.estimates import pool_file
from ..observation.layer import kind_of
from ..posterior.archive import atomic
from ..posterior.posterior import Posterior, load, view_of
from ..settings import check_count, check_level
from ..validation import Validation, validate
from .request import load_data, model_settings, with_output_times

TABLES = ("imputed.csv", "completed.csv", "compositions.csv", "diagnostics.json", "settings.json", "report.html")
MODEL, HELD_OUT = "model.bamifun", "validation.csv"
COMPARISONS = {"overall": "comparison.csv", "over_time": "comparison_over_time.csv"}


def _write_json(content: Any, path: Path) -> None:
    strict = json.loads(json.dumps(content, default=str), parse_constant=lambda _: None)  # JSON has no NaN
    path.write_text(json.dumps(strict, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def _write_results(
    posterior: Posterior,
    check: Validation | None,
    arguments: Namespace,
    notes: list[str],
    folder: Path,
    compared: Sequence[Comparison] = (),
) -> None:
    from ..report.page import Account, render

    view, checks = view_of(posterior), posterior.diagnostics()
    model, values = view.model, view.model.observation.values
    writing.write_imputed(view, folder / "imputed.csv", arguments.level)
    if arguments.imputations:
        completed, shares, is_shares = folder / "completed.csv", folder / "compositions.csv", not values.is_cellwise
        writing.write_completed(
            view, completed, shares if values.has_shares and not is_shares else None, arguments.imputations
        )
        if values.has_shares and is_shares:
            shutil.copyfile(completed, shares)
    notes = [note for note in dict.fromkeys([*notes, *values.notes]) if note not in model.doubts]
    diagnostics = {
        "converged": checks.converged,
        **asdict(checks),
        "backend": model.backend,
        "notes": [*notes, *model.doubts],
        "caveats": checks.caveats,
        "decisions": posterior.decisions.to_dict("records"),
    }
    if check:
        writing.write_csv(check.cells, folder / HELD_OUT)
        diagnostics["validation"] = check.summary().to_dict("index")
    _write_json(diagnostics, folder / "diagnostics.json")
    fitted = {"method": model.method, "seed": model.seed, "warmup": model.warmup, **view.fit.sizes()}
    fitted |= {
        "priors": asdict(model.priors),
        "clr": values.pack()[0].get("settings"),
        "kinds": {str(name): kind for name, kind in posterior.kinds.items()},
        "cross_validation": model.cross_validation,
    }
    _write_json({"version": __version__, "arguments": vars(arguments), "model": fitted}, folder / "settings.json")
    files = sorted(path.name for path in folder.iterdir())
    first, *others = arguments.file
    account = Account(
        f"{first.name} and {len(others)} more files" if others else first.name,
        notes,
        files,
        arguments.level,
        arguments.imputations,
        arguments.command == "predict",
        vars(arguments).get("compare"),
    )
    (folder / "report.html").write_text(render(posterior, check, account, compared), encoding="utf-8")


def _folder(arguments: Namespace, names: tuple[str, ...]) -> Any:
    check_level(arguments.level)
    check_count("--imputations", arguments.imputations, 0, 1000)
    inputs = arguments.file + [vars(arguments).get(name) for name in ("metadata", "covariates", "model", "checkpoint")]
    return writing.result_folder(arguments.out, names, arguments.overwrite, inputs)


def _compare(posterior: Posterior, covariates: Any, arguments: Namespace, folder: Path) -> list[Comparison]:
    """A composition's diversity, and then each feature. The other covariates are adjusted for."""
    others, is_composition = covariates.drop(columns=arguments.compare), arguments.transform == "composition"
    others = others.loc[posterior.subjects] if others.shape[1] else None
    statistics = ("shannon", "richness", None) if is_composition else (None,)
    found = compare_each(
        posterior, arguments.compare, statistics, others, None, max(50, arguments.imputations), arguments.level
    )
    for field, name in COMPARISONS.items():
        writing.write_csv(pd.concat([getattr(own, field) for own in found], ignore_index=True), folder / name)
    print(*found, sep="\n", flush=True)
    return found


def _load(arguments: Namespace, notes: list[str]) -> tuple[Observations, pd.DataFrame | None]:
    found = load_data(arguments)
    if own := [note for note in notes if note not in {entry.evidence for entry in rules.current().entries.values()}]:
        rules.record("reading", "how the file was read", " ".join(own), "the flags that bamifun inspect names")
    return found


def _impute(arguments: Namespace, notes: list[str]) -> None:
    with _folder(arguments, (*TABLES, MODEL, HELD_OUT, *COMPARISONS.values())) as folder:
        data, covariates = _load(arguments, notes)
        settings = model_settings(arguments, data.features)
        data = with_output_times(data, arguments, arguments.method == "hierarchical")
        if arguments.validate == "cells" and kind_of(settings["transform"]).has_shares:
            raise InputError("A sample's other values give a hidden one away. Use --validate visits or blocks.")
        posterior = impute(data, covariates=covariates, **settings)
        settings["execution"] = replace(settings["execution"], checkpoint=None)
        print(posterior, flush=True)
        check = None
        if arguments.validate:
            with warnings.catch_warnings(action="ignore"):  # they would repeat the fit's; the check has its own verdict
                check = validate(
                    data, hide=arguments.validate, level=arguments.level, covariates=covariates, **settings
                )
            print(check, flush=True)
        posterior.save(folder / MODEL)
        compared = _compare(posterior, covariates, arguments, folder) if arguments.compare else []
        _write_results(posterior, check, arguments, notes, folder, compared)
    print(f"Wrote {arguments.out}. Start with {arguments.out / 'report.html'}.")


def _predict(arguments: Namespace, notes: list[str]) -> None:
    with _folder(arguments, TABLES) as folder:
        model, (data, covariates) = load(arguments.model, arguments.device), _load(arguments, notes)
        if arguments.times is None:  # the model's times: a few new visits would otherwise leave nothing to impute
            data = regrid(data, view_of(model).data.grid)
        data = with_output_times(data, arguments, can_move=False)
        posterior = model.predict(data, covariates=covariates)
        print(posterior, flush=True)
        _write_results(posterior, None, arguments, notes, folder)
    print(f"Wrote {arguments.out}. Start with {arguments.out / 'report.html'}.")


def _validate(arguments: Namespace, notes: list[str]) -> None:
    data, covariates = load_data(arguments)
    settings = model_settings(arguments, data.features)
    print(
        validate(
            data, hide=arguments.hide, share=arguments.share, level=arguments.level, covariates=covariates, **settings
        )
    )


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
