"""Notes on a table that was read as asked, but may not mean what it seems to."""

import re
import shlex

import numpy as np
import pandas as pd

from ..errors import listing
from .codes import is_code
from .sheets import Options
from .sources import option

_NO_SUBJECT = re.compile(r"(grand )?total|mean|average|median|sum|st?d(ev)?|(time|temp\.?|temperature)( ?[\[(].*)?")
SHORT_STAY = 0.25  # of the calendar, that a typical subject is followed for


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
    if is_code(last := times.max(), times, by_looks=True):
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
