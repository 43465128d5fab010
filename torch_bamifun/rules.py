"""Automatic choices. Each is a named function that says what it decided and why, and that can be switched off."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")
RULES: dict[str, bool] = {}  # each name, and whether the rule bears on results; the others only speed the chains
RETIRED = frozenset(["spare_components", "start_with_a_slope"])  # deleted rules, which `rules_off` still accepts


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


@dataclass
class Log:
    """A rule that acts again on the same feature replaces its earlier decision."""

    off: frozenset[str] = frozenset()
    feature: str = ""
    entries: dict[tuple[str, str], Decision] = field(default_factory=dict)

    def shown(self) -> tuple[Decision, ...]:
        return tuple(entry for entry in self.entries.values() if RULES.get(entry.rule, True))


_log: ContextVar[Log | None] = ContextVar("log", default=None)


def current() -> Log:
    """Outside `recording`, every rule is on and nothing is kept."""
    return _log.get() or Log()


@contextmanager
def recording(off: Collection[str] = (), earlier: Iterable[Decision] = ()) -> Iterator[Log]:
    """A log of its own, which starts from the one outside it. Rules that are off there stay off."""
    outer = current()
    log = Log(outer.off | frozenset(off), entries=outer.entries | {entry[:2]: entry for entry in earlier})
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


def record(name: str, choice: str, evidence: str, override: str) -> None:
    """For a choice that has to be made one way or another, and so has no switch."""
    log = current()
    log.entries[name, log.feature] = Decision(name, log.feature, choice, evidence, override)


def retract(*rules: Callable[..., Any]) -> None:
    """Take back what these rules decided about the present feature."""
    log = current()
    for own in rules:
        log.entries.pop((own.__name__, log.feature), None)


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
            record(name, verdict.choice, verdict.evidence, override or f'execution=Execution(rules_off=["{name}"])')
            return verdict.value

        return run

    return mark
