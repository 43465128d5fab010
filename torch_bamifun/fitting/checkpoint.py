"""A run's whole state on disk, so that it resumes to the same draws."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import InputError
from ..models.base import GibbsSampler
from ..models.driver import Run
from ..numerics import records
from ..posterior.storage import read_archive, write_archive


def fingerprint(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()


class Checkpoint:
    """`identity` stands for the data and the settings, so that one run's file is never taken for another's."""

    def __init__(self, path: Path, identity: str) -> None:
        if not path.parent.is_dir():
            raise InputError(f"The checkpoint's folder {path.parent} does not exist. Create it.")
        self.path, self.identity = path, identity
        self.header: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}
        if path.exists():
            self.header, self.arrays = read_archive(path, "checkpoint")
            if self.header["identity"] != identity:
                raise InputError(
                    f"The checkpoint {path} belongs to other data or settings. Repeat the call that made it (only "
                    "draws may change), or delete it, or name another file."
                )

    def save(self, sampler: GibbsSampler, run: Run, extras: dict[str, Any]) -> None:
        tensors = dict(records.named_tensors(run.state, "state."))
        tensors |= {f"stream.{n}": stream.generator.get_state() for n, stream in enumerate(sampler.streams)}
        tensors |= {f"group.{n}": torch.tensor(group) for n, group in enumerate(sampler.groups)}
        if run.kept:
            tensors |= dict(records.named_tensors(records.concatenate(run.kept), "kept."))
            tensors["trace"] = torch.cat(run.trace)
        counters = {name: getattr(run, name) for name in ("sweeps", "goal", "thinning")}
        header = {"identity": self.identity, "run": counters, "options": sampler.options, "dtype": str(sampler.dtype)}
        write_archive(self.path, "checkpoint", header | extras, {name: t.cpu().numpy() for name, t in tensors.items()})

    def groups(self) -> list[np.ndarray]:
        """The saved state's blocks of subjects, which another release might cut differently."""
        count = sum(name.startswith("group.") for name in self.arrays)
        return [self.arrays[f"group.{number}"] for number in range(count)]

    def forget(self) -> None:
        """Do not resume from what was read; the next save replaces it."""
        self.header, self.arrays = {}, {}

    def resume(self, sampler: GibbsSampler) -> Run | None:
        if self.header.get("dtype") != str(sampler.dtype):
            return None

        def group(prefix: str) -> dict[str, torch.Tensor]:
            found = {name.removeprefix(prefix): a for name, a in self.arrays.items() if name.startswith(prefix)}
            return {name: torch.tensor(array).to(sampler.device) for name, array in found.items()}

        sampler.options.update(self.header["options"])
        for number, stream in enumerate(sampler.streams):
            stream.generator.set_state(torch.tensor(self.arrays[f"stream.{number}"]))
        run = Run(sampler.restore(group("state.")), **self.header["run"])
        if kept := group("kept."):
            kind, pieces = type(sampler.keep(run.state)), [t.split(sampler.chains) for t in kept.values()]
            run.kept = [records.rebuild(kind, dict(zip(kept, draw, strict=True))) for draw in zip(*pieces, strict=True)]
            run.trace = [torch.tensor(self.arrays["trace"])]
        return run
