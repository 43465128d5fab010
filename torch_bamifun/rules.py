"""Automatic choices. Each is a named function that says what it decided and why, and that can be switched off."""

import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")
RULES: dict[str, bool] = {}  # each name, and whether the rule bears on results; the others only speed the chains


class Verdict(NamedTuple, Generic[Value]):
    """What a rule returns when it acts."""

    value: Value
    choice: str
    evidence: str


class Decision(NamedTuple):
    rule: str
    feature: str  # empty if it is about the whole fit
    choice: str
    evidence: str
    override: str
    group: str = ""  # such as "arm = drug", if it is about one group of `by`

    @property
    def key(self) -> tuple[str, str, str]:
        return self.rule, self.feature, self.group


@dataclass
class Log:
    """A rule that acts again on the same feature replaces its earlier decision."""

    off: frozenset[str] = frozenset()
    feature: str = ""
    group: str = ""
    entries: dict[tuple[str, str, str], Decision] = field(default_factory=dict)

    def shown(self) -> tuple[Decision, ...]:
        return tuple(entry for entry in self.entries.values() if RULES.get(entry.rule, True))

    def restart(self, entries: Iterable[Decision]) -> None:
        self.entries = {entry.key: entry for entry in entries}


def in_words(decisions: Sequence[Decision], groups: int) -> list[tuple[str, ...]]:
    """Without the field `group`. What all groups decided alike stands once, and the rest say whose they are."""
    alike = Counter(own[:-1] for own in decisions)
    rows = (
        own._replace(choice=f"for {own.group}, {own.choice}") if own.group and alike[own[:-1]] < groups else own
        for own in decisions
    )
    return list(dict.fromkeys(own[:-1] for own in rows))


_log: ContextVar[Log | None] = ContextVar("log", default=None)


def current() -> Log:
    """Outside `recording`, every rule is on and nothing is kept."""
    return _log.get() or Log()


@contextmanager
def recording(off: Collection[str] = (), earlier: Iterable[Decision] = ()) -> Iterator[Log]:
    """A log of its own, which starts from the one outside it. Rules that are off there stay off."""
    outer = current()
    log = Log(outer.off | frozenset(off), entries=outer.entries | {entry.key: entry for entry in earlier})
    token = _log.set(log)
    try:
        yield log
    finally:
        _log.reset(token)


@contextmanager
def about(feature: Any) -> Iterator[None]:
    """Decisions within this are about one feature. None stands for a matrix's only one."""
    log = current()
    before, log.feature = log.feature, "" if feature is None else str(feature)
    try:
        yield
    finally:
        log.feature = before


@contextmanager
def within(group: str) -> Iterator[None]:
    """Decisions within this are about one group."""
    log = current()
    before, log.group = log.group, group
    try:
        yield
    finally:
        log.group = before


def record(name: str, choice: str, evidence: str, override: str) -> None:
    """For a choice that has to be made one way or another, and so has no switch."""
    log = current()
    log.entries[name, log.feature, log.group] = Decision(name, log.feature, choice, evidence, override, log.group)


def retract(*rules: Callable[..., Any]) -> None:
    """Take back what these rules decided about the present feature."""
    log = current()
    for own in rules:
        log.entries.pop((own.__name__, log.feature, log.group), None)


def _switch(name: str) -> str:
    return f'execution=Execution(rules_off=["{name}"])'


@dataclass(frozen=True)
class Trial:
    """A rule that the trial on held-out values decides: whether a candidate replaces the best model so far."""

    name: str
    candidate: str  # in words, as are the next two
    if_won: str
    if_lost: str
    override: str = ""
    margin: float = 0.97  # its score, over the other's, under which it wins

    def __post_init__(self) -> None:
        RULES[self.name] = True

    def record(self, won: bool, evidence: str) -> None:
        record(self.name, self.if_won if won else self.if_lost, evidence, self.override or _switch(self.name))


def rule(
    override: str = "", *, bears_on_results: bool = True
) -> Callable[[Callable[Arguments, Verdict[Value] | None]], Callable[Arguments, Value | None]]:
    """Marks a rule. Its caller gets the verdict's value, or None if the rule does not act or is off.

    `override` names the argument that takes the choice out of its hands, if there is one besides its switch.
    """

    def mark(function: Callable[Arguments, Verdict[Value] | None]) -> Callable[Arguments, Value | None]:
        RULES[name := function.__name__] = bears_on_results

        @functools.wraps(function)
        def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value | None:
            if name in current().off or (verdict := function(*arguments, **keywords)) is None:
                return None
            record(name, verdict.choice, verdict.evidence, override or _switch(name))
            return verdict.value

        return run

    return mark
