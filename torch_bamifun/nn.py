"""A Dataset and a Module that put imputation into a PyTorch pipeline."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .data.covariates import by_subject
from .data.inputs import from_array, to_numpy
from .errors import InputError
from .models.blocks import Design
from .models.hierarchical import saved
from .models.hierarchical.fit import HierarchicalFit
from .models.hierarchical.newcomers import settle
from .models.hierarchical.reconstruct import Reconstruction
from .models.hierarchical.scene import build_grid
from .models.hierarchical.state import Shared, sizes_of
from .numerics import layouts, records
from .numerics.calls import public
from .numerics.random import Random
from .posterior.posterior import Posterior, view_of
from .posterior.summaries import add_noise
from .settings import check_count

__all__ = ["ImputationDataset", "Imputer"]
_BASIS = ("knots", "rotation", "frequency")


@public
class ImputationDataset(torch.utils.data.Dataset[tuple[Tensor, ...]]):
    """Yields (completed curves, mask[, label]); the mask is True where observed.

    The k-th reading of a subject gives its k-th imputation, whichever worker does the reading, so every epoch is fresh
    and a run can be repeated. Imputations are drawn on demand. `labels` are matched to subjects as covariates are.
    """

    def __init__(
        self, posterior: Posterior, labels: Any = None, *, seed: int = 0, dtype: torch.dtype = torch.float32
    ) -> None:
        self._view, self._seed, self._dtype = view_of(posterior), check_count("seed", seed, 0), dtype
        self._view.check_subjects()
        self._view.check_whole("A dataset")
        self._order = np.random.default_rng(seed).permutation(self._view.fit.count)
        self._readings = torch.zeros(len(posterior.subjects), dtype=torch.long, device="cpu").share_memory_()
        self._labels = None
        if labels is not None:
            table = by_subject(labels, posterior.subjects, "labels", self._view.data.reordered)
            whole = (
                not labels.is_floating_point()
                if torch.is_tensor(labels)
                else all(own.kind in "iub" for own in table.dtypes)
            )
            self._labels = (
                torch.tensor(to_numpy(table, "labels"), device="cpu").squeeze(1).to(torch.long if whole else dtype)
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._readings.share_memory_()  # a copy's workers must count its readings together too

    def set_epoch(self, epoch: int) -> None:
        """Make each subject's next reading its imputation for this epoch: to resume training, or to repeat one."""
        self._readings.fill_(check_count("epoch", epoch, 0))

    def __len__(self) -> int:
        return len(self._readings)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        subject = range(len(self))[index]
        epoch = int(self._readings[subject])
        self._readings[subject] += 1
        view, rows = self._view, np.array([subject])
        drawn = view.answers(rows).draws(self._order[[epoch % len(self._order)]], "value", (self._seed, epoch))
        drawn = drawn.masked_fill(torch.from_numpy(view.data.ended(rows))[:, None], torch.nan)
        mask = torch.from_numpy(~np.isnan(view.data.dense(rows)))
        item = drawn.to(self._dtype).reshape(view.shape[1:]), mask.reshape(view.shape[1:])
        return item if self._labels is None else (*item, self._labels[subject])


