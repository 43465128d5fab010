"""What one sweep over timing.py's billion cells would hold on a GPU, by the tests' count of live bytes on a CPU.

It leaves out what the allocator caches and what the driver takes.
"""

import argparse
import runpy
from pathlib import Path

from timing import BILLION, SWEEP_SIZES

COUNTER = Path(__file__).resolve().parent.parent / "tests" / "support" / "memory.py"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--card", type=float, default=8, help="its free memory, in GB")
    card, (subjects, features, _, visits) = 1e9 * parser.parse_args().card, BILLION
    sweep_memory = runpy.run_path(str(COUNTER))["sweep_memory"]
    for name, sizes in {"rank 8, 4 factors and 16 basis functions": SWEEP_SIZES, "the largest sizes": None}.items():
        peak, blocks = sweep_memory(subjects, features, visits, card, sizes)
        print(f"At {name}: {peak / 1e9:.1f} GB; blocks of subjects: {blocks}")


if __name__ == "__main__":
    main()
