"""nb_glm on pasilla, beside edgeR and PyDESeq2; or its two Bayesian backends beside each other.

    python -m benchmarks.pasilla ../shared/data/pasilla [--peer-python PATH] [--bayesian]

Needs Rscript with edgeR, and a Python with pydeseq2.
"""

import argparse
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

from benchmarks.measure import Cost, countzoo_run, measure, median, print_costs

PEERS = Path(__file__).parent / "peers"
CONFIG = """
[data]
counts = '{folder}/counts.tsv'
samples = '{folder}/samples.csv'
[model]
name = "nb_glm"
design = "~ type + condition"
contrast = ["condition", "treated", "untreated"]
"""


def beside_peers(folder: Path, work: Path, peer_python: str, repeats: int) -> None:
    ours = countzoo_run(work / "config.toml", work, "--no-report")
    commands = {
        "countzoo, cold cache": (ours, None),
        "countzoo, warm cache": (ours, work / "cache"),
        "edgeR": (["Rscript", PEERS / "edger.R", folder, work / "edger.csv"], None),
        "PyDESeq2": ([peer_python, PEERS / "run_pydeseq2.py", folder, work / "pydeseq2.csv"], None),
    }
    measure(ours, work / "cache")
    rounds = [{name: measure(*command) for name, command in commands.items()} for _ in range(repeats)]
    print_costs({name: median([costs[name] for costs in rounds]) for name in commands})
    edger = statistics.median(float(costs["edgeR"].output.split()[-1]) for costs in rounds)
    print(f"\nThe fit alone, wall seconds: edgeR {edger:.2f}, countzoo's second {second_fit(folder):.2f}")
    calls = {
        name: set(pd.read_csv(work / f"{name}.csv").query("fdr <= 0.05")["feature"])
        for name in ("results", "edger", "pydeseq2")
    }
    for peer in ("edger", "pydeseq2"):
        both, either = calls["results"] & calls[peer], calls["results"] | calls[peer]
        print(f"Jaccard overlap of the calls with {peer}: {len(both) / len(either):.3f}")


def second_fit(folder: Path) -> float:
    import countzoo as cz

    warnings.simplefilter("ignore", cz.CountzooWarning)
    data = cz.read(folder / "counts.tsv", samples=folder / "samples.csv")
    seconds = []
    for _ in range(6):
        started = time.perf_counter()
        cz.fit(cz.models.NBGLM(design="~ type + condition"), data)
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[1:])


def bayesian(work: Path) -> None:
    costs: dict[str, Cost] = {}
    for backend in ("svi", "nuts"):
        costs[f"{backend}, cold cache"] = measure(
            countzoo_run(work / "config.toml", work / backend, "--backend", backend)
        )
    print_costs(costs)
    svi, nuts = (
        pd.read_csv(work / name / "results.csv").query("status != 'filtered'") for name in ("svi", "nuts")
    )
    print(
        f"\nnuts: {nuts['status'].value_counts().to_dict()}, reruns {nuts['reruns'].value_counts().to_dict()}"
    )
    mixed = (nuts["r_hat"] < 1.02) & (nuts["ess_bulk"] > 400)
    close = (svi["log2_fc"] - nuts["log2_fc"]).abs() < nuts["se"] / 4
    print(f"R-hat below 1.02 and bulk ESS above 400: {mixed.mean():.2%}")
    print(f"svi: {svi['status'].value_counts().to_dict()}; means within 0.25 sd of nuts: {close.mean():.2%}")
    print(f"Calls at 0.05: nuts {(nuts['fdr'] <= 0.05).sum()}, svi {(svi['fdr'] <= 0.05).sum()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--bayesian", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        (work / "config.toml").write_text(CONFIG.format(folder=given.folder.resolve()))
        if given.bayesian:
            bayesian(work)
        else:
            beside_peers(given.folder, work, given.peer_python, given.repeats)


if __name__ == "__main__":
    main()