@public
class Imputer(torch.nn.Module):
    """Fills the NaNs of a batch (subject, [feature,] time) on the posterior's grid: a draw in training, else the mean.

    It is differentiable in the observed values, and has no trainable parameters. Like dropout, it draws from torch's
    global generator in training. The mean is over `draws` parameter draws. Covariates are integrated out.
    """

    def __init__(self, posterior: Posterior, draws: int = 32) -> None:
        super().__init__()
        fit, model = view_of(posterior).fit, view_of(posterior).model
        if not isinstance(fit, HierarchicalFit):
            raise InputError(f'method="{model.method}" cannot impute new subjects. Fit with method="hierarchical".')
        if model.changing_coding:
            raise InputError("A batch cannot hold covariates that change over time. Use predict, or fit without them.")
        self._shape, self._basis, self._core = posterior.shape[1:], model.basis, posterior.rank
        self._observation, self._terms = model.observation, fit.terms
        self._added, self._given = fit.design.terms, fit.design.given.grid
        shared = fit.select(fit.spread(min(check_count("draws", draws), fit.count))).shared
        tensors = saved.pack_shared(fit.terms, shared, "")
        tensors |= {"covariate_precision": fit.covariate_precision.clone(), "scales": fit.scales.clone()}
        arrays = model.observation.values.pack()[1] | {"time": fit.design.data.grid}
        arrays |= {name: getattr(model.basis, name) for name in _BASIS}
        tensors |= {name: torch.from_numpy(np.array(array)).to(fit.design.device) for name, array in arrays.items()}
        for name, tensor in tensors.items():
            self.register_buffer(name.replace(".", "__"), tensor)
        self.register_load_state_dict_post_hook(Imputer._reload)

    def _reload(self, _: object) -> None:
        header, arrays = self._observation.pack()
        arrays |= {name: self.get_buffer(name).double().cpu().numpy() for name in arrays if name != "fixed"}
        self._observation = self._observation.unpack(header, arrays, self._shape[0] if len(self._shape) > 1 else 1)

    def _reconstruct(self, batch: Tensor, shared: Shared, own: dict[str, Tensor], random: Random) -> Reconstruction:
        """`batch` is (subject, feature, time), NaN where missing."""
        host, observation = {name: own[name].double().cpu().numpy() for name in ("time", *_BASIS)}, self._observation
        data = observation.values.accept_results(from_array(batch, host.pop("time")))
        latent, lower, upper = observation.working(data)
        covariates = np.full((len(batch), len(own["covariate_precision"])), np.nan)
        covariates[:, 0] = 1
        design = Design(
            replace(data, values=latent),
            covariates,
            replace(self._basis, **host),  # type: ignore[arg-type]
            random.device,
            random.dtype,
            observation.noise,
            None if lower is None or upper is None else np.stack([lower, upper]),
            self._added,
            original=replace(data, time=self._given[data.column], grid=self._given),
        )
        subjects = np.arange(len(batch))
        block = design.block(subjects)
        if batch.requires_grad:  # the values came from a copy on the host; their slopes must come from the graph
            linked = observation.values.forward(batch.nan_to_num(0.5).to(random.dtype))
            visits = (linked - linked.detach())[design.tensor(data.subject), :, design.tensor(data.column)]
            visits = torch.nn.functional.pad(visits, (0, 0, 0, 1))[block.rows]  # (visit, subject, feature)
            block = block._replace(
                values=block.values + block.to_slots(visits.permute(2, 0, 1)[None]) * block.cells.mask
            )
        precision, scales = (own[name].to(random.dtype) for name in ("covariate_precision", "scales"))
        local = settle(
            self._terms,
            block,
            shared,
            sizes_of(shared, torch.empty(self._core)),
            precision,
            scales,
            observation.noise,
            random,
        )
        drawing = self.training or not observation.values.is_linear
        return Reconstruction(
            self._terms, block, build_grid(design, subjects), shared, local, precision, random if drawing else None
        )

    def _fill(self, cells: Reconstruction, random: Random) -> Tensor:
        """(draw, subject, feature, time)."""
        values, parameter = self._observation.values, cells.shared.noise
        if self.training or not values.is_cellwise:
            drawn = add_noise(
                cells.draw("value", random), cells.noise_variance(), self._observation.noise, parameter, random
            )
            drawn = values.back(drawn.permute(3, 2, 0, 1).double())
            return drawn if values.is_cellwise else values.complete(drawn, "value")
        return values.expect(*cells.moments("value", torch.ones_like(parameter)).permute(0, 4, 3, 1, 2).double())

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
        if bool(batch.isinf().any()):
            raise InputError("The batch has a value that is infinite. Use NaN for a gap.")
        dtype = torch.promote_types(own["scales"].dtype, torch.float32)
        seed = int(torch.randint(2**31, (), device="cpu")) if self.training else 0
        shared = layouts.unpack(saved.shared_layout(self._terms), own, "shared.", {})
        first = seed % len(shared.noise)
        chosen = slice(first, first + 1) if self.training else slice(None)
        shared = records.apply(lambda tensor: tensor[chosen].to(dtype), shared)
        with torch.autocast(batch.device.type, enabled=False):
            random = Random([seed], batch.device, dtype)
            filled = self._fill(
                self._reconstruct(batch.reshape(len(batch), -1, batch.shape[-1]), shared, own, random), random
            )
        return torch.where(missing, filled.mean(0).reshape(batch.shape).to(batch.dtype), batch)
