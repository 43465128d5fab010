"""A run's whole state on disk, so that it resumes to the same draws."""

import hashlib
import operator
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from optree import tree_leaves

from .. import __version__, rules
from ..data.observations import SET_ASIDE
from ..errors import Damaged, DataWarning, InputError, warn
from ..migrations import checkpoints
from ..models.base import GibbsSampler, Start
from ..models.driver import Run
from ..numerics import layouts, trees
from ..numerics.team import Team
from ..posterior import soundness
from ..posterior.archive import group, naming_damage, read_archive, remove_parts, write_archive
from .prepare import Problem
from .request import Request

Parts = tuple[dict[str, Any], dict[str, np.ndarray]]


def fingerprint(problem: Problem, request: Request, device: torch.device) -> str:
    """Of the data and the settings of all processes, so that one run's file is never taken for another's."""
    data, model, digest = problem.data, problem.model, hashlib.sha256()
    parts = [
        request.settings(),
        request.seed,
        device.type,
        model.observation.values.kinds(),
        problem.covariates,
        data.grid,
    ]
    for own in (data, data.changing) if data.changing else (data,):
        parts += [
            own.entries.visit,
            own.entries.feature,
            own.value,
            own.subject,
            own.time,
            own.flags().clip(max=SET_ASIDE),
            own.limit,
        ]
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return " ".join(problem.cohort.team.gather(digest.hexdigest()))


