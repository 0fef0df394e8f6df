"""glm_eiv on whole screens, beside pysceptre. It writes its tables into the manual.

python -m benchmarks.screens DATA FOLDER rates    error rates and power in two real screens
python -m benchmarks.screens DATA FOLDER time     all pairs of one of them
python -m benchmarks.screens DATA FOLDER large    200,000 simulated cells, with up to a million pairs

DATA holds crispr_screen and papalexi. FOLDER keeps each side's results: delete a side's subfolder to run it
again. PYSCEPTRE_PYTHON names a Python that has pysceptre, if this one does not.
"""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.error_rates.__main__ import markdown, with_table
from benchmarks.screens.error_rates import error_rates
from benchmarks.screens.real import real_screens
from benchmarks.screens.sides import SIDES, Bench
from benchmarks.screens.timing import all_pairs, large

DOCS = Path(__file__).parents[2] / "docs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=["rates", "time", "large"])
    parser.add_argument("--sides", nargs="+", choices=SIDES, help="Only these; printed and not written")
    parser.add_argument("--genes", type=int, nargs="+", default=[100, 1000], help="Of the large screens")
    given = parser.parse_args()
    peer_python = os.environ.get("PYSCEPTRE_PYTHON", sys.executable)
    bench = Bench(given.folder.absolute(), given.sides or list(SIDES), peer_python)
    screens = real_screens(given.data.absolute())

    if given.part == "rates":
        page, tables = DOCS / "error-rates.md", error_rates(bench, screens)
    else:
        page = DOCS / "performance.md"
        tables = all_pairs(bench, screens[0]) if given.part == "time" else large(bench, given.genes)
    for title, table in tables.items():
        print(f"{title}\n\n{markdown(table)}", flush=True)
        if not given.sides:
            page.write_text(with_table(page.read_text(encoding="utf-8"), title, table), encoding="utf-8")


if __name__ == "__main__":
    main()
