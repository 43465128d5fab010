"""A run's whole state on disk, so that it resumes to the same draws."""

import hashlib
import operator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import rules
from ..data.observations import AT_MOST, SET_ASIDE
from ..errors import Damaged, DataWarning, InputError, warn
from ..migrations import files
from ..models.base import GibbsSampler
from ..models.driver import Run
from ..models.hierarchical.terms import ADDED_TERMS
from ..numerics import layouts, records
from ..observation.layer import Observation
from ..posterior import soundness
from ..posterior.archive import VERSION, group, naming_damage, read_archive, write_archive
from .prepare import Problem


def fingerprint(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, path: Path, has_weights: bool) -> None:
        if not path.parent.is_dir():
            raise InputError(f"The checkpoint's folder {path.parent} does not exist. Create it.")
        self.path, self.identity = path, ""
        self.header, self.arrays = read_archive(path, "checkpoint") if path.exists() else ({}, {})
        with naming_damage(path):
            if self.header:
                files.checkpoint(self.header, self.arrays, has_weights)
            self.decisions = tuple(map(rules.Decision._make, self.header.get("decisions", ())))
        self.format_begun: int = self.header.get("format_begun", VERSION)  # whose defaults the run keeps

    def claim(self, parts: list[Any], since_third: list[Any]) -> None:
        """The parts stand for the data and the settings, so that one run's file is never taken for another's."""
        self.identity = fingerprint(*parts, *since_third)
        wanted = self.identity if self.header.get("version", VERSION) >= 3 else fingerprint(*parts)
        if self.header.get("identity", wanted) != wanted:
            raise InputError(
                f"The checkpoint {self.path} belongs to other data or settings. Repeat the call that made it (only "
                "draws may change), or delete it, or name another file."
            )

    def of_group(self, problem: Problem) -> "Checkpoint":
        """Each group's run has a file of its own."""
        own = Checkpoint(Path(f"{self.path}.by{problem.group}"), False)
        own.claim([self.identity], [problem.group])
        rules.current().entries |= {entry[:2]: entry for entry in own.decisions}
        return own

    def as_begun(self, problem: Problem) -> Problem | None:
        """With the kinds of value, the outliers and the terms that the run began with, if the file holds them."""
        if "observation" not in self.header:
            return None
        data, flags = problem.data, self.arrays.get("flags")
        with naming_damage(self.path):
            observation = Observation.unpack(
                self.header["observation"], group(self.arrays, "observation."), data.feature_count
            )
            if flags is not None:
                layouts.check_axes("flags", flags, "{} {}".format(*data.values.shape), {})
                layouts.check_indices("flags", flags, AT_MOST, SET_ASIDE + 1)
            layouts.check_axes("ties", self.arrays["ties"], str(len(observation.values.centre)), {})
        known = [term.name for term in ADDED_TERMS]
        model = replace(
            problem.model, observation=observation, terms=tuple(own for own in self.header["terms"] if own in known)
        )
        return replace(problem, model=model, data=replace(data, flags=flags), ties=self.arrays["ties"])

    def save(self, sampler: GibbsSampler, run: Run, problem: Problem) -> None:
        plan, tensors = sampler.pack(run.state, run.plan, records.concatenate(run.kept) if run.kept else None)
        observation, tables = problem.model.observation.pack()
        arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()} | {"ties": problem.ties}
        arrays |= {f"stream.{n}": stream.generator.get_state().numpy() for n, stream in enumerate(sampler.streams)}
        arrays |= {f"group.{n}": own for n, own in enumerate(sampler.groups)}
        arrays |= {f"observation.{name}": array for name, array in tables.items()}
        if run.trace:
            arrays["trace"] = run.joined_trace().numpy()
        if problem.data.flags is not None:
            arrays["flags"] = problem.data.flags
        header = {
            "identity": self.identity,
            "format_begun": self.format_begun,
            "run": {"sweeps": run.sweeps, "goal": run.goal, "thinning": run.thinning},
            "options": plan,
            "dtype": str(sampler.dtype),
            "observation": observation,
            "terms": problem.model.terms,
            "decisions": list(rules.current().entries.values()),
            "cross_validation": problem.model.cross_validation,
        }
        write_archive(self.path, "checkpoint", header, arrays)

    def groups(self, subjects: int) -> list[np.ndarray]:
        """The saved state's blocks of subjects, which another release or another card might cut differently."""
        with naming_damage(self.path):
            found = [self.arrays[f"group.{number}"] for number in range(len(group(self.arrays, "group.")))]
            for own in found:
                layouts.check_indices("a block", own, 0, subjects)
            if found and (sorted(np.concatenate(found)) != list(range(subjects)) or not all(map(len, found))):
                raise Damaged("its blocks do not hold each subject once")
        return found

    def forget(self) -> None:
        """Do not resume from what was read; the next save replaces it."""
        self.header, self.arrays = {}, {}

    def restore(self, sampler: GibbsSampler) -> tuple[Any, Any, Any]:
        """The state, the plan and the kept draws."""
        soundness.check_draws(self.arrays, ("state.", "kept."))
        names = [name for name in self.arrays if name.startswith(("state.", "kept."))]
        tensors = {name: torch.from_numpy(self.arrays[name].copy()).to(sampler.device, sampler.dtype) for name in names}
        return sampler.unpack(self.header["options"], tensors)

    def _run(self, sampler: GibbsSampler, warmup: int) -> Run:
        state, plan, kept = self.restore(sampler)
        for number, stream in enumerate(sampler.streams):
            try:
                stream.generator.set_state(torch.from_numpy(self.arrays[f"stream.{number}"].copy()))
            except RuntimeError:
                raise Damaged(f"stream.{number} is not the state of a random stream") from None
        sweeps, goal, thinning = (operator.index(self.header["run"][name]) for name in ("sweeps", "goal", "thinning"))
        if min(sweeps, goal, thinning - 1) < 0:
            raise Damaged("its counts of sweeps are negative")
        run = Run(state, plan, sweeps, goal, thinning)
        if kept is not None:
            drawn = run.sweeps - warmup
            layouts.check_axes("trace", self.arrays["trace"], f"{drawn} {sampler.chains} quantity", {})
            layouts.check_axes("kept.scores", kept.scores[:, 0, 0], str(drawn // run.thinning * sampler.chains), {})
            starts = range(0, len(kept.scores), sampler.chains)
            run.kept = [records.apply(operator.itemgetter(slice(n, n + sampler.chains)), kept) for n in starts]
            run.trace = [torch.from_numpy(self.arrays["trace"].copy())]
        elif run.sweeps > warmup:
            raise Damaged("its draws are missing")
        return run

    def resume(self, sampler: GibbsSampler, warmup: int) -> Run | None:
        if self.header.get("dtype") != str(sampler.dtype):
            return None
        with naming_damage(self.path):
            run = self._run(sampler, warmup)
        if self.header["version"] < VERSION:
            warn(
                f"The checkpoint {self.path} is from an earlier release. The run resumes from its migrated state, "
                "so its further draws are valid, but are not those that the earlier release would have made.",
                DataWarning,
            )
        return run
