"""The analyses that `impute --compare` runs."""

from argparse import Namespace

import pandas as pd

from ..errors import InputError
from ..inference import diversity, taxa
from ..inference.comparison import compare_each
from ..inference.groups import regressors_of
from ..inference.ordination import ordinate_samples
from ..inference.samples import Samples
from ..observation.composition import Composition
from ..posterior.posterior import Posterior, view_of
from ..report.account import Findings

FEWEST_IMPUTATIONS, AXES = 50, 3


def check_flags(arguments: Namespace) -> None:
    if not arguments.compare and (given := [name for name in ("reference", "clusters") if vars(arguments)[name]]):
        raise InputError(f"--{given[0]} belongs to --compare. Add that, or leave it out.")


def find(posterior: Posterior, covariates: pd.DataFrame | None, arguments: Namespace) -> Findings:
    """For a composition, its diversity and taxa, and an ordination. The other covariates are adjusted for."""
    view, count, regressors = view_of(posterior), max(FEWEST_IMPUTATIONS, arguments.imputations), None
    is_composition, found = isinstance(view.model.observation.values, Composition), Findings()
    if arguments.compare and covariates is not None:
        others = covariates.drop(columns=[own for own in (arguments.compare, arguments.clusters) if own])
        adjusted = others.loc[posterior.subjects] if others.shape[1] else None
        regressors = regressors_of(view, arguments.compare, adjusted, arguments.reference, arguments.clusters)
        statistics = (*diversity.NAMES, *taxa.NAMES) if is_composition else (None,)
        compared = compare_each(posterior, regressors, statistics, count, arguments.level, depth=arguments.depth)
        found = Findings(arguments.compare, dict(zip(statistics, compared, strict=True)))
        print(*compared, sep="\n", flush=True)
    if is_composition and min(view.data.feature_count, len(set(view.data.subject))) > 2:
        found.ordination = ordinate_samples(Samples.of(view, count, "ordinate"), regressors, AXES, arguments.depth)
        print(found.ordination, flush=True)
    return found
