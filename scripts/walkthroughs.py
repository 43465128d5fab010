"""Run the walkthroughs, and rewrite their printed output and pictures. With Chromium, also the README's report."""

import io
import re
import shutil
import subprocess
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

from torch_bamifun.cli.main import main as bamifun

DOCS = Path(__file__).resolve().parent.parent / "docs"
BLOCK = re.compile(r"(```python\n(.*?)```\n\n```text\n).*?```", re.DOTALL)
REPORT = "impute trial.csv --value score --compare arm --reference placebo --seed 0 --out trial"


def picture_of_report(browser: str, score: Any, patients: pd.DataFrame) -> None:
    table = pd.DataFrame(score.round(1), columns=[1, 2, 4, 6]).join(patients["arm"]).reset_index(names="patient")
    table.melt(["patient", "arm"], var_name="week", value_name="score").to_csv("trial.csv", index=False)
    bamifun(REPORT.split())
    flags = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1000,900", "--screenshot=report.png"]
    subprocess.run([browser, *flags, Path("trial/report.html").resolve().as_uri()], check=True, capture_output=True)


def main() -> None:
    page, names = DOCS / "walkthroughs.md", dict[str, Any]()
    matplotlib.rcParams["savefig.dpi"] = 80

    def run(block: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(block[2], names)
        return f"{block[1]}{printed.getvalue()}```"

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        page.write_text(BLOCK.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")
        if browser := shutil.which("chromium"):
            picture_of_report(browser, names["score"], names["patients"])
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "pictures")


if __name__ == "__main__":
    main()
