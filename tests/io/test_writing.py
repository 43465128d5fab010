"""A folder of results is filled whole or not at all."""

from pathlib import Path

import pytest

import torch_bamifun as bf
from torch_bamifun.cli.main import main
from torch_bamifun.io import writing

from support.helpers import SHORT_FLAGS, as_table, gappy


def test_a_locked_result_mixes_nothing(tmp_path, monkeypatch):
    as_table(gappy(6, 8)).to_csv(tmp_path / "data.csv", index=False)
    command, real = (
        ["impute", str(tmp_path / "data.csv"), "--out", str(tmp_path / "out"), "--overwrite", *SHORT_FLAGS],
        Path.replace,
    )
    assert main(command) == 0
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    def replace(path, target):
        if path == tmp_path / "out" / "report.html":
            raise PermissionError("in use")
        return real(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    assert main([*command, "--seed", "1"]) == 2
    assert {name: (tmp_path / "out" / name).read_bytes() for name in before} == before
    assert {path.name for path in (tmp_path / "out").glob("new-results*/*")} == set(before)


def test_a_killed_run_s_folder_is_removed_and_a_live_one_s_is_not(tmp_path):
    (dead := tmp_path / ".unfinished-dead").mkdir()
    for path in (dead / "imputed.csv", tmp_path / ".unfinished-dead.lock"):
        path.touch()
    with writing.result_folder(tmp_path, lambda: ["a"], False, []) as live:
        with writing.result_folder(tmp_path, lambda: ["b"], False, []) as other:
            (other / "b").touch()
        assert not dead.exists()
        (live / "a").touch()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_overlapping_runs_do_not_mix_and_the_later_is_never_thrown_away(tmp_path):
    def run(folder, overwrite):
        with writing.result_folder(folder, lambda: ["a", "b"], overwrite, []) as slow:
            with writing.result_folder(folder, lambda: ["a", "b"], True, []) as fast:
                (fast / "b").write_text("fast")
            (slow / "a").write_text("slow")

    run(tmp_path / "first", True)
    assert [own.name for own in (tmp_path / "first").iterdir()] == ["a"]
    with pytest.raises(bf.InputError, match="results are in"):
        run(tmp_path / "second", False)
    assert [own.read_text() for own in (tmp_path / "second").glob("new-results*/a")] == ["slow"]
