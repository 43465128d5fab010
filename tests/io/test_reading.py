import bz2
import gzip
import io
import lzma
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_bamifun as bf
from torch_bamifun.io import sources, writing

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
CLEAN = "subject,time,value\n007,1,1.5\n7,2,\nNA,1,-2.25\nZoë,3,1200\n"
ROWS = [("007", 1, 1.5), ("7", 2, None), ("NA", 1, -2.25), ("Zoë", 3, 1200)]


def rows(table):
    return [tuple(None if pd.isna(cell) else cell for cell in row) for row in table.itertuples(index=False)]


@pytest.fixture
def read(tmp_path):
    def read(content, metadata=None, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        if metadata:
            options["metadata"] = tmp_path / "samples"
            options["metadata"].write_text(metadata)
        return rows(bf.read(tmp_path / "table", **options))

    return read


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
    "big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands": CLEAN.replace("1200", '"1,200"').replace("-", "\u2212"),
    "title": "Study 12,,\nExported May 3, 2020\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "spaces and case": CLEAN.replace(",", " , ").replace("subject", " Subject").replace("value", "VALUE"),
    "missing": CLEAN.replace("2,\n", "2,#N/A\n"),
    "R's write.csv": "".join(f'"{n or ""}",{line}\n' for n, line in enumerate(CLEAN.splitlines())),
    "R's write.table": "".join(
        f"{n or ''} {line.replace(',', ' ')}\n".lstrip()
        for n, line in enumerate(CLEAN.replace("2,\n", "2,NA\n").splitlines())
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(read, name):
    assert read(SAVED[name]) == ROWS


@pytest.mark.parametrize("kind", ["excel", "parquet"])
def test_binary_tables(read, kind):
    table, buffer = pd.DataFrame(ROWS, columns=["subject", "time", "value"]), io.BytesIO()
    getattr(table, f"to_{kind}")(buffer, index=False)
    assert read(buffer.getvalue()) == ROWS
    with pytest.raises(bf.InputError, match="damaged"):
        read(buffer.getvalue()[:-30])


def test_arrays(read):
    values = np.array([[1.0, np.nan], [3, 4]])
    np.save(buffer := io.BytesIO(), values)
    assert read(buffer.getvalue()) == [("0", 0, 1), ("0", 1, None), ("1", 0, 3), ("1", 1, 4)]
    np.savez(buffer := io.BytesIO(), data=values[None], time=[5, 9], feature=["a", "b"])
    assert read(buffer.getvalue())[2] == ("0", "b", 5, 3)
    np.save(buffer := io.BytesIO(), values.astype(object))
    with pytest.raises(bf.InputError, match="pickled"):
        read(buffer.getvalue())


@pytest.mark.parametrize("header", ["id,1,2.5,sex", ",X1,X2.5,sex", "Patient,day_1,day_2.5,sex"])
def test_wide_tables(read, header):
    assert read(f"{header}\na,5,,F\nb,6,7,M\n") == [("a", 1, 5), ("a", 2.5, None), ("b", 1, 6), ("b", 2.5, 7)]


def test_a_row_a_visit(read):
    text = "id,day,weight,x,y,z,note\na,1,30,0.2,0.8,0,ok\na,2,31,0.5,0.25,0.25,ill\n"
    with pytest.warns(bf.DataWarning, match="not used: 'weight', 'note'"):
        assert read(text)[:3] == [("a", "x", 1, 0.2), ("a", "y", 1, 0.8), ("a", "z", 1, 0)]
    assert [row[1] for row in read(text, features="weight:x")] == ["weight", "x"] * 2


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2020-04-03", "2020-04-13", {}),
        ("03/04/2020", "13/04/2020", {}),
        ("4/3/20", "4/13/20", {}),
        ("3 Apr 2020", "13-Apr-20", {}),
        ("20200403", "20200413", {}),
    ],
)
def test_dates(read, first, second, options):
    text = f"id,date,value\na,{first},1\na,{second},2\n"
    assert [row[1] for row in read(text)] == [pd.Timestamp("2020-04-03"), pd.Timestamp("2020-04-13")]
    assert [row[1] for row in read(text, since_first=True)] == [0, 10]


def test_clock_times(read):
    assert [row[1] for row in read("id,time,value\na,12:30 AM,1\na,2:00 pm,2\n", since_first=True)] == [0, 13.5]


