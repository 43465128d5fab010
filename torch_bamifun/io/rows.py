"""Which rows of a sheet are observations."""

import numpy as np

from ..errors import InputError, listing
from . import cells
from .sheets import Sheet


def _same(text: str, wanted: str) -> bool:
    if text.casefold() == wanted.casefold():
        return True
    try:
        return "." in text + wanted and float(text) == float(wanted)
    except ValueError:
        return False


def wanted_rows(sheet: Sheet) -> np.ndarray:
    """Those with the values that the user chose."""
    kept = np.ones(len(sheet.cells), bool)
    for name, values in sheet.options.keep.items():
        labels = cells.labels(sheet, column := sheet.column(name), required=False)
        matches = np.array([[_same(text, wanted) for text in labels.categories] for wanted in values], bool)
        if absent := [wanted for wanted, own in zip(values, matches, strict=True) if not own.any()]:
            raise InputError(
                f"No row of {sheet.name} has {listing(absent)} in {column!r}. Its values are "
                f"{listing(labels.categories)}."
            )
        kept &= matches[:, labels.codes].any(0)
    if not kept.any():
        raise InputError(f"No row of {sheet.name} has all the values that are to be kept. Ask for fewer.")
    if not kept.all():
        sheet.options.notes.append(
            f"Kept {kept.sum():,} of {len(kept):,} rows of {sheet.name}, by their {listing(sheet.options.keep)}."
        )
    return kept
