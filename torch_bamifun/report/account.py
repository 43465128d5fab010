"""What the command knows, and the posterior does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..inference.comparison import Comparison
from ..inference.ordination import Ordination
from ..inference.permanova import Permanova
from ..inference.regression import Regressions
from ..inference.trial import Trial
from ..validation import Validation


@dataclass
class Findings:
    groups: str | None = None  # the name of those that were compared
    compared: Mapping[str | None, Comparison] = field(default_factory=dict)  # by statistic
    ordination: Ordination | None = None
    trial: Trial | None = None
    check: Validation | None = None
    regressed: Mapping[str | None, Regressions] = field(default_factory=dict)  # by statistic
    permanovas: Sequence[Permanova] = ()


@dataclass(frozen=True)
class Account:
    source: str
    notes: Sequence[str]
    files: Sequence[str]
    level: float
    imputations: int
    predicted: bool
    names: Mapping[str, str]  # what to call the features, or "value"
