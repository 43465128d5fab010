"""Files with random faults read alike whole and as text, and in pieces with their decimals as numbers."""

import warnings

import numpy as np
import pytest

import torch_bamifun as bf
from torch_bamifun.io import delimited, sheets, time_cells

ODD_VALUES = [
    "",
    "NA",
    "nan",
    "NaN",
    "N/A",
    ".",
    "-999",
    " 2.5 ",
    "\xa03.5",
    "1e3",
    "0.30000000000000004441",
    "0.00000000000000000000123",
    "inf",
    "<0.5",
    '"4.5"',
    "oops",
    "TRUE",
]
ODD_IDS = ["", "NA", "007", " s1", "s1 ", "\u00e9", '"s2"', "#s"]
ODD_TIMES = ["", "NA", " 3 ", "-999", "x"]


def random_file(rng):
    mark, count = rng.choice([",", ";", "\t"]), 80
    name = rng.choice(["s{}", "{}", "1.{}0", "participant_number_{}"])
    stamp = rng.choice(["{}", "{}.25", "2021-03-20 08:{:02}", "3/20/21 8:{:02}"])
    rows = [[name.format(n // 2), stamp.format(n % 59), f"{rng.normal():.4f}"] for n in range(count)]
    for column, odd in enumerate((ODD_IDS, ODD_TIMES, ODD_VALUES)):
        for _ in range(rng.poisson(2 if column == 2 else 0.5)):
            rows[rng.integers(count)][column] = str(rng.choice(odd))
    for row in (["", "", ""], [" ", "", " "], ["NA"] * 3, ["# a remark", "", ""], [""], ["subject", "time", "value"]):
        if rng.random() < 0.12:
            rows.insert(rng.integers(count + 1), row)
    lines = ["A title"] * (rng.random() < 0.2) + [mark.join(row) for row in [["subject", "time", "value"], *rows]]
    text = rng.choice(["\n", "\r\n"]).join([*lines, *[""] * rng.integers(2)])
    options = {"blank_zero": rng.random() < 0.4, "censored": rng.random() < 0.3, "missing": ["-999"] * rng.integers(2)}
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "cp1252"])), options


def outcome(path, options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            table = bf.read(path, **options)
        except bf.InputError as error:
            return str(error)
    return table.astype(str).fillna("").to_numpy().tolist(), sorted(str(own.message) for own in said)


@pytest.mark.parametrize("seed", range(4))
def test_size_changes_nothing(seed, tmp_path, monkeypatch):
    rng, path, parsed = np.random.default_rng(seed), tmp_path / "data.csv", []
    real = sheets.Body.sheet

    def counting(body, cells, options):
        parsed.append((cells.dtypes == "float64").any())
        return real(body, cells, options)

    monkeypatch.setattr(sheets.Body, "sheet", counting)
    for _ in range(40):
        content, options = random_file(rng)
        path.write_bytes(content)
        small = outcome(path, options)
        with monkeypatch.context() as patch:
            for module, name, value in (
                (delimited, "LARGE", 0),
                (sheets, "PIECE", 100),
                (time_cells, "MANY", 10),
            ):
                patch.setattr(module, name, value)
            assert outcome(path, options) == small, (content, options)
    assert sum(parsed) >= 5  # some columns were held as numbers
