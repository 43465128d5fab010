"""Large, regular text files, parsed by pandas. Anything irregular is left to the row-by-row reader, which names it."""

import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .sheets import SPACES, Options, Sheet, from_text
from .sources import check_cells

LARGE, SAMPLE = 300_000, 150_000  # bytes
_DECIMAL = re.compile(r"-?\d*\.\d+(?:[eE][-+]?\d+)?")
_EXACT_DIGITS = 16  # characters up to which pandas' fast parser rounds as Python does


def _trimmed(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, texts = pd.factorize(column.cat.categories.astype(str).astype(object).str.strip(SPACES))
        return (
            column
            if texts.equals(column.cat.categories)
            else pd.Series(pd.Categorical.from_codes(codes[column.cat.codes], texts))
        )
    return column


def from_large_text(content: bytes, name: str, options: Options) -> Sheet | None:
    if len(content) < LARGE or options.encoding or b"\0" in content or b"\n#" in content[SAMPLE:]:
        return None
    start, trial = content[: content.rfind(b"\n", 0, SAMPLE) + 1], replace(options, notes=[])
    try:
        head = from_text(start, name, trial)
    except ValueError:
        return None
    width, first, mark = len(head.columns), int(head.cells.index[0]), head.delimiter.encode()
    lines = start.split(b"\n", first)
    if mark == b" " or start.startswith((b"sep=", b'"sep=')) or lines[first - 1].count(mark) != width - 1:
        return None
    rows = content.count(b"\n") + (not content.endswith(b"\n")) - (first - 1)
    check_cells(name, rows * width)
    # pandas pads a short row in silence, so the marks are counted.
    if content.count(mark) - sum(line.count(mark) for line in lines[: first - 1]) != rows * (width - 1):
        return None
    samples, kinds = [head.cells[title].tolist() for title in head.columns], dict[int, type | str]()
    for number, texts in enumerate(samples):
        is_varied = len(set(texts)) > len(texts) / 3
        is_decimal = mark != b";" and options.decimal != "," and any(map(_DECIMAL.fullmatch, texts[:200]))
        if {text.lower() for text in texts} <= {"true", "false"}:  # pandas would make such categories booleans
            kinds[number] = object
            continue
        kinds[number] = (
            float if is_decimal and is_varied else object if is_varied and len(max(texts)) > 9 else "category"
        )
    is_long = any(
        len(text) > _EXACT_DIGITS or "e" in text
        for n, own in enumerate(samples)
        if kinds[n] is float
        for text in own[:200]
    )

    def parse(kinds: dict[int, object]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(content),
            sep=head.delimiter,
            names=range(width),
            usecols=list(kinds),
            dtype=kinds,
            skiprows=first - 1,
            skipinitialspace=True,
            keep_default_na=False,
            na_values={number: ["", "NA", "NaN", "nan"] for number, kind in kinds.items() if kind is float},
            float_precision="round_trip" if is_long else None,
        ).apply(_trimmed)

    def as_text(title: str) -> pd.Series:
        return parse({head.columns.index(title): object}).iloc[:, 0].set_axis(range(first, first + rows))

    for attempt in (kinds, {number: object if kind is float else kind for number, kind in kinds.items()}):
        try:
            cells = parse(attempt)  # type: ignore[arg-type]
        except ValueError:
            continue
        if len(cells) != rows or cells.iloc[-1].isin(["", np.nan]).all():
            return None
        options.notes += trial.notes
        return Sheet(
            name, cells.set_axis(head.columns, axis=1).set_axis(cells.index + first), options, head.delimiter, as_text
        )
    return None