@pytest.mark.parametrize(
    ("text", "message", "mend"),
    [
        ("id,time,value\na,03/04/2020,1\n", "Row 2 .*'03/04/2020' in column 'time'.*--dates", {"dates": "dmy"}),
        ("id,time,value\na,1,2\na,2,<LOD\n", "Row 3 .*'<LOD' in column 'value'.*--missing", {"missing": "<LOD"}),
        ('id,time,value\na,1,"1,234"\n', "Row 2 .*'1,234'.*--decimal", {"decimal": "comma"}),
        ("who,time,value\na,1,2\n", "no column 'subject'.*'who'", {"subject": "WHO"}),
        ("id,day,week,value\na,1,2,3\n", "could each be the time", {"time": "day"}),
        (
            "id,time,what,value\n" + "".join(f"a,{n // 2},{'xy'[n % 2]},1\n" for n in range(8)),
            "differ in 'what'",
            {"feature": "what"},
        ),
        ("id,time,value\na,1,2\na,2\n", "Row 3 .* has 2 cells", None),
        ("id,time,value\na,1,2\na,2,3\na,3,4\na,4,5\na,5,1,5\n", "Row 6 .* has 4 cells", None),
        ('id,time,value\n"a,1,2\na,2,3\n', "quote", None),
        ("id,time,value\n,1,2\n", "Row 2 .*id is needed", None),
        ("id,time,value\na,1,inf\n", "not a finite number", None),
        ("id,time,value,value\na,1,2,3\n", "several columns named 'value'", None),
        ("id,1,2\na,1,2\nTotal,1,2\n", "summary", None),
        ("id,time,value\n", "no rows", None),
        ("id,time,value\na,1,2\n".encode("utf-16-le"), "no byte-order mark.*--encoding", {"encoding": "utf-16-le"}),
        (gzip.compress(b"id,time,value\na,1,2\n", mtime=0)[:-9], "truncated or damaged", None),
    ],
)
def test_doubt_is_an_error_that_names_the_mend(read, text, message, mend):
    with pytest.raises(bf.InputError, match=message):
        read(text)
    assert mend is None or read(text, **mend)


def test_bombs_are_refused(read, monkeypatch):
    monkeypatch.setattr(sources, "FREE_BYTES", 10**6)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", b"0" * 10**7)
    for bomb in (gzip.compress(b"0" * 10**7), buffer.getvalue()):
        with pytest.raises(bf.InputError, match="limit"):
            read(bomb)


SAMPLES = "sample-id\tinfant\tday\n#q2:types\tcategorical\tnumeric\n1\tA\t0\n2\tA\t5\n9\tB\t1\n"
JOINED = [("A", "x", 0, 4), ("A", "y", 0, 0), ("A", "x", 5, 1), ("A", "y", 5, 2)]


def feature_table(kind):
    import biom
    import h5py

    table, buffer = biom.Table(np.array([[4, 1, 7], [0, 2, 7]]), ["x", "y"], ["1", "2", "3"]), io.BytesIO()
    texts = {"json": table.to_json("test"), "convert": table.to_tsv(), "rows": "sample,x,y\n1,4,0\n2,1,2\n3,7,7\n"}
    texts["R"] = '"","X1","X2","X3","taxonomy"\n"x",4,1,7,"k__A"\n"y",0,2,7,"k__B"\n'
    if kind in texts:
        return texts[kind]
    with h5py.File(buffer, "w") as file:
        table.to_hdf5(file, "test")
    if kind == "hdf5":
        return buffer.getvalue()
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("some-uuid/data/feature-table.biom", buffer.getvalue())
    return packed.getvalue()


@pytest.mark.parametrize("kind", ["json", "convert", "rows", "R", "hdf5", "qza"])
def test_feature_tables_join_on_numeric_ids(read, kind):
    with pytest.warns(bf.DataWarning) as caught:
        assert read(feature_table(kind), SAMPLES, subject="infant") == JOINED
    said = " ".join(str(warning.message) for warning in caught)
    assert "Dropped 1 samples of table" in said and "not in table: '9'" in said
    with pytest.raises(bf.InputError, match="No sample"):
        read(feature_table(kind), "sample\tsubject\ttime\nother\tA\t1\n")


@given(
    st.lists(
        st.tuples(
            st.text("=+-@'\",;<é 01a", min_size=1, max_size=5).filter(
                lambda text: text == text.strip() and not text.startswith('="')
            ),
            st.floats(-1e9, 1e9),
        ),
        min_size=1,
        max_size=6,
    )
)
def test_what_is_written_is_read_back(pairs):
    table = pd.DataFrame(
        [(name, n / 4, value) for n, (name, value) in enumerate(pairs)], columns=["subject", "time", "value"]
    )
    with tempfile.TemporaryDirectory() as folder:
        writing.write_csv(table, Path(folder) / "table.csv")
        assert rows(bf.read(Path(folder) / "table.csv")) == rows(table)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_too_many_cells_are_refused_before_the_text_is_decoded(read, encoding, monkeypatch):
    monkeypatch.setattr(sources, "MAX_CELLS", 8)
    monkeypatch.delattr("torch_bamifun.io.delimited.decode")
    with pytest.raises(bf.InputError, match="over 8 cells"):
        read(CLEAN.encode(encoding))
