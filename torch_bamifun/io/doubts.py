"""Notes on a table that was read as asked, but may not mean what it seems to."""

import re
import shlex
from typing import Any

import numpy as np
import pandas as pd

from ..errors import listing
from .sheets import Options
from .sources import option

_CODE = re.compile(r"-\d{1,2}0*|-?(9{2,}[6-9]?|8{2,}|7{2,}|6{3,})(\.9+)?")  # as in -1, -200, 99, 9998 or -999.9
_NO_SUBJECT = re.compile(r"(grand )?total|mean|average|median|sum|st?d(ev)?|(time|temp\.?|temperature)( ?[\[(].*)?")
SHORT_STAY = 0.25  # of the calendar, that a typical subject is followed for


def _is_code(end: float, values: np.ndarray, by_looks: bool) -> bool:
    """Whether the least or the greatest value lies apart. One that looks like a code need not lie so far."""
    rest = values[values != end]
    if not end or len(rest) < 3 or not np.ptp(rest):
        return False
    count, gap = len(values) - len(rest), np.abs(rest - end).min() / np.ptp(rest)
    if not by_looks:
        return bool(count > 1 and gap > 10)
    is_burst = count == 1 and end > 0 and np.mean(rest == 0) > 0.5  # as sparse counts have
    if is_burst or not _CODE.fullmatch(f"{end:g}"):
        return False
    if end < 0 <= rest.min() and count > 1:  # the only negative value, and far commoner than its neighbours
        return bool(gap > 0.5 or (len(rest) >= 30 and rest.min() - end > 3 * np.median(np.diff(np.unique(rest)))))
    return bool(gap > (0.5 if count > 1 else 3))


def note_codes(table: pd.DataFrame, notes: list[str]) -> None:
    """Numbers that may stand for a missing value, judged among all values and within each feature."""
    seen = table[table["value"].notna()]
    each: Any = seen.groupby("feature", observed=True)["value"] if "feature" in seen else [("", seen["value"])]
    # A feature that is one positive number throughout, such as an incubator's temperature, is no code.
    varies = (each.transform("min") < each.transform("max")) | (seen["value"] < 0) if "feature" in seen else slice(None)
    parts = [("", seen["value"][varies], False)]
    found: dict[float, dict[str, int]] = {}
    for feature, own, by_looks in [*parts, *((str(name), own, True) for name, own in each)]:
        values = own.to_numpy()
        for end in {values.min(), values.max()} if len(values) else ():
            if (by_looks and not _CODE.fullmatch(f"{end:g}")) or not _is_code(end, values, by_looks):
                continue
            found.setdefault(end, {})[feature] = int(np.sum(values == end))
    for code, counts in found.items():
        place = f" of {listing(filter(None, counts))}" if any(counts) else ""
        count = counts.get("") or sum(counts.values())
        notes.append(
            f"The value {code:g} occurs {count:,} time{'s' if count > 1 else ''}, far from all other values{place}. If "
            "it "
            f"stands for a missing value, give {option('missing', f'{code:g}')}."
        )


def note_labels(table: pd.DataFrame, options: Options) -> None:
    """Subjects and times that may be something else: a summary, a row of times, or the code of an unscheduled visit."""

    def leave_out(role: str, label: str) -> str:
        column = options.roles.get(role, "COLUMN")
        advice = f" To leave it out, give {option('ignore', shlex.quote(f'{column}={label}'))}."
        return "" if column.startswith("the ") else advice  # the headers, or the file's name

    names = table["subject"].astype("category").cat.categories
    for name in [own for own in map(str, names) if _NO_SUBJECT.fullmatch(own.casefold())][:3]:
        options.notes.append(f"{name!r} was read as a subject, but may be none.{leave_out('subject', name)}")
    times = table["time"].unique() if table["time"].dtype.kind == "f" else np.zeros(1)
    if _is_code(last := times.max(), times, by_looks=True):
        options.notes.append(
            f"The time {last:g} lies far from the others, and may be the code of an unscheduled or final visit. "
            f"Give it a time with {option('visits', f'{last:g}=TIME')}.{leave_out('time', f'{last:g}')}"
        )


def note_alike(labels: pd.Index, what: str, notes: list[str]) -> None:
    if len(alike := labels[labels.str.normalize("NFKC").str.casefold().str.rstrip(".").duplicated(keep=False)]):
        notes.append(
            f"These {what} differ only in case, width or a final point, and were kept apart: {listing(alike)}."
        )


def note_calendar(table: pd.DataFrame, notes: list[str]) -> None:
    if table["time"].dtype.kind != "M":
        return
    ends = table.groupby("subject", observed=True)["time"].agg(["min", "max"])
    usual, whole = (ends["max"] - ends["min"]).median(), ends["max"].max() - ends["min"].min()
    if usual < SHORT_STAY * whole:
        notes.append(
            f"The times are dates, and a typical subject is followed for {usual / whole:.0%} of their range, so each "
            f"is imputed on the others' dates. To count from each one's first visit, give {option('since-first')}."
        )
