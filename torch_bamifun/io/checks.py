"""Each guess against what it yields, and whether a column without a role would change what the rows mean."""

import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from . import cells, limits, roles, time_cells
from .keys import MOSTLY, time_choices
from .rows import FEW_KINDS
from .sheets import NoRole, Sheet, plain, words
from .sources import option

_MEASURE = re.compile(
    r"(lb|vs)?(test|measure|measurement|param|parameter|assay|marker|biomarker|item|unit)s?(concept)?(name|cd|code|id)?"
)
_KINDS = {"type", "kind", "status", "specimen", "fluid", "matrix", "source", "method", "position", "posture", "flag"}
_KINDS |= {"valid", "invalid", "exclude", "excluded", "qc", "quality", "artifact", "wear", "worn", "nonwear"}
_UNITS = re.compile(r"(value|result)?(units?|uom)(ofmeasure(ment)?|conceptid)?|\w\w(or|st)resu|avalu")
_CDISC_KINDS = re.compile(r"\w\w(spec|pos|method|cat|stat|loc|lat)|cmt|dvid")
_FEATURE_WORDS = re.compile(r"z?otu|[ae]?sv|taxon|taxa|gene|seq|feature|probe|denovo|sp|species|cluster|bin|cg|k")
MANY_KINDS = 3  # numbers for each of a visit's rows, past which a column is one more measurement


def _quoted(names: Sequence[str]) -> str:
    return " ".join(map(shlex.quote, names))


def _keep(sheet: Sheet, name: str) -> str:
    """The flag that keeps the column's commonest value."""
    labels = pd.Series(cells.labels(sheet, name, required=False))
    return option("keep", shlex.quote(f"{name}={labels.value_counts().index[0]}"))


def says_kind(name: str) -> bool:
    return bool(_KINDS & words(name) or _CDISC_KINDS.fullmatch(plain(name)))


def names_measure(name: str) -> bool:
    return bool(_MEASURE.fullmatch(plain(name)))


def check_subject(sheet: Sheet, subject: str, keys: list[str], others: Sequence[str], is_named: bool) -> None:
    """In a table with a column of times, an id that never comes again numbers the rows. `keys` are the other roles."""
    rows = len(sheet.cells)
    if rows < 4 or sheet.cells[subject].nunique() < 0.98 * rows:
        return
    better = [name for name in others if 1 < sheet.cells[name].nunique() <= rows / 2]
    better = [name for name in better if sheet.cells.duplicated([name, *keys]).mean() < 1 - MOSTLY]
    better.sort(key=lambda name: not re.search("id|subj|pat|person|child|name|seqn", name.casefold()))
    problem = f"Each row of {sheet.name} has its own {subject!r}, so no subject would have two visits."
    if better and not is_named:
        raise InputError(
            f"{problem} Name the subjects' column, which may be {listing(better, 3)}: "
            f"{option('subject', _quoted(better[:1]))}."
        )
    sheet.options.notes.append(f"{problem} If it only numbers the rows, give another {option('subject', 'COLUMN')}.")


def check_has_no_times(sheet: Sheet, keys: list[str], headers_are_timed: bool = True) -> None:
    """Before headers are taken as times: rows that share a subject and differ in a visit are no wide table."""
    if sheet.cells.duplicated(keys).mean() < 0.3:
        return
    free = [name for name in sheet.columns if name not in keys and not time_cells.split_label(name)[1]]
    free = [name for name in free if not headers_are_timed or name in roles.time_candidates(sheet)]
    for _, names in time_choices(sheet, free, keys)[:1]:
        raise NoRole(
            f"{sheet.name} has no column 'time', but {' with '.join(map(repr, names))} tells a subject's rows apart. "
            f"If it is the time, give {option('time', _quoted(names))}, and name the values with "
            f"{option('value', 'COLUMN')} or {option('features', 'A B')}.",
            "time",
            has_advice=True,
        )


