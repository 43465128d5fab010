"""The result of `impute`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data import transforms
from ..data.covariates import by_subject
from ..data.inputs import to_grid
from ..data.observations import Observations
from ..errors import InputError, NumericalError, require
from ..numerics.devices import check_memory, resolve_device
from ..numerics.team import Team
from ..settings import check_choice, check_count, check_level
from . import predict, storage
from .components import Components, find_components
from .diagnostics import Diagnostics
from .fit import Fit, HierarchicalFit
from .model import Model
from .output import Output, long_table
from .summaries import Summariser, subject_blocks

STREAM = "Go through posterior.blocks(), which yields the same answers a block of subjects at a time."


class Posterior:
    """Draws from a fitted model, and the answers that follow from them. Made by `impute`, `predict` and `load`.

    Results have the data's shape, (subject, [feature,] time). The same question always gets the same answer.
    """

    def __init__(
        self,
        model: Model,
        data: Observations,
        covariates: np.ndarray,
        fit: Fit,
        output: Output,
        *,
        resume: "Callable[[int | None, bool | None], Posterior] | None" = None,
        groups: list[np.ndarray] | None = None,
    ) -> None:
        self._model, self._data, self._covariates, self._fit, self._output = model, data, covariates, fit, output
        self._resume, self._is_block = resume, groups is not None
        self._groups = groups or (subject_blocks(fit) if len(data.subjects) else [])
        self._rows = np.concatenate([np.arange(0), *self._groups])

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_resume": None}  # the live sampler stays in the process that ran it

    @property
    def subjects(self) -> pd.Index:
        return self._data.subjects[self._rows]

    @property
    def features(self) -> pd.Index | None:
        """None for a matrix."""
        return self._data.features

    @property
    def time(self) -> np.ndarray:
        return self._data.time_labels().to_numpy(copy=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self._rows), *self._data.shape[1:])

    @property
    def rank(self) -> int:
        return self._fit.sizes()["rank"]

    @property
    def cross_validation(self) -> pd.DataFrame | None:
        """The held-out error of each setting that the published method or BAMITA tried."""
        scores = self._model.cross_validation
        return pd.DataFrame(scores, columns=["rank", "smoothing_variance", "error"]) if scores else None

    def __repr__(self) -> str:
        names = ("subjects", "times") if self.features is None else ("subjects", "features", "times")
        shape = " x ".join(f"{size} {name}" for size, name in zip(self.shape, names, strict=True))
        sizes = ", ".join(f"{name} {size}" for name, size in self._fit.sizes().items() if size)
        model, checks = self._model, self.diagnostics()
        extras = [f"transform {model.scaling.transform}"] * bool(model.scaling.transform)
        extras += ["Student noise"] * (model.noise == "student") + [f"covariate {n}" for n in model.coding.levels]
        return (
            f"Posterior({', '.join([model.method, *extras])}: {shape}; {sizes}; "
            f"{checks.chains} chains x {checks.draws} draws, {checks})"
        )

    def diagnostics(self) -> Diagnostics:
        assert self._model.diagnostics is not None
        return self._model.diagnostics

    def _check_subjects(self) -> None:
        if not self._groups:
            raise InputError("This model was saved without its subjects. Use predict(new_data) with it.")

    def _summariser(self, subjects: np.ndarray) -> Summariser:
        return Summariser(self._fit, (self._model.seed,), subjects)

    def _collect(self, what: str, copies: int, compute: Callable[[np.ndarray], Tensor], spare: int = 2) -> np.ndarray:
        """Fill (copies, subject, feature, time) block by block."""
        self._check_subjects()
        check_memory(what, copies * float(np.prod(self.shape, dtype=float)), 8 * spare, STREAM)
        result = np.empty((copies, len(self._rows), self._data.feature_count, len(self._data.grid)))

        def fill(subjects: np.ndarray) -> None:
            start = subjects[0] - self._rows[0]
            values = compute(subjects)
            if not bool(values.isfinite().all()):
                raise NumericalError(f"{what} is not finite. Refit with dtype=torch.float64, or use a transform.")
            result[:, start : start + len(subjects)] = values.numpy()

        with torch.inference_mode(), (team := Team()).working(self._fit.design.device, self._fit.design.dtype):
            team.map(fill, self._groups)
        return result

    def _unscale(self, standard: Tensor) -> Tensor:
        scaling = self._model.scaling
        return standard.cpu().double() * torch.tensor(scaling.scale)[:, None] + torch.tensor(scaling.centre)[:, None]

    def _finish(self, standard: Tensor, subjects: np.ndarray, of: str) -> Tensor:
        return self._as_given(transforms.inverse(self._unscale(standard), self._model.scaling.transform), subjects, of)

    def _as_given(self, values: Tensor, subjects: np.ndarray, of: str) -> Tensor:
        if of == "curve":
            return values
        observed = torch.tensor(self._data.dense(subjects))
        return torch.where(observed.isnan(), values, observed)

    def _wrap(self, array: np.ndarray) -> Any:
        return self._output.wrap(array[..., 0, :] if self.features is None else array, self.subjects, self._data)

    def _mean(self, of: str) -> np.ndarray:
        def compute(subjects: np.ndarray) -> Tensor:
            summariser, scaling = self._summariser(subjects), self._model.scaling
            mean = self._unscale(summariser.mean(of))
            if transforms.is_curved(scaling.transform):
                variance = summariser.variance(of).cpu().double() * torch.tensor(scaling.scale)[:, None] ** 2
                mean = transforms.inverse_mean(mean, variance, scaling.transform)
            return self._as_given(mean, subjects, of)

        return self._collect("mean()", 1, compute)[0]

    def mean(self, of: str = "value") -> Any:
        """The completed data: observed cells as given, the others their posterior mean.

        With of="curve", the noise-free curve at every cell.
        """
        check_choice("of", of, ("value", "curve"))
        return self._wrap(self._mean(of))

    def _interval(self, level: float, of: str, simultaneous: bool = False) -> np.ndarray:
        def compute(subjects: np.ndarray) -> Tensor:
            summariser = self._summariser(subjects)
            if simultaneous:
                missing = np.isnan(self._data.dense(subjects)) | (of == "curve")
                ends = summariser.band(level, of, self._fit.design.tensor(missing))
            else:
                ends = summariser.quantiles([(1 - level) / 2, (1 + level) / 2], of)
            return self._finish(torch.stack(ends), subjects, of)

        return self._collect("interval()", 2, compute)

    def interval(self, level: float = 0.95, of: str = "value", *, simultaneous: bool = False) -> tuple[Any, Any]:
        """(lower, upper) for each missing value, noise included; at an observed cell both are the value.

        With of="curve", for the noise-free curve. A simultaneous band holds a whole curve with that probability.
        """
        check_choice("of", of, ("value", "curve"))
        lower, upper = self._interval(check_level(level), of, simultaneous)
        return self._wrap(lower), self._wrap(upper)

    def _draw(self, subjects: np.ndarray, index: np.ndarray, of: str, stream: Sequence[int] = (0,)) -> Tensor:
        drawn = self._finish(self._summariser(subjects).draws(index, of, stream), subjects, of)
        if self._model.clr is None:
            return drawn
        # Log-ratios of one sample sum to zero. Observed samples already do, and must stay as given.
        return self._as_given(drawn - drawn.mean(2, keepdim=True), subjects, of)

    def _imputations(self, count: int, of: str = "value") -> np.ndarray:
        index = self._fit.spread(check_count("The number of imputations", count))
        return self._collect(f"imputations({count})", count, lambda subjects: self._draw(subjects, index, of))

    def imputations(self, count: int = 20, of: str = "value") -> Any:
        """(count, *shape): each a joint draw of all missing values. With of="curve", of the noise-free curves."""
        check_choice("of", of, ("value", "curve"))
        return self._wrap(self._imputations(count, of))

    def compositions(self, count: int = 20) -> Any:
        """After transform="clr": the imputations as shares, which are positive and sum to one over the features."""
        if self._model.clr is None:
            raise InputError('compositions() needs a model that was fitted with transform="clr".')
        return self._wrap(torch.from_numpy(self._imputations(count)).softmax(2).numpy())

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each cell: subject, [feature,] time, observed (True or False), mean, lower, upper."""
        check_memory("to_frame()", float(np.prod(self.shape, dtype=float)), 100, STREAM)
        lower, upper = self._interval(check_level(level), "value")
        observed = ~np.isnan(self._data.dense(self._rows))
        return long_table(
            self.subjects, self._data, observed=observed, mean=self._mean("value"), lower=lower, upper=upper
        )

    def blocks(self) -> Iterator["Posterior"]:
        """Posteriors for consecutive blocks of subjects. Their answers, joined, are exactly this one's."""
        self._check_subjects()
        for start in range(0, len(self._groups), 8):
            groups = self._groups[start : start + 8]
            yield Posterior(self._model, self._data, self._covariates, self._fit, self._output, groups=groups)

    def _part(self, subjects: np.ndarray, grid: np.ndarray | None = None) -> "Posterior":
        """Consecutive subjects as NumPy, on another grid if the method can answer off its own."""
        data, fit = self._data, self._fit
        if grid is not None and isinstance(fit, HierarchicalFit):
            data = data.on_grid(grid)
            standard = replace(fit.design.data, grid=self._model.scaling.time(grid), column=data.column)
            fit = replace(fit, design=replace(fit.design, data=standard))
        return Posterior(self._model, data, self._covariates, fit, Output(), groups=[subjects])

    def _check_whole(self, what: str) -> None:
        if self._is_block:
            raise InputError(f"{what} needs the whole posterior, not one of its blocks.")

    def components(self, count: int = 4, level: float = 0.95) -> Components:
        """The leading components of the curves (on the transformed scale), with pointwise bands."""
        self._check_subjects()
        self._check_whole("components()")
        model, arguments = self._model, (check_count("count", count, most=40), check_level(level))
        with Team().working(self._fit.design.device, self._fit.design.dtype):
            found = find_components(self._fit, (model.seed,), model.scaling.scale, self._data.grid, *arguments)
        return replace(found, time=self._data.on_grid(found.time).time_labels().to_numpy())

    def predict(self, new_data: Any = None, time: Any = None, *, covariates: Any = None) -> "Posterior":
        """A posterior for new subjects, or with no data for the fitted subjects at the times `time`. No refit.

        A covariate that is not given, such as the outcome, is integrated out.
        """
        model, fit, device = self._model, self._fit, self._fit.design.device
        if new_data is None:
            if time is None or covariates is not None:
                raise InputError("predict needs new data, or time= alone for the fitted subjects at new times.")
            self._check_subjects()
            self._check_whole("predict(time=...)")
            if not isinstance(fit, HierarchicalFit):
                raise InputError(
                    f'method="{model.method}" answers on its fitted grid only. Put the times in that grid.'
                )
            grid, clock = to_grid(time)
            data = replace(self._data.on_grid(grid), clock=clock)
            predict.check_times(data, model, self._data.clock)
            design = model.design(data, self._covariates, device, fit.design.dtype)
            return Posterior(model, data, self._covariates, replace(fit, design=design), self._output)
        if not isinstance(fit, HierarchicalFit):
            raise InputError(
                f'method="{model.method}" has no population of scores from which to predict a new subject. '
                'Use method="hierarchical", or refit with the new subjects.'
            )
        data = predict.observe_new(new_data, time, self._data, model)
        table = pd.DataFrame(index=range(len(data.subjects)))
        coded = model.coding.encode(
            table if covariates is None else by_subject(covariates, data.subjects, "covariates")
        )
        with torch.no_grad(), (team := Team()).working(device, fit.design.dtype):
            fit = predict.fit_newcomers(fit, model.design(data, coded, device, fit.design.dtype), (model.seed,), team)
        return Posterior(model, data, coded, fit, Output.like(new_data))

    def extend(self, draws: int | None = None, *, progress: bool | None = None) -> "Posterior":
        """A posterior from the same chains run on: by `draws` sweeps, or until they converge."""
        if self._resume is None:
            raise InputError(
                "Only a posterior that impute returned in this process can be extended. To go on later, fit with "
                "execution=Execution(checkpoint=FILE), and call impute again with more draws."
            )
        return self._resume(None if draws is None else check_count("draws", draws), progress)

    def save(self, path: storage.PathLike, *, subjects: bool = True) -> None:
        """Write one file, which holds the observations. With subjects=False it holds only what `predict` needs."""
        self._check_whole("save()")
        model, parts = self._model, (self._data, self._covariates, self._fit)
        if not subjects:
            model, parts = replace(model, notes=()), storage.without_subjects(*parts)  # notes can name samples
        storage.save(path, model, *parts, self._output.describe())

    def to_xarray(self, level: float = 0.95) -> Any:
        """A Dataset of observed, mean, lower and upper."""
        table = self.to_frame(level)
        output = Output.labelled(self._data) if self._output.kind != "xarray" else self._output
        shape, names = self.shape, ("observed", "mean", "lower", "upper")
        arrays = {name: output.wrap(table[name].to_numpy().reshape(shape), self.subjects, self._data) for name in names}
        return require("xarray", "xarray").Dataset(arrays)

    def to_arviz(self) -> Any:
        """The kept draws, by chain, of the monitored cells and of each feature's residual scale."""
        from .monitor import Monitor

        self._check_subjects()
        arviz, fit, chains = require("arviz", "arviz"), self._fit, self.diagnostics().chains
        monitor, batches = Monitor(fit, (self._model.seed,)), np.array_split(np.arange(fit.count), -(-fit.count // 50))
        cells = torch.cat([monitor(fit.select(index), int(index[0])) for index in batches])
        scale = fit.residual_variance().sqrt().cpu() * torch.tensor(self._model.scaling.scale)
        chains = chains if fit.count % chains == 0 else 1
        draws = {
            name: value.cpu().unflatten(0, (-1, chains)).transpose(0, 1).numpy()
            for name, value in (("standardised_cell", cells), ("residual_scale", scale))
        }
        return (
            arviz.from_dict(draws)
            if int(arviz.__version__.split(".")[0]) < 1
            else arviz.from_dict({"posterior": draws})
        )


def load(path: storage.PathLike, device: str | torch.device = "auto") -> Posterior:
    """Read a file written by `Posterior.save`."""
    chosen = resolve_device(device)
    *parts, output = storage.load(path, chosen)
    return Posterior(*parts, Output.restore(output, chosen))  # type: ignore[call-arg, arg-type]
