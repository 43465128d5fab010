"""The analyses that `impute --compare` runs."""

import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..data.observations import Observations
from ..errors import InputError, listing
from ..inference.comparison import compare_each, renamed
from ..inference.formulas import check_names, parse, prepare
from ..inference.groups import Regressors, regressors_for
from ..inference.ordination import ordinate_view
from ..inference.permanova import DISTANCES, MOST_SAMPLES, permanova_of
from ..inference.regression import regress_each
from ..inference.samples import check_depth
from ..inference.trial import run_trial
from ..observation.base import Values
from ..observation.composition import Composition
from ..posterior import dropout
from ..posterior.posterior import Posterior, view_of
from ..report.account import Findings
from .request import Loaded

OF_COMPOSITION = ("shannon", "richness", "abundance", "presence")
FEWEST_IMPUTATIONS, AXES = 50, 3
PERMUTED, PERMUTATIONS = 10, 999  # imputations for PERMANOVA, and permutations in all
TRIAL_IMPUTATIONS, MOST_DELTAS = 200, 50


def check_flags(arguments: Namespace) -> None:
    """Before the fit, so that a slip costs no time."""
    of_trials = [name for name in ("strategy", "tipping_point", "events", "endpoint") if vars(arguments)[name]]
    given = [name for name in ("reference", "clusters")[: 1 if arguments.formula else 2] if vars(arguments)[name]]
    given += of_trials
    if arguments.formula:
        parse(arguments.formula)
    elif arguments.family != "gaussian":
        raise InputError("--family belongs to --formula. Add that, or leave it out.")
    if given and not arguments.compare:
        raise InputError(f"--{given[0].replace('_', '-')} belongs to --compare. Add that, or leave it out.")
    if of_trials and not arguments.reference:
        raise InputError("A sensitivity analysis needs the control group. Name it with --reference.")
    if of_trials and (arguments.table or arguments.tables_by):
        raise InputError("A sensitivity analysis is of one table. Leave out the others.")
    _deltas(arguments.tipping_point)


def _regressors(arguments: Namespace, data: Observations, covariates: pd.DataFrame) -> Regressors:
    """The other covariates are adjusted for."""
    groups, clusters = (
        name and covariates.loc[data.subjects, name] for name in (arguments.compare, arguments.clusters)
    )
    others = covariates.drop(columns=[name for name in (arguments.compare, arguments.clusters) if name])
    return regressors_for(
        data,
        groups,
        others.loc[data.subjects] if others.shape[1] else None,
        arguments.reference,
        clusters,
        others.loc[data.subjects].reset_index(drop=True),
    )


def check_analyses(arguments: Namespace, loaded: Loaded, kinds: Sequence[type[Values]]) -> None:
    """Before the fit too: whatever `find` would refuse. `kinds` are those of the tables."""
    check_depth(arguments.depth, Composition if Composition in kinds else kinds[0])
    if arguments.formula:
        check_names(arguments.formula, loaded.only, [loaded.covariates, loaded.variables])
    if not arguments.compare or (covariates := loaded.covariates) is None:
        return
    levels = list(map(str, covariates[arguments.compare].dropna().unique()))
    if arguments.reference and arguments.reference not in levels:
        raise InputError(f"--reference must be one of {listing(levels)}, not {arguments.reference!r}.")
    with warnings.catch_warnings(action="ignore"):  # `find` gives them
        _regressors(arguments, loaded.only, covariates)
    if arguments.strategy or arguments.tipping_point or arguments.events:
        _endpoint(arguments, loaded.only.features)
        if arguments.tipping_point and kinds[0].are_shares:
            raise InputError("Shares cannot all be shifted, since they sum to one. Leave out --tipping-point.")
        column = covariates.loc[loaded.only.subjects, arguments.compare]
        reference = {arguments.compare: column[column.astype(str) == arguments.reference].iloc[0]}
        dropout.check_in_advance(loaded.only, covariates.loc[loaded.only.subjects], reference, loaded.events)


def _deltas(text: str | None) -> list[float]:
    if text is None:
        return []
    try:
        start, stop, step = map(float, text.split(":"))
        if 0 < (count := (stop - start) / step) <= MOST_DELTAS:
            return [float(f"{start + step * n:.12g}") for n in range(int(count + 1e-9) + 1)]
    except (ValueError, ZeroDivisionError):
        pass
    raise InputError(
        f"--tipping-point takes START:STOP:STEP, such as 0:10:1, with at most {MOST_DELTAS} steps; not {text!r}."
    )


def _endpoint(arguments: Namespace, features: pd.Index | None) -> int:
    if features is None or len(features) == 1:
        return 0
    if arguments.endpoint not in features:
        raise InputError(
            f"Say which feature the sensitivity analysis is of, with --endpoint: one of {listing(features)}."
        )
    return list(features).index(arguments.endpoint)


def find(posterior: Posterior, loaded: Loaded, arguments: Namespace, names: Mapping[str, str]) -> Findings:
    """For a composition, its diversity and taxa, and an ordination."""
    view, count, regressors = view_of(posterior), max(FEWEST_IMPUTATIONS, arguments.imputations), None
    covariates, events = loaded.covariates, loaded.events
    is_composition, found = isinstance(view.model.observation.values, Composition), Findings()
    depth = arguments.depth if is_composition else None
    if arguments.compare and covariates is not None:
        regressors = _regressors(arguments, view.data, covariates)
        statistics = OF_COMPOSITION if is_composition else (None,)
        compared = compare_each(view, regressors, statistics, count, arguments.level, depth=depth)
        found = Findings(arguments.compare, dict(zip(statistics, compared, strict=True)))
        print(*(renamed(own, names) for own in compared), sep="\n", flush=True)
        if arguments.strategy or arguments.tipping_point or arguments.events:
            plan = _endpoint(arguments, view.data.features), arguments.strategy, _deltas(arguments.tipping_point)
            found.trial = run_trial(
                view, arguments.compare, regressors, *plan, events, max(TRIAL_IMPUTATIONS, count), arguments.level
            )
            print(found.trial.effects.iloc[:, :6].to_string(index=False, float_format="{:.3g}".format), flush=True)
    formula = arguments.formula
    if formula:
        model = prepare(posterior, parse(formula)[1], loaded.variables, None, arguments.clusters, True)
        wanted: list[Any] = list(OF_COMPOSITION) if is_composition else [None]
        each = regress_each(model, formula, wanted, arguments.family, None, arguments.level, depth=depth)
        found.regressed = dict(zip(wanted, each, strict=True))
        print(*(renamed(own, names) for own in each), sep="\n", flush=True)
    elif is_composition and regressors and regressors.table is not None and regressors.kept.all():
        terms = " + ".join(f"`{name}`" for name in regressors.table)
        model = prepare(posterior, parse(formula := terms)[1], None, None, arguments.clusters, True)
    if formula and is_composition and len(model.rows.units) <= MOST_SAMPLES:
        found.permanovas = [permanova_of(model, own, PERMUTED, PERMUTATIONS, depth) for own in DISTANCES]
        print(found.permanovas[0], flush=True)
    if is_composition and not view.data.modes and min(view.data.feature_count, len(set(view.data.subject))) > 2:
        found.ordination = ordinate_view(view, regressors, AXES, count, depth)
        print(found.ordination, flush=True)
    return found