def check_header_times(sheet: Sheet, headers: list[str], times: pd.Index, units: Sequence[str]) -> None:
    """Numbers in headers can also be the ids of taxa, which come in no order."""
    word = "".join(time_cells.split_label(headers[-1])[0])
    is_ordered = times.is_monotonic_increasing or times.is_monotonic_decreasing or headers == sorted(headers)
    is_time = word in units[2:] or roles.TIME_WORD.search(word) or times.dtype.kind != "f" or sheet.options.visits
    if sheet.options.columns is None and (_FEATURE_WORDS.fullmatch(word) or not (is_ordered or is_time or not word)):
        raise InputError(
            f"The headers of {sheet.name}, such as {listing(headers, 3)}, do not look like times. If it is a feature "
            f"table, give its sample sheet with {option('metadata', 'FILE')}. If they are times, give "
            f"{option('columns', 'times')}."
        )


def _separates(values: pd.Series, groups: pd.Series) -> bool:
    """Whether the groups' values are so far apart that they cannot be one quantity."""
    ends = values.groupby(groups, observed=True).quantile([0.05, 0.95]).unstack().dropna().sort_values(0.05).to_numpy()
    return bool(len(ends) > 1 and (ends[1:, 0] - ends[:-1, 1]).max() > 3 * np.diff(ends).max() > 0)


def _repeats_error(
    sheet: Sheet, table: pd.DataFrame, names: list[str], subject: str | None, time: str | None
) -> InputError:
    """Each of `names` tells the repeats apart, so each piece of advice leaves none."""
    name, parts = names[0], roles.date_parts(sheet.columns)
    start = (
        f"Many rows of {sheet.name} share a subject{' and a time' if time else ''}, and differ in {listing(names, 3)}."
    )
    if time in parts and name in parts:
        return InputError(f"{start} To join the parts of the date, give {option('time', _quoted(parts))}.")
    advice = [f"to use one kind of row, give {_keep(sheet, name)}"]
    if "feature" not in table and "value" in table:
        advice.append(f"if it names what was measured, {option('feature', repr(name))}")
    if subject is None:
        advice.append(f"if it names the subject, {option('subject', _quoted([name]))}")
    elif not says_kind(name):
        advice.append(f"if ids start again in each, {option('subject', _quoted([name, subject]))}")
    advice.append(f"if they are repeats, {option('ignore', _quoted(names))}")
    return InputError(f"{start} T{'; '.join(advice)[1:]}.")


def _check_kinds(sheet: Sheet, table: pd.DataFrame, name: str, codes: pd.Series) -> None:
    """A column that varies within subjects. Only the rows with a value count."""
    seen = table["value"].notna()
    values, codes = table["value"][seen], codes[seen]
    if not len(codes) or codes.groupby(table["subject"][seen], observed=True).nunique().max() < 2:
        return
    is_text = not cells.holds_numbers(sheet, name)
    if "feature" not in table and (names_measure(name) or (is_text and _separates(values, codes))):
        raise InputError(
            f"The column {name!r} of {sheet.name} seems to say what was measured, so the values would not form one "
            f"curve. If so, give {option('feature', repr(name))} or {_keep(sheet, name)}; if not, "
            f"{option('ignore', repr(name))}."
        )
    if codes.nunique() > FEW_KINDS:
        return
    kinds = values.groupby(codes).agg(["count", "nunique"])
    has_flat_kind = ((kinds["count"] > 2) & (kinds["nunique"] == 1)).any() and (kinds["nunique"] > 2).any()
    if says_kind(name) or has_flat_kind:
        raise InputError(
            f"The column {name!r} of {sheet.name} may say what a row "
            f"is{', since one kind of row has one value only' if has_flat_kind else ''}. "
            f"To use one of its {len(kinds)} kinds, give {_keep(sheet, name)}; if all are observations of one curve, "
            f"{option('ignore', _quoted([name]))}."
        )


