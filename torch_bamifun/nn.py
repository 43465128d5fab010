"""A Dataset and a Module that put imputation into a PyTorch pipeline."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .data import transforms
from .data.covariates import by_subject
from .data.inputs import from_array, to_numpy
from .errors import InputError
from .models.blocks import Design
from .models.hierarchical.prediction.newcomers import settle
from .models.hierarchical.prediction.reconstruct import Reconstruction, build_grid
from .models.hierarchical.state import Shared
from .numerics import records
from .numerics.random import Random
from .posterior.fit import HierarchicalFit
from .posterior.posterior import Posterior
from .posterior.summaries import add_noise
from .settings import check_count

__all__ = ["ImputationDataset", "Imputer"]
_BASIS = ("knots", "rotation", "frequency")


class ImputationDataset(torch.utils.data.Dataset[tuple[Tensor, ...]]):
    """Yields (completed curves, mask[, label]); the mask is True where observed.

    The k-th reading of a subject gives its k-th imputation, whichever worker does the reading, so every epoch is fresh
    and a run can be repeated. Imputations are drawn on demand. `labels` are matched to subjects as covariates are.
    """

    def __init__(
        self, posterior: Posterior, labels: Any = None, *, seed: int = 0, dtype: torch.dtype = torch.float32
    ) -> None:
        posterior._check_subjects()
        posterior._check_whole("A dataset")
        self._posterior, self._seed, self._dtype = posterior, check_count("seed", seed, 0), dtype
        self._order = np.random.default_rng(seed).permutation(posterior._fit.count)
        self._readings = torch.zeros(len(posterior.subjects), dtype=torch.long).share_memory_()
        self._labels = None
        if labels is not None:
            table = by_subject(labels, posterior.subjects, "labels")
            whole = (
                not labels.is_floating_point()
                if torch.is_tensor(labels)
                else all(own.kind in "iub" for own in table.dtypes)
            )
            self._labels = torch.tensor(to_numpy(table, "labels")).squeeze(1).to(torch.long if whole else dtype)

    def set_epoch(self, epoch: int) -> None:
        """Make each subject's next reading its imputation for this epoch: to resume training, or to repeat one."""
        self._readings.fill_(check_count("epoch", epoch, 0))

    def __len__(self) -> int:
        return len(self._readings)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        subject = range(len(self))[index]
        epoch = int(self._readings[subject])
        self._readings[subject] += 1
        posterior, rows = self._posterior, np.array([subject])
        drawn = posterior._draw(rows, self._order[[epoch % len(self._order)]], "value", (self._seed, epoch))
        mask = torch.from_numpy(~np.isnan(posterior._data.dense(rows)))
        item = drawn.to(self._dtype).reshape(posterior.shape[1:]), mask.reshape(posterior.shape[1:])
        return item if self._labels is None else (*item, self._labels[subject])


