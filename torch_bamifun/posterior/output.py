"""Results in the form in which the data came."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.inputs import is_xarray, xarray_dims
from ..data.observations import Observations
from ..errors import require


@dataclass(frozen=True)
class Output:
    kind: str = "numpy"
    dtype: torch.dtype = torch.float64
    device: torch.device = torch.device("cpu")  # noqa: RUF009
    dims: tuple[str, ...] = ()  # of a DataArray, as subject, [feature,] time
    order: tuple[str, ...] = ()  # and as the user had them

    @classmethod
    def like(cls, data: Any) -> "Output":
        if isinstance(data, torch.Tensor):
            return cls("torch", data.dtype if data.is_floating_point() else torch.float32, data.device)
        return cls("xarray", dims=tuple(xarray_dims(data)), order=tuple(data.dims)) if is_xarray(data) else cls()

    @classmethod
    def labelled(cls, data: Observations) -> "Output":
        dims = tuple(_axes(data.subjects, data))
        return cls("xarray", dims=dims, order=dims)

    def describe(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "dtype": str(self.dtype).removeprefix("torch."),
            "dims": self.dims,
            "order": self.order,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any], device: torch.device) -> "Output":
        return cls(saved["kind"], getattr(torch, saved["dtype"]), device, tuple(saved["dims"]), tuple(saved["order"]))

    def wrap(self, array: np.ndarray, subjects: pd.Index, data: Observations) -> Any:
        if self.kind == "torch":
            return torch.from_numpy(array).to(self.dtype).to(self.device)
        if self.kind == "numpy":
            return array
        labels = (index if getattr(index, "tz", None) else index.to_numpy() for index in _axes(subjects, data).values())
        leading = ("imputation",) * (array.ndim - len(self.dims))
        coordinates = dict(zip(self.dims, labels, strict=True))
        return (
            require("xarray", "xarray")
            .DataArray(array, coordinates, leading + self.dims)
            .transpose(*leading, *self.order)
        )


def _axes(subjects: pd.Index, data: Observations) -> dict[str, pd.Index]:
    features = {} if data.features is None else {"feature": data.features}
    features = dict(zip(data.modes.names, data.modes.levels, strict=True)) if data.modes else features
    return {"subject": subjects, **features, "time": data.time_labels()}


def long_table(subjects: pd.Index, data: Observations, **columns: np.ndarray) -> pd.DataFrame:
    axes = _axes(subjects, data)
    places = np.indices([len(labels) for labels in axes.values()], dtype=np.int32).reshape(len(axes), -1)
    labels = {name: index.take(place) for (name, index), place in zip(axes.items(), places, strict=True)}
    return pd.DataFrame({**labels, **{name: values.ravel() for name, values in columns.items()}})