def _check_units(sheet: Sheet, table: pd.DataFrame, name: str) -> None:
    """A site or a laboratory can have its own unit, which then never changes within a subject."""
    units = pd.Series(cells.labels(sheet, name, required=False)).astype(str).str.casefold()
    seen = table["value"].notna() & ~cells.blanks(sheet, name, or_missing=True)
    feature = table.get("feature", pd.Series("", table.index))
    medians = table["value"][seen].groupby([feature[seen], units[seen]], observed=True).median()
    for label, own in medians.groupby(level=0, observed=True) if seen.any() else ():
        if len(own := own.droplevel(0).sort_values()) < 2 or len({name.replace(" ", "") for name in own.index}) < 2:
            continue
        what = (
            f"{f'of {label!r} ' if label else ''}in {sheet.name} have several units in {name!r}: {listing(own.index)}"
        )
        raise InputError(
            f"The values {what}, with medians from {own.min():g} to {own.max():g}. Convert them to one, or choose with "
            f"{option('keep', shlex.quote(f'{name}={own.index[-1]}'))}. If they are one unit in several spellings, "
            f"give {option('ignore', _quoted([name]))}."
        )


def check_unused(
    sheet: Sheet, table: pd.DataFrame, unused: Sequence[str], subject: str | None, time: str | None = None
) -> None:
    """Refuse a table in which such a column says what was measured, or who. `table` has the sheet's rows."""
    keys = table.drop(columns=["value", "censored", "text"], errors="ignore")
    repeats = keys.duplicated() if unused else np.zeros(1)
    columns = {name: pd.Series(pd.factorize(sheet.cells[name], use_na_sentinel=False)[0]) for name in unused}
    columns = {name: own for name, own in columns.items() if 1 < own.max() + 1 <= max(2, len(own) / 2)}
    if time:  # a counter of each subject's rows tells any repeats apart, and says nothing
        columns = {name: own for name, own in columns.items() if keys[["subject"]].assign(own=own).duplicated().any()}
    if repeats.mean() > (0.3 if time else 0):
        names = [name for name, own in columns.items() if keys.assign(own=own).duplicated().sum() < repeats.sum() / 4]
        most = MANY_KINDS * keys.value_counts().max()
        names = [
            name
            for name in names
            if columns[name].max() < most or not cells.holds_numbers(sheet, name) or names_measure(name)
        ]
        parts = [name for name in roles.date_parts(sheet.columns) if name in columns]
        if names := parts if parts and time in roles.date_parts(sheet.columns) else names:
            raise _repeats_error(sheet, table, names, subject, time)
    for name, own in columns.items() if "value" in table else ():
        _check_kinds(sheet, table, name, own)
        if _UNITS.fullmatch(plain(name)):
            _check_units(sheet, table, name)


def doubtful_features(sheet: Sheet, values: np.ndarray, names: list[str], subjects: pd.Categorical) -> None:
    """Refuse columns that describe the values, and note those that count rows or describe subjects."""
    table = pd.DataFrame(values[:100_000], columns=names)
    steps, groups = table.diff().iloc[1:], table.groupby(subjects[:100_000], observed=True)
    counters = (steps == 1).all() | (groups.cumcount().to_numpy()[:, None] + 1 == table).all()
    steady = (groups.nunique().max() <= 1) & (groups.count().max() > 1) & (table.nunique() > 1)
    if marks := [name for name in names if says_kind(name) or limits.marks_limits(sheet, name)][:8]:
        raise InputError(
            f"The columns {listing(marks)} of {sheet.name} may say what a row is. Name the values with "
            f"{option('value', 'COLUMN')} or {option('features', 'A B')}, and choose rows with "
            f"{option('keep', 'COLUMN=VALUE')}."
        )
    for which, kind in ((counters, "count the rows"), (steady, "are constant within each subject, like covariates")):
        if len(table) > 2 and len(found := table.columns[which]):
            sheet.options.notes.append(
                f"The features {listing(found)} {kind}. To drop them, give {option('ignore', _quoted(found[:8]))}."
            )
