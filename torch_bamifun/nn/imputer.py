"""A Module that fills the gaps in a batch of new subjects."""

import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, listing
from ..migrations import files
from ..numerics import trees
from ..numerics.calls import public
from ..numerics.team import Team
from ..posterior import archive, storage
from ..posterior.posterior import Posterior, view_of
from ..posterior.view import View
from ..settings import check_count
from .covariates import Coded, coded
from .filling import Filling, latent_share

STATE, KIND = "_extra_state", "module"  # torch's name for a module's own state, and ours for its archive
OPTIONS = ("causal", "time_first", "std", "sample")


def _bare(posterior: Posterior, draws: int) -> View:
    view = view_of(posterior)
    if not view.fit.predicts:
        raise InputError(f'method="{view.model.method}" cannot impute new subjects. Fit with method="hierarchical".')
    view = replace(view, chosen=None).without_subjects()
    chosen = view.fit.select(view.fit.spread(min(draws, view.fit.count)))
    diagnostics = view.model.diagnostics and replace(view.model.diagnostics, chains=1)
    model = replace(view.model, diagnostics=diagnostics, doubts=(), decisions=())
    return storage.assemble(*storage.parts(replace(view, model=model, fit=replace(view.fit, draws=chosen))), "cpu")


def _parse(state: Tensor) -> tuple[View, dict[str, bool]]:
    name = "The Imputer's state"
    if not isinstance(state, Tensor) or state.dtype != torch.uint8:
        raise InputError(f"{name} must stay bytes. Convert only the floating-point tensors of a state dict.")
    header, arrays = archive.parse(io.BytesIO(state.cpu().numpy().tobytes()), state.numel(), name, KIND)
    with archive.naming_damage(name):
        return storage.assemble(*files.posterior(header, arrays), "cpu"), {
            name: bool(header["options"][name]) for name in OPTIONS
        }


