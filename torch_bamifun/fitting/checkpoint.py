"""A run's whole state on disk, so that it resumes to the same draws."""

import hashlib
import operator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import DataWarning, InputError, warn
from ..models.base import GibbsSampler
from ..models.driver import Run
from ..numerics import records
from ..posterior.archive import VERSION, read_archive, write_archive


def fingerprint(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, path: Path) -> None:
        if not path.parent.is_dir():
            raise InputError(f"The checkpoint's folder {path.parent} does not exist. Create it.")
        self.path, self.identity = path, ""
        self.header, self.arrays = read_archive(path, "checkpoint") if path.exists() else ({}, {})

    @property
    def format_begun(self) -> int:
        """The format of the release that began the run, whose defaults it keeps."""
        return self.header.get("format_begun", self.header.get("version", VERSION))

    def claim(self, identity: str) -> None:
        """`identity` stands for the data and the settings, so that one run's file is never taken for another's."""
        self.identity = identity
        if self.header.get("identity", identity) != identity:
            raise InputError(
                f"The checkpoint {self.path} belongs to other data or settings. Repeat the call that made it (only "
                "draws may change), or delete it, or name another file."
            )

    def save(self, sampler: GibbsSampler, run: Run, extras: dict[str, Any]) -> None:
        plan, tensors = sampler.pack(run.state, run.plan, records.concatenate(run.kept) if run.kept else None)
        arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        arrays |= {f"stream.{n}": stream.generator.get_state().numpy() for n, stream in enumerate(sampler.streams)}
        arrays |= {f"group.{n}": group for n, group in enumerate(sampler.groups)}
        arrays |= {"trace": run.joined_trace().numpy()} if run.trace else {}
        counters = {"sweeps": run.sweeps, "goal": run.goal, "thinning": run.thinning}
        header = {"identity": self.identity, "run": counters, "options": plan, "dtype": str(sampler.dtype)}
        write_archive(self.path, "checkpoint", header | {"format_begun": self.format_begun} | extras, arrays)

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
        names = [name for name in self.arrays if name.startswith(("state.", "kept."))]
        tensors = {name: torch.from_numpy(self.arrays[name].copy()).to(sampler.device) for name in names}
        state, plan, kept = sampler.unpack(self.header["options"], tensors)
        for number, stream in enumerate(sampler.streams):
            stream.generator.set_state(torch.from_numpy(self.arrays[f"stream.{number}"].copy()))
        counters = self.header["run"]
        run = Run(state, plan, counters["sweeps"], counters["goal"], counters["thinning"])
        if kept is not None:
            starts = range(0, len(kept.scores), sampler.chains)
            run.kept = [records.apply(operator.itemgetter(slice(n, n + sampler.chains)), kept) for n in starts]
            run.trace = [torch.from_numpy(self.arrays["trace"].copy())]
        if self.header["version"] < VERSION:
            warn(
                f"The checkpoint {self.path} is from an earlier release. The run resumes from its migrated state, "
                "so its further draws are valid, but are not those that the earlier release would have made.",
                DataWarning,
            )
        return run
