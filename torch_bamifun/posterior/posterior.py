"""The result of `impute`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from .. import rules
from ..data.covariates import with_until
from ..data.inputs import to_grid
from ..data.times import regrid, with_labels
from ..errors import InputError, require
from ..models.fit import Fit
from ..numerics.calls import public
from ..settings import check_choice, check_count, check_level
from . import dropout, newdata, storage
from .answers import uses_pairs
from .archive import PathLike
from .components import Components, find_components
from .diagnostics import Diagnostics
from .monitor import monitored_draws
from .output import Output
from .view import View

CANNOT_EXTEND = (
    "Only a posterior that impute returned in this process can be extended. To go on later, fit with "
    "execution=Execution(checkpoint=FILE), and call impute again with more draws."
)


def _check_of(of: str) -> str:
    check_choice("of", of, ("value", "curve"))
    return of


@public
class Posterior:
    """Draws from a fitted model, and the answers that follow from them. Made by `impute`, `predict` and `load`.

    Results have the data's shape, (subject, [feature modes,] time). The same question always gets the same answer.

    Example:
        >>> study = bf.simulate_curves(40, points=12, observed=6, seed=0)
        >>> posterior = bf.impute(study.data, study.time, seed=0)
        >>> posterior.shape
        (40, 12)
    """

    def __init__(
        self,
        view: View,
        resume: "Callable[[int | None, bool | None], Posterior] | None" = None,
        finish: Callable[[], Fit] | None = None,
    ) -> None:
        """Until `finish` has been called, the view's draws are good only for means."""
        self._known, self._resume, self._finish = view, resume, finish
        self._refits: dict[str, View] = {}  # with the variables of analyses, which its own answers never see

    @property
    def _view(self) -> View:
        if finish := self._finish:
            self._known, self._finish = replace(self._known, fit=public(finish)()), None
        return self._known

    def __getstate__(self) -> dict[str, Any]:
        return {
            "_known": self._view,
            "_resume": None,
            "_finish": None,
            "_refits": {},
        }  # the live sampler stays in its process

    @property
    def subjects(self) -> pd.Index:
        """The labels along the first axis of every result."""
        return self._known.subjects

    @property
    def features(self) -> pd.Index | None:
        """None for a matrix. With several modes, a MultiIndex, whose `levshape` is that of the results' axes."""
        return modes.index if (modes := self._known.data.modes) else self._known.data.features

    @property
    def time(self) -> np.ndarray:
        """The labels along the last axis."""
        return self._known.data.time_labels().to_numpy(copy=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """(subject, [feature modes,] time)."""
        return self._known.shape

    @property
    def rank(self) -> int:
        """The number of components in the smooth core, or 1 if there is none."""
        return max(1, self._known.fit.sizes()["rank"])

    @property
    def kinds(self) -> pd.Series:
        """How each feature's values are modelled, in words."""
        labels = pd.Index(["value"]) if self.features is None else self.features
        labels = labels if labels.nlevels > 1 else labels.rename("feature")
        return pd.Series(self._known.model.observation.values.kinds(), labels, name="kind")

    @property
    def categories(self) -> dict[str, tuple[str, ...]]:
        """For each feature that was text: the labels that the numbers 0, 1, ... stand for in results."""
        return dict(self._known.data.categories)

    @property
    def decisions(self) -> pd.DataFrame:
        """Each automatic choice that bears on the results: rule, feature, choice, evidence and override."""
        rows = rules.in_words(self._known.model.decisions, len(self._known.fit.design.groups.names))
        return pd.DataFrame(rows, columns=list(rules.Decision._fields[:-1]))

    @property
    def cross_validation(self) -> pd.DataFrame | None:
        """The held-out error of each setting that the published method or BAMITA tried."""
        scores = self._known.model.cross_validation
        return pd.DataFrame(scores, columns=["rank", "smoothing_variance", "error"]) if scores else None

    def __repr__(self) -> str:
        modes = self._known.data.modes
        names = "subjects", *(modes.names if modes else () if self.features is None else ["features"]), "times"
        shape = " x ".join(f"{size} {name}" for size, name in zip(self.shape, names, strict=True))
        sizes = ", ".join(f"{name} {size}" for name, size in self._known.fit.sizes().items() if size)
        model, checks = self._known.model, self.diagnostics()
        covariates = [f"covariate {name}" for name in model.covariate_names]
        assumed = self._known.assumption.describe() if self._known.assumption else []
        assumed += [f"by {model.by.name}"] if model.by else []
        extras = (
            assumed
            + model.observation.describe()
            + (covariates if len(covariates) < 7 else [f"{len(covariates)} covariates"])
        )
        return (
            f"Posterior({', '.join([model.method, *extras])}: {shape}; {sizes}; "
            f"{checks.chains} chains x {checks.draws} draws, {checks})"
        )

    def diagnostics(self) -> Diagnostics:
        """Have the chains converged?

        Returns:
            A record with `converged`, `rhat`, `ess` and `caveats`.

        Example:
            >>> posterior.diagnostics().chains
            2
        """
        assert self._known.model.diagnostics is not None
        return self._known.model.diagnostics

    def mean(self, of: str = "value") -> Any:
        """The completed data: observed cells as given, the others their posterior mean.

        Args:
            of: "value" as it would be measured, or "curve" without the noise.

        Returns:
            An array of `shape`. Do not analyse it as if it were data.

        Example:
            >>> bool(np.isnan(posterior.mean()).any())
            False
        """
        view = self._known if uses_pairs(self._known.model, _check_of(of)) else self._view
        return view.wrap(view.mean(of))

    def median(self, of: str = "value") -> Any:
        """As `mean`, with the posterior median, which is a value that the data can take.

        Args:
            of: "value" as it would be measured, or "curve" without the noise.

        Returns:
            An array of `shape`.

        Example:
            >>> posterior.median().shape
            (40, 12)
        """
        return self._view.wrap(self._view.median(_check_of(of)))

    def interval(self, level: float = 0.95, of: str = "value", *, simultaneous: bool = False) -> tuple[Any, Any]:
        """Limits for each missing value, noise included. At an observed cell both are the value.

        Args:
            level: the probability of the intervals.
            of: "value" as it would be measured, or "curve" without the noise.
            simultaneous: a band that holds a whole curve with that probability.

        Returns:
            The lower and the upper limits, each of `shape`.

        Example:
            >>> lower, upper = posterior.interval(0.9)
            >>> bool((lower <= upper).all())
            True
        """
        lower, upper = self._view.interval(check_level(level), _check_of(of), simultaneous)
        return self._view.wrap(lower), self._view.wrap(upper)

    def imputations(self, count: int = 20, of: str = "value") -> Any:
        """Completed data sets, each a joint draw of all missing values.

        Args:
            count: their number.
            of: "value" as it would be measured, or "curve" without the noise.

        Returns:
            An array (count, subject, [feature,] time).

        Example:
            >>> posterior.imputations(5).shape
            (5, 40, 12)
        """
        return self._view.wrap(self._view.imputations(count, _check_of(of)))

    def compositions(self, count: int = 20) -> Any:
        """After transform="composition" or "clr": the imputations as shares.

        Args:
            count: their number.

        Returns:
            An array (count, subject, feature, time) that sums to one over the features.

        Example:
            >>> counts = np.random.default_rng(0).poisson([[200], [90], [30], [5]], (20, 4, 5)).astype(float)
            >>> counts[::3, :, 2] = np.nan
            >>> np.allclose(bf.impute(counts, transform="composition", seed=0).compositions(3).sum(2), 1)
            True
        """
        values = self._view.model.observation.values
        drawn = self._view.imputations(count) if values.has_shares else np.empty(0)
        return self._view.wrap(values.shares(torch.from_numpy(drawn)).numpy())

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The means and limits as a long table.

        Args:
            level: the probability of the intervals.

        Returns:
            A DataFrame with a row for each cell.

        Example:
            >>> list(posterior.to_frame())
            ['subject', 'time', 'observed', 'mean', 'lower', 'upper']
        """
        return self._view.table(check_level(level))

    def blocks(self) -> Iterator["Posterior"]:
        """Results that are too large for memory, some subjects at a time.

        Yields:
            Posteriors for consecutive blocks of subjects. Their answers, joined, are exactly this one's.

        Example:
            >>> sum(len(block.mean()) for block in posterior.blocks())
            40
        """
        yield from map(Posterior, self._view.blocks())

    def components(self, count: int = 4, level: float = 0.95) -> Components:
        """The leading components of the curves, on the latent scale.

        Args:
            count: their number.
            level: of the pointwise bands.

        Returns:
            A record with `functions`, `loadings`, `scores`, `variance_explained` and their bands.

        Example:
            >>> len(posterior.components(2).variance_explained)
            2
        """
        view, arguments = self._view, (check_count("count", count, most=40), check_level(level))
        view.check_subjects()
        view.check_whole("components()")
        view.check_unassumed("components()")
        units, design = view.model.observation.values.units, view.fit.design
        with design.working() as team:
            found = find_components(view.fit, (view.model.seed,), units, view.data, *arguments, team)
        return replace(found, time=view.data.on_grid(found.time).time_labels().to_numpy())

    def _at_times(self, time: Any) -> "Posterior":
        view, (grid, clock) = self._view, to_grid(time)
        view.check_subjects()
        view.check_whole("predict(time=...)")
        if not view.fit.predicts:
            raise InputError(
                f'method="{view.model.method}" answers on its fitted grid only. Put the times in that grid.'
            )
        data = (
            with_labels(replace(regrid(view.data, grid), clock=clock), time)
            if clock == view.data.clock
            else replace(view.data, grid=grid, clock=clock)
        )
        newdata.check_times(data, view.model, view.data.clock)
        return Posterior(view.with_times(data))

    def predict(
        self,
        new_data: Any = None,
        time: Any = None,
        *,
        covariates: Any = None,
        censored: Any = None,
        until: Any = None,
        event: Any = None,
        outliers: str | None = None,
    ) -> "Posterior":
        """New subjects, or the fitted ones at new times, with no refit.

        Args:
            new_data: as for `impute`. Without it, the fitted subjects.
            time: as for `impute`. Times past the fitted range give a forecast.
            covariates: of the new subjects. One that is not given, such as the outcome or the group, is
                integrated out.
            censored, until, event: as for `impute`.
            outliers: "auto" takes as missing, with a warning, a lone value far beyond the fitted ones; "keep" uses it.
                By default as in the fit.

        Returns:
            A `Posterior`.

        Example:
            >>> posterior.predict(time=[0.5, 1.0, 1.1]).mean().shape
            (40, 3)
        """
        model, fit = self._view.model, self._view.fit
        if new_data is None:
            if time is None or any(own is not None for own in (covariates, censored, until, event)):
                raise InputError("predict needs new data, or time= alone for the fitted subjects at new times.")
            return self._at_times(time)
        if not fit.predicts:
            raise InputError(
                f'method="{model.method}" has no population of scores from which to predict a new subject. '
                'Use method="hierarchical", or refit with the new subjects.'
            )
        check_choice("outliers", outliers, (None, "auto", "keep"))
        self._view.check_unassumed("predict")
        with rules.recording(earlier=(own for own in model.decisions if own.rule not in newdata.OWN_RULES)) as log:
            data = newdata.observe_new(new_data, time, censored, self._view.data, model)
            data = model.observation.screen_new(data, None if outliers is None else outliers == "auto")
            data, coded = newdata.with_covariates(with_until(data, until), covariates, event, model)
            observation = replace(model.observation, values=model.observation.values.reaching(data))
        model = replace(model, observation=observation)
        model = replace(model, stream=newdata.stream_of(data, coded), decisions=log.shown(), is_fitted=False)
        design = replace(model.design(data, coded, fit.design.device, fit.design.dtype), memory=fit.design.memory)
        with design.working() as team:
            fit, finish = fit.for_new_subjects(design, model.key, team, uses_pairs(model, "value"))
        return Posterior(View(model, data, coded, fit, Output.like(new_data)), finish=finish)

    def assuming(
        self, *, delta: Any = None, reference: Any = None, strategy: str | None = None, events: Any = None
    ) -> "Posterior":
        """The posterior under another assumption about what follows dropout or an intercurrent event. No refit.

        Args:
            delta: added to the imputed values, in their own units, or for a flag to the latent value: a number, one for
                each time, or either by group, as in {"arm": {"drug": 2}}.
            reference: such as {"arm": "placebo"}: the group that subjects follow from then on.
            strategy: "jump" to its mean (the default), "copy" it throughout, or copy its "increments".
            events: a table with a row for each subject who had one: subject (or the index), the first time that is
                affected, and optionally a strategy (also "mar"), a delta and a feature. Without it, a feature drops
                out after its last value.

        Returns:
            A posterior whose `decisions` say how many subjects were affected in each group.

        Example:
            >>> worse = posterior.assuming(delta=2)
            >>> bool((worse.mean() - posterior.mean()).max().round(3) == 2)
            True
        """
        self._view.check_subjects()
        self._view.check_whole("assuming()")
        found = Posterior(dropout.assume(self._view, delta, reference, strategy, events))
        found._refits = self._refits
        return found

    def extend(self, draws: int | None = None, *, progress: bool | None = None) -> "Posterior":
        """Run the same chains on.

        Args:
            draws: further draws in each chain. By default, until they converge.
            progress: as for `impute`.

        Returns:
            A new `Posterior`.

        Example:
            >>> posterior.extend(20).diagnostics().draws - posterior.diagnostics().draws
            20
        """
        if self._resume is None:
            raise InputError(CANNOT_EXTEND)
        return self._resume(None if draws is None else check_count("draws", draws), progress)

    def save(self, path: PathLike, *, subjects: bool = True) -> None:
        """Write one file, which `load` reads.

        Args:
            path: of the file.
            subjects: False leaves out the observations and ids, and keeps only what `predict` needs.

        Example:
            >>> posterior.save("model.bamifun", subjects=False)
        """
        self._view.check_whole("save()")
        self._view.check_unassumed("save()")
        if subjects and self._view.borrowed:
            raise InputError("This table borrows from others. Save them together, or this one with subjects=False.")
        storage.save(path, self._view if subjects else self._view.without_subjects())

    def to_xarray(self, level: float = 0.95) -> Any:
        """The means and limits with their labels.

        Args:
            level: the probability of the intervals.

        Returns:
            An xarray Dataset.

        Example:
            >>> list(posterior.to_xarray())
            ['observed', 'mean', 'lower', 'upper']
        """
        table, view = self._view.table(check_level(level), every_cell=True), self._view
        output = Output.labelled(view.data) if view.output.kind != "xarray" else view.output
        shape, names = self.shape, ("observed", "mean", "lower", "upper")
        arrays = {name: output.wrap(table[name].to_numpy().reshape(shape), self.subjects, view.data) for name in names}
        return require("xarray", "xarray").Dataset(arrays)

    def to_arviz(self) -> Any:
        """The kept draws, by chain, of the monitored cells and of the features' residual scales.

        That is the standard deviation about the mean curve and the effects. It is given where the data identify it: for
        features with 40 subjects or more, as many as there are features, and at most 5% of censored or heaped values.

        Returns:
            ArviZ's container of draws.

        Example:
            >>> posterior.to_arviz().posterior.sizes["chain"]
            2
        """
        self._view.check_subjects()
        arviz, (draws, known) = require("arviz", "arviz"), monitored_draws(self._view, self.diagnostics().chains)
        given = draws if int(arviz.__version__.split(".")[0]) < 1 else {"posterior": draws}
        return arviz.from_dict(given, coords={"feature": known}, dims={"residual_scale": ["feature"]})


def view_of(posterior: Posterior) -> View:
    """The one way in for the rest of the package."""
    if not isinstance(posterior, Posterior):
        advice = ". Choose one with .table(name)" if hasattr(posterior, "table") else ""
        raise InputError(f"This needs a posterior, as impute returns it, not a {type(posterior).__name__}{advice}.")
    return posterior._view


def refits_of(posterior: Posterior) -> dict[str, View]:
    return posterior._refits


def with_decisions(posterior: Posterior, decisions: tuple[rules.Decision, ...]) -> Posterior:
    view = view_of(posterior)
    return Posterior(replace(view, model=replace(view.model, decisions=decisions)), posterior._resume)
