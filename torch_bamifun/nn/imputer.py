"""A Module that fills the gaps in a batch of new subjects."""

import io
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, listing
from ..migrations import files
from ..models.hierarchical.filtering import Memory
from ..numerics import trees
from ..numerics.calls import public
from ..numerics.team import Team
from ..posterior import archive, storage
from ..posterior.posterior import Posterior, view_of
from ..posterior.view import View
from ..settings import check_count
from . import compiling
from .covariates import Coded, coded, coded_now
from .filling import Filling, Past, latent_share
from .screening import explain, screen
from .stream import Stream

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
    """Fills the NaNs of a batch (subject, [features,] time) on the posterior's grid: a draw in training, else the mean.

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
        self._cells, self._key = view.shape[1:], id(self)
        compiling.MODULES[self._key] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._hold(self._view)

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
        modes, count, shape = self._cells[:-1], self._cells[-1], tuple(batch.shape)
        if batch.ndim > 2 and self.time_first:
            batch = batch.movedim(1, -1)
        fits = batch.ndim > 1 and batch.shape[1:-1] in ([modes] if math.prod(modes) > 1 else [(), (1,)])
        if not (fits and batch.shape[-1] <= count and batch.is_floating_point()):
            axes = [f"{size} features" for size in modes]
            axes.insert(0 if self.time_first else len(axes), f"up to {count} times")
            raise InputError(
                f"The batch is {shape} of {batch.dtype}; it must be floats of (subject, {', '.join(axes)}). "
                "time_first= sets where the times are."
            )
        if batch.device != self._anchor.device:
            raise InputError(
                f"The batch is on {batch.device} and the module on {self._anchor.device}. Move one with .to()."
            )
        return batch.reshape(len(batch), math.prod(modes), batch.shape[-1])

    def _shaped(self, found: Tensor, like: Tensor) -> Tensor:
        """The inverse of `_by_feature`. Standard deviations follow along the first feature mode."""
        if like.ndim == 2 and not self.std:
            return found[:, 0]
        found = found.unflatten(1, (-1, *self._cells[1:-1]))
        return found.movedim(-1, 1) if self.time_first else found

    def _fill(
        self, batch: Tensor, times: np.ndarray, covariates: Coded, past: Past | None, last: Tensor | None = None
    ) -> tuple[Tensor, list[Memory]]:
        """The values and any standard deviations, in the order of time; and each group's memory, if it is causal."""
        view, seed = self._on_device(), None
        if self.training and self.sample:
            seed = int(torch.randint(2**31, (), device="cpu"))
        is_tracked = torch.is_grad_enabled() and batch.requires_grad
        with Team().working(view.fit.design.device, view.fit.design.dtype), torch.set_grad_enabled(is_tracked):
            screened = screen(view.model.observation, batch, times, self.causal, last)
            filling = Filling(view, self._share, screened, times, covariates, past)
            is_odd, slots = torch.stack([screened.is_odd.long(), filling.slots]).tolist()  # the one wait for the device
            if is_odd:
                explain(view.model.observation, view.data, batch, times, self.causal)
            memories = filling.filter(seed if last is None else None) if past else []
            found = filling.mean() if seed is None else filling.draw(seed, slots)
            return (torch.cat([found, filling.deviation()], 1) if self.std else found).to(batch.dtype), memories

    @torch.compiler.disable
    @public
    def fill(self, batch: Tensor, lengths: Any, covariates: Any) -> Tensor:
        """`forward`, as it is run."""
        own, grid = self._by_feature(batch), self._view.data.grid
        if not own.numel():
            return self._shaped(own.repeat(1, 1 + self.std, 1), batch)
        count, steps, order = len(own), own.shape[2], np.argsort(grid, kind="stable")
        padding = torch.zeros(steps, dtype=torch.bool, device=own.device)
        if lengths is not None:
            lengths = torch.as_tensor(lengths)
            if lengths.shape != (count,) or (lengths.is_cpu and bool(((lengths < 0) | (lengths > steps)).any())):
                raise InputError(f"lengths needs a number from 0 to {steps} for each of {count} subjects.")
            padding = torch.arange(steps, device=own.device) >= lengths.to(own.device)[:, None, None]
        whole = torch.nn.functional.pad(own.masked_fill(padding, torch.nan), (0, len(grid) - steps), value=torch.nan)
        order = order[: order.argsort()[:steps].max() + 1] if self.causal else order
        past = Past(np.zeros(count, int), np.full(count, np.inf), None, None) if self.causal else None
        given = grid[order, None].repeat(count, 1), coded(self._view, covariates, count, self.causal), past
        found = self._fill(whole.index_select(2, torch.as_tensor(order, device=own.device)), *given)[0]
        found = found.index_select(2, torch.as_tensor(order.argsort()[:steps], device=own.device))
        return self._shaped(found.masked_fill(padding, 0), batch)

    def forward(self, batch: Tensor, lengths: Any = None, covariates: Any = None) -> Tensor:
        """A batch that is shorter than the grid holds its first times.

        Args:
            lengths: each subject's number of times. Whatever follows them is ignored, and comes back as zeros.
            covariates: a table or a dict by name, or numbers in the order of the fit, with a row for each subject.
                Those that are not given are integrated out. One that changes is (subject, time), in the dict.
        """
        are_tensors = all(own is None or isinstance(own, Tensor) for own in (lengths, covariates))
        is_pure = are_tensors and not (self.training and self.sample) and not batch.requires_grad
        if not (is_pure and torch.compiler.is_compiling()):
            return self.fill(batch, lengths, covariates)
        shape = self._shaped(self._by_feature(batch).repeat(1, 1 + self.std, 1), batch).shape
        return compiling.evaluate(batch, lengths, covariates, self._key, list(shape))

    @torch.compiler.disable
    @public
    def step(
        self, values: Tensor, state: dict[str, Any] | None = None, covariates: Any = None, *, reset: Any = None
    ) -> tuple[Tensor, dict[str, Any]]:
        """Fill a stream's next time, at a cost that does not grow. Past the grid, times go on at its usual spacing.

        Args:
            values: (subject, [feature]) at that time.
            state: what the last step gave, or None at the start. It is a dict of tensors, which `torch.save` takes.
            covariates: as for `forward`, with one value for each subject, of those that change too.
            reset: True for each subject that starts afresh at this step.

        Returns:
            What the causal pass gives at that time, and the next state.

        Example:
            >>> imputer, state = bf.nn.Imputer(posterior, causal=True).eval(), None
            >>> for values in torch.tensor(study.data).T:
            ...     filled, state = imputer.step(values, state)
            >>> bool(filled.isfinite().all())
            True
        """
        if not self.causal:
            raise InputError("step needs a module that was made with causal=True.")
        batch = values.unsqueeze(1 if self.time_first else -1)
        own, stream = self._by_feature(batch), Stream(self._view, len(values), state, reset)
        given = stream.times, coded_now(self._view, covariates, len(own)), stream.past, stream.last(own)
        found, memories = self._fill(own, *given)
        shaped = self._shaped(found, batch)
        return shaped.squeeze(1 if self.time_first else -1), stream.after(own, found[:, : own.shape[1]], memories)
