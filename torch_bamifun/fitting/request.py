"""The arguments of `impute`, checked, and agreed among the processes."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist

from .. import rules
from ..errors import InputError, listing
from ..numerics.devices import HOST, own_gpu, resolve_device
from ..numerics.team import Team
from ..observation.layer import NOISES, Asked, kind_of
from ..settings import Basis, Execution, Priors, PublishedPriors, check_choice, check_count
from . import stopping
from .stopping import Schedule

METHODS = ("hierarchical", "published", "bamita")
LENGTHS = {"matrix": (100, 100), "tensor": (125, 125), "published": (500, 500), "bamita": (500, 2500)}  # warm-up, draws
MOST_DRAWS = {"hierarchical": stopping.MOST_DRAWS, "published": 50_000}  # whose data augmentation mixes slowly
# What makes the model and its chains. Processes must agree on these, as must a checkpoint, but for the draws.
SETTINGS = "method rank transform bounds by outliers noise chains warmup dtype basis priors".split()  # noqa: SIM905


@dataclass(frozen=True)
class Request:
    """`impute` describes the fields."""

    data: Any
    time: Any = None
    seed: Any = None
    rank: Any = "auto"
    method: str = "hierarchical"
    covariates: Any = None
    transform: Any = "auto"
    bounds: Any = None
    censored: Any = None
    until: Any = None
    event: Any = None
    by: str | None = None
    outliers: str = "auto"
    noise: str = "gaussian"
    chains: int = 2
    warmup: int | None = None
    draws: int | None = None
    device: Any = "auto"
    dtype: torch.dtype | None = None
    progress: bool | None = None
    basis: Any = None
    priors: Any = None
    execution: Execution = field(default_factory=Execution)

    @property
    def is_hierarchical(self) -> bool:
        return self.method == "hierarchical"

    @cached_property
    def ranks(self) -> tuple[int, ...]:
        """Empty for "auto"."""
        if isinstance(self.rank, str) and self.rank == "auto":
            return ()
        if isinstance(self.rank, list | tuple | range) and len(self.rank) and not self.is_hierarchical:
            return tuple(check_count("rank", value, most=200) for value in self.rank)
        return (check_count('rank (unless "auto")', self.rank, most=200),)

    @property
    def asked(self) -> Asked:
        return Asked(self.transform, self.bounds, self.noise, self.outliers, not self.is_hierarchical)

    def schedule(self, is_tensor: bool) -> Schedule:
        warmup, draws = LENGTHS[("tensor" if is_tensor else "matrix") if self.is_hierarchical else self.method]
        warmup = warmup if self.warmup is None else check_count("warmup", self.warmup, 0)
        warmup = max(warmup, int(self.is_hierarchical))  # a tensor's chains branch from their pilot in warm-up
        if self.draws is not None:
            return Schedule(warmup, check_count("draws", self.draws, 4), int(self.draws))
        return Schedule(warmup, draws, MOST_DRAWS.get(self.method, draws))

    def settings(self) -> dict[str, str]:
        def words(value: Any) -> str:
            return repr(sorted(map(repr, value.items())) if isinstance(value, Mapping) else value)

        found = {name: words(getattr(self, name)) for name in SETTINGS}
        return found | {"rank": repr(self.ranks), "rules_off": repr(sorted(self.execution.rules_off))}

    def fixed(self) -> dict[str, Any]:
        """What the user took out of the fit's hands, and a refit must keep."""
        found = {"rank": next(iter(self.ranks), None), "basis": self.basis.size, "draws": self.draws}
        return {name: int(own) for name, own in found.items() if own} | {"rules_off": sorted(self.execution.rules_off)}

    def checked(self) -> "Request":
        """With its defaults filled in. Nothing here reads the data."""
        check_choice("method", self.method, METHODS)
        check_choice("outliers", self.outliers, ("auto", "keep"))
        check_choice("noise", self.noise, tuple(NOISES))
        kind_of(self.transform, self.bounds)
        if self.dtype not in (None, torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {self.dtype!r}.")
        if self.seed is None and self.execution.checkpoint is not None:
            raise InputError("A checkpointed run needs a seed, so that it can be recognised and resumed. Pass seed=.")
        kind = Priors if self.is_hierarchical else PublishedPriors
        found = replace(
            self,
            seed=secrets.randbits(32) if self.seed is None else check_count("seed", self.seed, 0),
            chains=check_count("chains", self.chains),
            basis=_record(self.method, "basis", self.basis, Basis),
            priors=_record(self.method, "priors", self.priors, kind),
        )
        found._check_method()
        found.schedule(False), found.settings()
        if unknown := [name for name in self.execution.rules_off if name not in rules.RULES]:
            raise InputError(f"rules_off names {listing(unknown)}. The rules are {listing(sorted(rules.RULES), 99)}.")
        return found

    def _check_method(self) -> None:
        extras = {
            "covariates": any(own is not None for own in (self.covariates, self.event, self.by)),
            NOISES[self.noise]().describe(): NOISES[self.noise].has_weights,
            "periodic basis": self.basis.period,
            "distributed runs": self.execution.distributed,
        }
        if not self.is_hierarchical and (used := [name for name, given in extras.items() if given]):
            raise InputError(f'method="{self.method}" has no {used[0]}. Use method="hierarchical".')

    def agreed(self, team: Team) -> "Request":
        """With the first process's seed. Processes with other settings would add up tensors of other sizes."""
        team.device = device = resolve_device(self.device)  # NCCL exchanges even the settings through it
        own = self.settings() | {"draws": repr(self.draws), "device": device.type}
        own |= {name: f"{'not ' if getattr(self, name) is None else ''}given" for name in ("covariates", "event")}
        own["checkpoint"] = "not given" if self.execution.checkpoint is None else "given"
        (seed, first), *others = team.gather((self.seed, own))
        for number, (_, other) in enumerate(others, 1):
            if name := next((name for name in first if other[name] != first[name]), None):
                raise InputError(
                    f"The processes' settings differ: {name} is {first[name]} in process 0, and {other[name]} in "
                    f"process {number}. Give all the same."
                )
        team.use(device)
        return replace(self, seed=seed)


def _record(method: str, name: str, given: Any, kind: type) -> Any:
    if given is not None and not isinstance(given, kind):
        raise InputError(f'With method="{method}", {name} must be a torch_bamifun.{kind.__name__}, not {given!r}.')
    return given or kind()


def team_for(execution: Execution) -> Team:
    if not isinstance(execution, Execution):
        raise InputError(f"execution must be a torch_bamifun.Execution, not {execution!r}.")
    if execution.distributed and not (dist.is_available() and dist.is_initialized()):
        raise InputError("A distributed run needs torch.distributed.init_process_group() first. See docs/pipelines.md.")
    return Team(execution.distributed, own_gpu() if torch.cuda.is_available() else HOST, execution.gpu_memory)
