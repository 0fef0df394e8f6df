"""glm_eiv on a whole real screen, from one config; and on one simulated pair of 200,000 cells.

python -m benchmarks.crispr_screen SCREEN_FOLDER OUT_FOLDER

SCREEN_FOLDER is a Cell Ranger folder that also has cells.csv, guides.csv and pairs.csv.
"""

import sys
import time
from pathlib import Path

import pandas as pd

import countzoo as cz
from benchmarks.glm_eiv_coverage import independent_pairs
from benchmarks.measure import countzoo_run, measure, print_costs

CONFIG = """
[data]
counts = '{screen}'
samples = '{screen}/cells.csv'
guides = '{screen}/guides.csv'
pairs = '{screen}/pairs.csv'

[model]
name = "glm_eiv"
design = "~ batch + p_mito"
gene_library_size = "gene_n_umis"
guide_library_size = "grna_n_umis"
"""


def whole_screen(screen: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    config = out / "screen.toml"
    config.write_text(CONFIG.format(screen=screen.resolve()))
    print_costs({"Whole screen with its report, empty compilation cache": measure(countzoo_run(config, out))})
    results = pd.read_csv(out / "results.csv")
    print("\n| Pairs | Number | Tested | p < 0.05 | fdr < 0.05 |\n|---|---|---|---|---|")
    for kind, rows in results.groupby("type"):
        counts = [rows["p_value"].count(), *(rows[["p_value", "fdr"]] < 0.05).sum()]
        print(f"| {kind} | {len(rows)} | {' | '.join(map(str, counts))} |")


def large_pair() -> None:
    options, data = independent_pairs(1, 200_000, pi=0.02)
    model = cz.models.GLMEIV(**options)
    cz.fit(model, data)
    started = time.process_time()
    status = cz.fit(model, data).results()["status"][0]
    print(f"\nOne pair of 200,000 cells, once compiled: {time.process_time() - started:.2f} CPU s, {status}")


if __name__ == "__main__":
    whole_screen(*map(Path, sys.argv[1:]))
    large_pair()