class Imputer(torch.nn.Module):
    """Fills the NaNs of a batch (subject, [feature,] time) on the posterior's grid: a draw in training, else the mean.

    It is differentiable in the observed values, and has no trainable parameters. Like dropout, it draws from torch's
    global generator in training. In evaluation a subject's result depends on that subject alone.

    Args:
        posterior: of the training subjects.
        draws: of the model's parameters that it holds. It holds no subject's data.
        causal: each cell depends on that time and earlier ones only.
        time_first: batches are (subject, time, feature), as `torch.nn.GRU` with `batch_first` takes them.
        std: append each cell's posterior standard deviation, zero where observed, as further features.
        sample: False gives the mean in training too.

    Example:
        >>> bool(bf.nn.Imputer(posterior).eval()(torch.tensor(study.data[:4])).isfinite().all())
        True
    """

    _anchor: Tensor

    @public
    def __init__(
        self,
        posterior: Posterior,
        draws: int = 32,
        *,
        causal: bool = False,
        time_first: bool = False,
        std: bool = False,
        sample: bool = True,
    ) -> None:
        super().__init__()
        self.causal, self.time_first, self.std, self.sample = causal, time_first, std, sample
        self._hold(_bare(posterior, check_count("draws", draws)))
        design = view_of(posterior).fit.design
        self.register_buffer("_anchor", torch.empty(0, dtype=design.dtype, device=design.device), persistent=False)

    def _hold(self, view: View) -> None:
        self._view, self._placed, self._share = view, view, latent_share(view)

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Any], prefix: str = "") -> "Imputer":
        """The module as it was saved, with no posterior. In a network's state dict, `prefix` is its name and a dot."""
        if prefix + STATE not in state_dict:
            known = [name.removesuffix(STATE) for name in state_dict if name.endswith(STATE)]
            raise InputError(
                f"The state dict has no Imputer under the prefix {prefix!r}. "
                + (f"Try {listing(known)}." if known else "One from before version 0.3 needs load_state_dict.")
            )
        view, options = _parse(state_dict[prefix + STATE])
        return cls(Posterior(view), view.fit.count, **options)

    def get_extra_state(self) -> Tensor:
        """The whole model, as the bytes of an archive, which `torch.load(weights_only=True)` accepts."""
        header, arrays = storage.parts(self._view)
        options = {name: getattr(self, name) for name in OPTIONS}
        archive.dump(buffer := io.BytesIO(), KIND, header | {"options": options}, arrays)
        return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """The options that this module was made with stay, as a dropout's rate does."""
        view = _parse(state)[0]
        if view.shape != self._view.shape:
            raise InputError(
                f"The state is of a model of {view.shape[1:]} cells, and this one has {self._view.shape[1:]}. "
                "Use Imputer.from_state_dict."
            )
        self._hold(view)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if f"{prefix}shared__loadings" in state_dict:
            names = [name for name in state_dict if name.startswith(prefix)]
            old = {name.removeprefix(prefix): state_dict.pop(name).cpu().numpy() for name in names}
            header, arrays = storage.parts(self._view)
            with archive.naming_damage("The Imputer's state"):
                arrays = files.state_dict(old, self._view.fit.design.data.grid, header, arrays)
                self._hold(storage.assemble(header, arrays, "cpu"))
            state_dict[prefix + STATE] = self.get_extra_state()
        super()._load_from_state_dict(state_dict, prefix, *others)

    def extra_repr(self) -> str:
        return ", ".join([f"cells={self._view.shape[1:]}", *(f"{name}={getattr(self, name)}" for name in OPTIONS)])

    def _on_device(self) -> View:
        """The model follows `.to()`, but never below single precision."""
        device, dtype = self._anchor.device, torch.promote_types(self._anchor.dtype, torch.float32)
        if (self._placed.fit.design.device, self._placed.fit.design.dtype) != (device, dtype):
            fit: Any = self._view.fit
            with torch.inference_mode(False):
                draws, constants = trees.moved((fit.draws, fit.constants), device, dtype)
            fit = replace(fit, design=replace(fit.design, device=device, dtype=dtype), draws=draws, constants=constants)
            self._placed = replace(self._view, fit=fit)
        return self._placed

    def _by_feature(self, batch: Tensor) -> Tensor:
        """(subject, feature, time)."""
        data, shape = self._view.data, tuple(batch.shape)
        if batch.ndim == 2:
            batch = batch[:, None]
        elif batch.ndim == 3 and self.time_first:
            batch = batch.mT
        fits = batch.ndim == 3 and batch.shape[1] == data.feature_count and batch.shape[2] <= len(data.grid)
        if not (fits and batch.is_floating_point()):
            axes = [f"{data.feature_count} features"] if data.features is not None else []
            axes.insert(0 if self.time_first else len(axes), f"up to {len(data.grid)} times")
            raise InputError(
                f"The batch is {shape} of {batch.dtype}; it must be floats of (subject, {', '.join(axes)}). "
                "time_first= sets the order of the last two."
            )
        if batch.device != self._anchor.device:
            raise InputError(
                f"The batch is on {batch.device} and the module on {self._anchor.device}. Move one with .to()."
            )
        return batch

    @staticmethod
    def _padding(lengths: Any, batch: Tensor) -> Tensor:
        lengths = torch.as_tensor(lengths).to(batch.device)
        if lengths.shape != batch.shape[:1] or bool(((lengths < 0) | (lengths > batch.shape[2])).any()):
            raise InputError(f"lengths needs a number from 0 to {batch.shape[2]} for each of {len(batch)} subjects.")
        return torch.arange(batch.shape[2], device=batch.device) >= lengths[:, None, None]

    def _fill(self, batch: Tensor, covariates: Coded) -> list[Tensor]:
        """The values, and if wanted their standard deviations."""
        view, counts, times = self._on_device(), batch, batch.shape[2]
        batch = view.model.observation.values.as_results(counts)
        missing = batch.isnan()
        if not bool(missing.any()):
            return [batch, torch.zeros_like(batch)] if self.std else [batch]
        whole = torch.nn.functional.pad(counts, (0, len(view.data.grid) - times), value=torch.nan)
        with Team().working(view.fit.design.device, view.fit.design.dtype):
            filling = Filling(view, self._share, whole, covariates, self.causal)
            missing = missing | filling.errors()[..., :times].to(missing.device)
            draws = self.training and self.sample
            filled = filling.draw(int(torch.randint(2**31, (), device="cpu"))) if draws else filling.mean()
            found = [torch.where(missing, filled[..., :times].to(batch.dtype), batch)]
            return [*found, filling.deviation()[..., :times].to(batch.dtype) * missing] if self.std else found

    @torch.compiler.disable  # it lays the batch out on the host, so a compiled network breaks its graph here
    @public
    def forward(self, batch: Tensor, lengths: Any = None, covariates: Any = None) -> Tensor:
        """A batch that is shorter than the grid holds its first times.

        Args:
            lengths: each subject's number of times. Whatever follows them is ignored, and comes back as zeros.
            covariates: a table or a dict by name, or numbers in the order of the fit, with a row for each subject.
                Those that are not given are integrated out. One that changes is (subject, time), in the dict.
        """
        own = self._by_feature(batch)
        padding = None if lengths is None else self._padding(lengths, own)
        own = own if padding is None else own.masked_fill(padding, torch.nan)
        if bool(own.isinf().any()):
            raise InputError("The batch has a value that is infinite. Use NaN for a gap.")
        found = torch.cat(self._fill(own, coded(self._view, covariates, len(own), self.causal)), 1)
        found = found if padding is None else found.masked_fill(padding, 0)
        if batch.ndim == 2 and not self.std:
            return found[:, 0]
        return found.mT if self.time_first else found
