"""Make .venv from pinned versions, then run the demo or the tests. It needs only Python 3.11 or later."""

import argparse
import os
import platform
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PINS = ROOT / "scripts" / "constraints.txt"
PYTHON = ROOT / ".venv" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {  # the extra that each needs, and what it runs
    "demo": ("", ["torch_bamifun", "demo"]),
    "test": ("[dev]", ["pytest", "-q", "--dist", "worksteal", "-n", str(min(4, os.cpu_count() or 1))]),
}


def cause(errors: str) -> str:
    if re.search("Retrying|ConnectionError|ProxyError|SSLError|timed out", errors):
        return "The package index could not be reached. Check the network."
    if "ResolutionImpossible" in errors:
        return 'Two pinned versions conflict, which is our fault. Install without the pins: pip install ".[all]"'
    if re.search("No matching distribution|Requires-Python|Failed (to build|building)", errors):
        return (
            f"A pinned version has no wheel for Python {platform.python_version()} on {sys.platform} "
            f'{platform.machine()}. Use Python 3.11, or install without the pins: pip install ".[all]"'
        )
    return "The cause is above."


def install(extra: str) -> None:
    stamp = ROOT / ".venv" / f"installed{extra}"
    wanted = PINS.read_text() + (ROOT / "pyproject.toml").read_text()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print("Installing into .venv; the first time takes a few minutes.", flush=True)
    if not PYTHON.exists():
        venv.create(ROOT / ".venv", with_pip=True)
    # torch goes first, so that nothing else chooses its build.
    for target in (["torch"], ["--editable", f".{extra}"]):
        command = [PYTHON, "-m", "pip", "install", "--quiet", "--constraint", PINS, *target]
        done = subprocess.run(command, cwd=ROOT, stderr=subprocess.PIPE, text=True)
        if done.returncode:
            sys.exit(f"{done.stderr}\nThe installation failed. {cause(done.stderr)}")
    stamp.write_text(wanted)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    arguments, rest = parser.parse_known_args()
    extra, command = TASKS[arguments.task]
    install(extra)
    return subprocess.run([PYTHON, "-m", *command, *rest], cwd=ROOT if extra else None).returncode


if __name__ == "__main__":
    sys.exit(main())
