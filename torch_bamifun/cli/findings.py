"""The analyses that `impute --compare` runs."""

from argparse import Namespace
from collections.abc import Mapping

import pandas as pd

from ..errors import InputError, listing
from ..inference import diversity, taxa
from ..inference.comparison import compare_each, renamed
from ..inference.groups import regressors_of
from ..inference.ordination import ordinate_samples
from ..inference.samples import Samples
from ..inference.trial import run_trial
from ..observation.composition import Composition
from ..posterior.posterior import Posterior, view_of
from ..report.account import Findings
from .request import Loaded

FEWEST_IMPUTATIONS, AXES = 50, 3
TRIAL_IMPUTATIONS, MOST_DELTAS = 200, 50


def check_flags(arguments: Namespace) -> None:
    """Before the fit, so that a slip costs no time."""
    of_trials = [name for name in ("strategy", "tipping_point", "events", "endpoint") if vars(arguments)[name]]
    given = [name for name in ("reference", "clusters") if vars(arguments)[name]] + of_trials
    if given and not arguments.compare:
        raise InputError(f"--{given[0].replace('_', '-')} belongs to --compare. Add that, or leave it out.")
    if of_trials and not arguments.reference:
        raise InputError("A sensitivity analysis needs the control group. Name it with --reference.")
    if of_trials and (arguments.table or arguments.tables_by):
        raise InputError("A sensitivity analysis is of one table. Leave out the others.")
    _deltas(arguments.tipping_point)


def check_names(arguments: Namespace, loaded: Loaded) -> None:
    if arguments.reference and loaded.covariates is not None:
        levels = list(map(str, loaded.covariates[arguments.compare].dropna().unique()))
        if arguments.reference not in levels:
            raise InputError(f"--reference must be one of {listing(levels)}, not {arguments.reference!r}.")
    if arguments.strategy or arguments.tipping_point or arguments.events:
        _endpoint(arguments, loaded.only.features)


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
    """For a composition, its diversity and taxa, and an ordination. The other covariates are adjusted for."""
    view, count, regressors = view_of(posterior), max(FEWEST_IMPUTATIONS, arguments.imputations), None
    covariates, events = loaded.covariates, loaded.events
    is_composition, found = isinstance(view.model.observation.values, Composition), Findings()
    if arguments.compare and covariates is not None:
        others = covariates.drop(columns=[own for own in (arguments.compare, arguments.clusters) if own])
        adjusted = others.loc[posterior.subjects] if others.shape[1] else None
        regressors = regressors_of(view, arguments.compare, adjusted, arguments.reference, arguments.clusters)
        statistics = (*diversity.NAMES, *taxa.NAMES) if is_composition else (None,)
        compared = compare_each(posterior, regressors, statistics, count, arguments.level, depth=arguments.depth)
        found = Findings(arguments.compare, dict(zip(statistics, compared, strict=True)))
        print(*(renamed(own, names) for own in compared), sep="\n", flush=True)
        if arguments.strategy or arguments.tipping_point or arguments.events:
            plan = _endpoint(arguments, posterior.features), arguments.strategy, _deltas(arguments.tipping_point)
            found.trial = run_trial(
                view, arguments.compare, regressors, *plan, events, max(TRIAL_IMPUTATIONS, count), arguments.level
            )
            print(found.trial.effects.iloc[:, :6].to_string(index=False, float_format="{:.3g}".format), flush=True)
    if is_composition and min(view.data.feature_count, len(set(view.data.subject))) > 2:
        found.ordination = ordinate_samples(Samples.of(view, count, "ordinate"), regressors, AXES, arguments.depth)
        print(found.ordination, flush=True)
    return found
