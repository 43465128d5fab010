"""`impute`."""

from collections.abc import Mapping, Sequence
from typing import Any, overload

import torch

from ..numerics.calls import public
from ..posterior.output import Output
from ..posterior.posterior import Posterior
from ..posterior.tables import Tables
from ..settings import CLR, Basis, Execution, Priors, PublishedPriors
from . import methods
from .request import Request, team_for
from .setup import set_up
from .several import fit_tables


def fit(request: Request) -> Any:
    team = team_for(request.execution)
    if isinstance(request.data, dict):
        return fit_tables(request, team)
    with team.together(), torch.no_grad():
        setting = set_up(request.checked().agreed(team), team, Output.like(request.data))
    return methods.run(setting)


@overload
def impute(data: dict[str, Any], time: Any = None, **options: Any) -> Tables: ...
@overload
def impute(data: object, time: Any = None, **options: Any) -> Posterior: ...
@public  # type: ignore[misc]
def impute(
    data: Any,
    time: Any = None,
    *,
    seed: int | None = None,
    rank: int | str | Sequence[int] = "auto",
    method: str = "hierarchical",
    covariates: Any = None,
    transform: str | CLR | Mapping[Any, str | None] | None = "auto",
    bounds: Any = None,
    censored: Any = None,
    until: Any = None,
    event: Any = None,
    by: str | None = None,
    outliers: str = "auto",
    noise: str = "gaussian",
    chains: int = 2,
    warmup: int | None = None,
    draws: int | None = None,
    device: str | torch.device = "auto",
    dtype: torch.dtype | None = None,
    progress: bool | None = None,
    basis: Basis | None = None,
    priors: Priors | PublishedPriors | None = None,
    execution: Execution | None = None,
) -> Any:
    """Fit the model to sparse curves or a sparse functional tensor.

    Args:
        data: an array, tensor or DataArray, (subject, [feature,] time), NaN or masked where missing; or a long
            DataFrame with the columns subject, [feature,] time, value. Or a dict of several such tables of the same
            subjects; transform, bounds, censored, rank, outliers, noise, basis and priors can then be dicts by table.
        time: the times of an array's last axis (0, 1, ... by default). For a table, the times at which results are
            wanted (by default those in it).
        seed: one seed gives one result. None takes a fresh one.
        rank: of the smooth core. For the published method and BAMITA, "auto" or a list is cross-validated.
        method: "hierarchical", "published" or "bamita".
        covariates: a row for each subject, gaps allowed; or, for those that change, a table with the columns subject
            and time. Giving those of a later analysis saves it a refit.
        transform: "auto" finds each feature's kind of value, and imputes in kind. "composition" is for counts or shares
            of a sample, and "clr" (or a `CLR`) for analyses of their log-ratios. None takes the values as normal.
            "log", "log1p", "logit", "ranks", "ordinal", "nominal", "two-part" and "circular" fix the choice; a mapping
            does so by feature. Text is nominal.
        bounds: (least, greatest), with None for an open end; or a mapping from feature to such a pair.
        censored: like the data: -1 where the truth is at most the value, 1 where at least. For a table, a column.
        until: each subject's death or exit, or "last" for its last visit. Later cells are NaN, and have no rows.
        event: 1 for each subject whose `until` is the event, and 0 if it is censored. It puts survival in the model.
        by: a covariate whose groups each get their own covariance and their own effects of the other covariates.
        outliers: "auto" takes as missing, with a warning, a code such as -999, and a value far from all others at its
            time or of its subject, unless so many differ that they are real spikes. "keep" uses every value.
        noise: "gaussian", or "student" for data with outliers.
        chains, warmup, draws: by default the hierarchical model draws until it has converged.
        device: "auto" takes CUDA, if there is one, for 100,000 values or more.
        dtype: of the computation. By default float32, and float64 if the data turn out to need it.
        progress: by default a bar is shown on a terminal.
        basis, priors, execution: rarely needed settings.

    Returns:
        A `Posterior`. For several tables, an object whose `table(name)` gives each one's.

    Example:
        >>> study = bf.simulate_curves(40, points=12, observed=6, seed=0)
        >>> bf.impute(study.data, study.time, seed=0).imputations(20).shape
        (20, 40, 12)
    """
    execution = Execution() if execution is None else execution
    return fit(Request(**locals()))
