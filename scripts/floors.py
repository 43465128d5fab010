"""Run the tests with every dependency, and those of the extras, at the oldest version that pyproject.toml allows.

It needs Python 3.11, and downloads the usual build of torch, which takes several GB. Other arguments go to pytest.
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def floors() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    every = [*project["dependencies"], *(own for extra in project["optional-dependencies"].values() for own in extra)]
    found = (re.fullmatch(r"([\w-]+)>=([\d.]+)[^;]*(;.*)?", requirement) for requirement in every)
    return [f"{match[1]}=={match[2]}{match[3] or ''}" for match in found if match]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--venv", type=Path, default=ROOT / ".venv" / "floors", help="it is made if it does not exist")
    arguments, rest = parser.parse_known_args()
    python = arguments.venv.resolve() / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(arguments.venv, with_pip=True)
    print(*floors(), sep="\n", flush=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *floors(), "--editable", ".[dev]"], cwd=ROOT, check=True)
    return subprocess.run([python, "-m", "pytest", "-q", *rest], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
