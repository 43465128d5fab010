"""Notes on a table that was read as asked, but may not mean what it seems to."""

import pandas as pd

from .sources import option

SHORT_STAY = 0.25  # of the calendar, that a typical subject is followed for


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
