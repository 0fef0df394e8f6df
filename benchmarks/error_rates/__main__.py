"""Scores every model beside its peers on real counts, and writes the tables of docs/error-rates.md.

    python -m benchmarks.error_rates DATA [STUDY ...]

DATA is the folder of the data sets that the page lists. The peers need Rscript with edgeR and statmod.
"""

import argparse
import importlib
import pkgutil
import re
import warnings
from pathlib import Path

import pandas as pd

import countzoo as cz
from benchmarks.error_rates import studies

STUDIES = [module.name for module in pkgutil.iter_modules(studies.__path__)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("studies", nargs="*", help=f"Of {', '.join(STUDIES)}; by default all.")
    parser.add_argument("--rounds", type=int, help="For a quick look, which is printed and not written.")
    parser.add_argument("--page", type=Path, default=Path(__file__).parents[2] / "docs/error-rates.md")
    given = parser.parse_args()
    if unknown := set(given.studies) - set(STUDIES):
        parser.error(f"there is no study {', '.join(unknown)}")
    warnings.simplefilter("ignore", cz.CountzooWarning)
    for name in given.studies or STUDIES:
        study = importlib.import_module(f"{studies.__name__}.{name}")
        for title, table in study.run(given.data, given.rounds or study.ROUNDS).items():
            print(f"{title}\n\n{markdown(table)}", flush=True)
            if not given.rounds:
                page = given.page.read_text(encoding="utf-8")
                given.page.write_text(with_table(page, title, table), encoding="utf-8")


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        return "" if pd.isna(value) else f"{value:.3f}" if isinstance(value, float) else str(value)

    head, *rows = (
        [cell(value) for value in row] for row in [table.columns, *table.astype(object).to_numpy()]
    )
    return f"| {' | '.join(head)} |\n{'|---' * len(head)}|\n" + "".join(
        f"| {' | '.join(row)} |\n" for row in rows
    )


def with_table(page: str, title: str, table: pd.DataFrame) -> str:
    """In place of the one that follows the comment with its title."""
    found = re.search(rf"<!-- {re.escape(title)} -->\n(\n(?:\|.*\n)+)?", page)
    assert found, f"the page has no <!-- {title} -->"
    return f"{page[: found.start()]}<!-- {title} -->\n\n{markdown(table)}{page[found.end() :]}"


if __name__ == "__main__":
    main()