class Checkpoint:
    """Each process has a file of its own. All write the new one beside the old before any replaces it, so that
    whenever they are killed, they have one sweep in common."""

    def __init__(self, request: Request, problem: Problem, team: Team) -> None:
        assert request.execution.checkpoint is not None
        self.team, self.identity = team, fingerprint(problem, request, team.device)
        self.seconds, self.winners = request.execution.checkpoint_seconds, list[str]()
        self.path = Path(f"{request.execution.checkpoint}{f'.process{team.rank}' if team.distributed else ''}")
        self.newer = Path(f"{self.path}.new")
        if not self.path.parent.is_dir():
            raise InputError(f"The checkpoint's folder {self.path.parent} does not exist. Create it.")
        remove_parts(self.newer)
        self.header, self.arrays = self._read()
        self.first: tuple[Start | None, ...] = ()
        self.kept_as: Path | None = None
        with naming_damage(self.path):
            if self.header.get("release") != __version__:
                self._take_over(problem)
            elif self.header["identity"] != self.identity:
                raise InputError(
                    f"The checkpoint {self.path} belongs to other data or settings. Repeat the call that made it (only "
                    "draws may change), or delete it, or name another file."
                )
            self.decisions = tuple(rules.Decision(*own) for own in self.header.get("decisions", ()))
            self.winners = list(self.header.get("winners", ()))

    def _read(self) -> Parts:
        found = {path: read_archive(path, "checkpoint") for path in (self.path, self.newer) if path.exists()}
        with naming_damage(self.path):
            by_sweep = {(own[0]["run"]["sweeps"], own[0]["run"]["goal"]): path for path, own in found.items()}
        if not (common := set.intersection(*self.team.gather(set(by_sweep)))):
            if any(self.team.gather(self.path.exists())):
                raise InputError(
                    f"The processes' checkpoints ({self.path} here) are not of one sweep, or some are missing. Resume "
                    "with the same processes and files, or delete them all."
                )
            return {}, {}
        if (path := by_sweep[max(common)]) == self.newer:
            path.replace(self.path)
        return found[path]

    def _take_over(self, problem: Problem) -> None:
        """Another release's model can differ, so its chains only give today's a place to start."""
        groups = len(problem.precisions)
        files: Sequence[Parts] = [(self.header, self.arrays)] if self.header else []
        others = [] if files else checkpoints.group_files(self.path, groups)
        files = files or [read_archive(path, "checkpoint") if path.exists() else ({}, {}) for path in others]
        if not any(header for header, _ in files):
            return
        sizes = problem.model.groups(problem.covariates).shares.sum(0).astype(int).tolist()
        ends = [end for header, arrays in files for end in checkpoints.ends(header, arrays)]
        features = problem.model.observation.working(problem.data.with_visits(slice(0))).entries.shape[1]
        if len(ends) != groups or any(
            end and end.shape != (size, features) for end, size in zip(ends, sizes, strict=True)
        ):
            raise InputError(f"The checkpoint {self.path} belongs to other data. Delete it, or name another file.")
        self.first = tuple(end and end.start for end in ends)
        stays = "Its files stay as they are."
        if self.header:
            self.kept_as = Path(f"{self.path}.{self.header.get('release', 'format' + str(self.header['version']))}")
            stays = f"The file is kept as {self.kept_as.name}."
        warn(
            f"The checkpoint {self.path} is from another release. The run goes on from its chains' state with a new "
            f"warm-up, and makes all of its draws with today's sampler. {stays}",
            DataWarning,
        )
        self.forget()

    def save(self, sampler: GibbsSampler, run: Run, problem: Problem) -> None:
        plan, tensors = sampler.pack(run.state, run.plan, trees.concatenate(run.kept) if run.kept else None)
        arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        arrays |= {f"stream.{n}": stream.generator.get_state().numpy() for n, stream in enumerate(sampler.streams)}
        arrays |= {f"block.{n}": own for n, own in enumerate(sampler.partition)}
        if run.trace:
            arrays["trace"] = torch.cat(run.trace).numpy()
        header = {
            "release": __version__,
            "identity": self.identity,
            "run": {"sweeps": run.sweeps, "goal": run.goal, "thinning": run.thinning},
            "options": plan,
            "dtype": str(sampler.dtype),
            "winners": self.winners,
            "decisions": list(rules.current().entries.values()),
            "cross_validation": problem.model.cross_validation,
        }
        with self.team.together():
            write_archive(self.newer, "checkpoint", header, arrays)
        if self.kept_as:
            self.path.replace(self.kept_as)
            self.kept_as = None
        self.newer.replace(self.path)

    def partition(self, subjects: int) -> list[np.ndarray]:
        """The saved state's blocks of subjects, which another card might cut differently."""
        with naming_damage(self.path):
            found = [self.arrays[f"block.{number}"] for number in range(len(group(self.arrays, "block.")))]
            for own in found:
                layouts.check_indices("a block", own, 0, subjects)
            if found and (sorted(np.concatenate(found)) != list(range(subjects)) or not all(map(len, found))):
                raise Damaged("its blocks do not hold each subject once")
        return found

    def forget(self) -> None:
        """Do not resume from what was read; the next save replaces it."""
        self.header, self.arrays = {}, {}

    def _run(self, sampler: GibbsSampler, warmup: int) -> Run:
        soundness.check_draws(self.arrays, ("state.", "kept."))
        names = [name for name in self.arrays if name.startswith(("state.", "kept."))]
        tensors = {name: torch.from_numpy(self.arrays[name].copy()).to(sampler.dtype) for name in names}
        state, plan, kept = sampler.unpack(self.header["options"], tensors)
        for number, stream in enumerate(sampler.streams):
            try:
                stream.generator.set_state(torch.from_numpy(self.arrays[f"stream.{number}"].copy()))
            except RuntimeError:
                raise Damaged(f"stream.{number} is not the state of a random stream") from None
        sweeps, goal, thinning = (operator.index(self.header["run"][name]) for name in ("sweeps", "goal", "thinning"))
        if min(sweeps, goal, thinning - 1) < 0:
            raise Damaged("its counts of sweeps are negative")
        run, chains = Run(trees.moved(state, sampler.device), plan, sweeps, goal, thinning), sampler.chains
        if kept is not None:
            layouts.check_axes("trace", self.arrays["trace"], f"{sweeps - warmup} {chains} quantity", {})
            if {len(own) for own in tree_leaves(kept)} != {(sweeps - warmup) // thinning * chains}:
                raise Damaged("it does not hold as many draws as it made")
            run.kept = [trees.take(kept, slice(n, n + chains)) for n in range(0, trees.count(kept), chains)]
            run.trace = [torch.from_numpy(self.arrays["trace"].copy())]
        elif sweeps > warmup:
            raise Damaged("its draws are missing")
        return run

    def resume(self, sampler: GibbsSampler, warmup: int) -> Run | None:
        if self.header.get("dtype") != str(sampler.dtype):
            return None
        with self.team.together(), naming_damage(self.path):
            return self._run(sampler, warmup)
