"""`bamifun inspect`. It needs no torch, so that it answers at once."""

from argparse import Namespace

from ..errors import listing
from .files import read_tables


def run(arguments: Namespace) -> None:
    _, table, options = read_tables(arguments)[0]
    values, times = table["value"].dropna(), table["time"]
    found = {
        role: f"{table[role].nunique():,}: {listing(table[role].unique(), 4)}"
        for role in ("subject", "feature")
        if role in table
    }
    found["time"] = f"{times.nunique():,} from {times.min()} to {times.max()}"
    found["value"] = f"{len(values):,} from {values.min():g} to {values.max():g}; {len(table) - len(values):,} missing"
    for role, text in found.items():
        flag = "features" if role in ("feature", "value") and "features" in options.roles else role
        print(f"{role:8} {text}\n{'':8} from {options.roles.get(flag, 'the cells')}; to change it, --{flag}")
    print(*(f"note: {note}" for note in dict.fromkeys(options.notes)), "", sep="\n")
    print(table.head(6).to_string(index=False, max_colwidth=40))