class Imputer(torch.nn.Module):
    """Fills the NaNs of a batch (subject, [feature,] time) on the posterior's grid: a draw in training, else the mean.

    It is differentiable in the observed values, and has no trainable parameters. Like dropout, it draws from torch's
    global generator in training. The mean is over `draws` parameter draws. Covariates are integrated out.
    """

    def __init__(self, posterior: Posterior, draws: int = 32) -> None:
        super().__init__()
        fit, model = posterior._fit, posterior._model
        if not isinstance(fit, HierarchicalFit):
            raise InputError(f'method="{model.method}" cannot impute new subjects. Fit with method="hierarchical".')
        self._shape, self._transform, self._basis = posterior.shape[1:], model.scaling.transform, model.basis
        self._core, self._student = posterior.rank, fit.student
        shared = fit.select(fit.spread(min(check_count("draws", draws), fit.count))).shared
        tensors = dict(records.named_tensors(shared, "shared."))
        tensors |= {"covariate_precision": fit.covariate_precision.clone(), "scales": fit.scales.clone()}
        arrays = {"centre": model.scaling.centre, "scale": model.scaling.scale, "time": fit.design.data.grid}
        arrays |= {name: getattr(model.basis, name) for name in _BASIS}
        tensors |= {name: torch.tensor(np.array(array)).to(fit.design.device) for name, array in arrays.items()}
        for name, tensor in tensors.items():
            self.register_buffer(name.replace(".", "__"), tensor)

    def _reconstruct(self, standard: Tensor, shared: Shared, own: dict[str, Tensor], random: Random) -> Reconstruction:
        """`standard` is (subject, feature, time), NaN where missing."""
        host = {name: own[name].double().cpu().numpy() for name in ("time", *_BASIS)}
        data = from_array(standard, host.pop("time"))
        covariates = np.full((len(standard), len(own["covariate_precision"])), np.nan)
        covariates[:, 0] = 1
        design = Design(data, covariates, replace(self._basis, **host), random.device, random.dtype)  # type: ignore[arg-type]
        subjects = np.arange(len(standard))
        block = design.block(subjects)
        # The layout came from a copy on the host; the values must come from the graph.
        visits = standard.nan_to_num()[design.tensor(data.subject), :, design.tensor(data.column)].to(random.dtype)
        visits = torch.nn.functional.pad(visits, (0, 0, 0, 1))[block.rows].permute(2, 0, 1)[None]
        block = block._replace(values=block.to_slots(visits) * block.cells.mask)
        precision, scales = (own[name].to(random.dtype) for name in ("covariate_precision", "scales"))
        local = settle(block, shared, self._core, precision, scales, self._student, random)
        drawing = self.training or transforms.is_curved(self._transform)
        return Reconstruction(
            block, build_grid(design, subjects), shared, local, precision, random if drawing else None
        )

    def forward(self, batch: Tensor) -> Tensor:
        own = {name.replace("__", "."): tensor for name, tensor in self.named_buffers()}
        if batch.shape[1:] != self._shape or not batch.is_floating_point():
            raise InputError(
                f"The batch is {tuple(batch.shape)} of {batch.dtype}; it must be floats of (batch, *{self._shape})."
            )
        if batch.device != own["time"].device:
            raise InputError(
                f"The batch is on {batch.device} and the module on {own['time'].device}. Move one with .to()."
            )
        missing = batch.isnan()
        if not bool(missing.any()):
            return batch
        centre, scale = own["centre"][:, None], own["scale"][:, None]
        values = transforms.forward(batch.masked_fill(missing, 0.5), self._transform).reshape(
            len(batch), len(centre), -1
        )
        if not bool(values.isfinite().all()):
            raise InputError(
                "The batch has a value that is infinite, or outside the transform's range. Use NaN for a gap."
            )
        standard = ((values - centre) / scale).masked_fill(missing.reshape(values.shape), torch.nan)
        dtype = torch.promote_types(own["scales"].dtype, torch.float32)
        seed = int(torch.randint(2**31, ())) if self.training else 0
        first = seed % len(own["shared.noise_df"])
        chosen = slice(first, first + 1) if self.training else slice(None)
        shared = records.apply(lambda tensor: tensor[chosen].to(dtype), records.rebuild(Shared, own, "shared."))
        with torch.autocast(batch.device.type, enabled=False):
            random = Random([seed], batch.device, dtype)
            cells = self._reconstruct(standard, shared, own, random)
            if self.training:
                drawn = add_noise(
                    cells.draw("value", random),
                    cells.noise_variance(),
                    shared.noise_df if self._student else None,
                    random,
                )
                filled = transforms.inverse(drawn.permute(3, 2, 0, 1) * scale + centre, self._transform)
            else:
                mean, variance = cells.moments("value", torch.ones_like(shared.noise_df)).permute(0, 4, 3, 1, 2)
                filled = mean * scale + centre
                if transforms.is_curved(self._transform):
                    filled = transforms.inverse_mean(filled, variance * scale.square(), self._transform)
        return torch.where(missing, filled.mean(0).reshape(batch.shape).to(batch.dtype), batch)
