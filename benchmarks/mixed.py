"""The figures of docs/mixed.md:  python -m benchmarks.mixed PART [--shared FOLDER] [--genes N]

FOLDER holds data/geomx_kidney and reference/geodiff. The part `slopes` needs Rscript with glmmTMB.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

import countzoo as cz
from benchmarks.suite.job import Folders
from benchmarks.suite.jobs.random_intercept import DESIGN, gaps_to_glmmtmb, glmmtmb_command, write_inputs
from countzoo.protocol import Model
from tests.models.mixed import quadrature
from tests.models.mixed.studies import (
    model,
    study,
)

SD = "sd(Intercept|slide)"


def exact(options: argparse.Namespace) -> None:
    for mean in (50, 3):
        data = study(options.genes or 20, mean=mean)
        truth = pd.DataFrame(quadrature.table(data).T, columns=["log2_fc", "se", "sd"])
        for backend in ("laplace", "mcem"):
            results = cz.fit(model(reml=False, test="wald"), data, backend).results()
            _print_gaps(f"mean count {mean}, {backend} against quadrature", results, truth)


def slopes(options: argparse.Namespace) -> None:
    """The genes of the suite's job, which has a random intercept, with a correlated slope as well."""
    design = "~ region + (1 + region | slide)"
    with tempfile.TemporaryDirectory() as name:
        folders = Folders(options.shared, Path(name))
        write_inputs(folders)
        subprocess.run([str(word) for word in glmmtmb_command(folders, design)], check=True)
        data = cz.read(folders.work / "counts.csv", samples=folders.work / "samples.csv")
        fit = cz.fit(cz.models.NBMixed(design=design, size_factors="size", reml=False, test="wald"), data)
        print(_statuses(fit), gaps_to_glmmtmb(folders, fit).agg(["size", "count", "max"]), sep="\n")


def mcem(options: argparse.Namespace) -> None:
    """On the 16 ROIs and 30 genes of the GeoDiff reference, with its size factors and precision."""
    reference = options.shared / "reference/geodiff"
    sizes = pd.read_csv(reference / "nbth_rois.csv", index_col=0)["alpha"]
    theirs = pd.read_csv(reference / "mixed_intercept.csv", index_col=["seed", "target"])
    data = _kidney(options.shared)
    data = data[sizes.index, data.var["target"].isin(theirs.loc[123].index) | _negative(data)].copy()
    data.obs["alpha"] = sizes
    names = ["Intercept", "region[T.tubule]"]
    precision = pd.DataFrame(
        pd.read_csv(reference / "de_default_precision.csv", index_col=0).to_numpy(), names, names
    )
    mixed = cz.models.ThresholdMixed(
        design=DESIGN, signal_size_factors="alpha", precision=precision, share_variances=False
    )

    (first, _), (second, seconds) = (_timed(mixed, data, "mcem", seed=seed) for seed in (123, 456))
    print(f"mcem: {1000 * seconds / 30:.1f} CPU ms a gene; {_statuses(first)}, {_statuses(second)}")
    tables = [
        pd.DataFrame(
            {
                "regiontubule": fit.results().set_index("feature")["log2_fc"],
                "se_regiontubule": fit.results().set_index("feature")["se"],
                "intercept": fit.estimates()["coefficients"]["Intercept"],
                "var_intercept": fit.results().set_index("feature")[SD] ** 2,
            }
        )
        for fit in (first, second)
    ]
    gaps = {
        "countzoo": tables[0] - tables[1],
        "GeoDiff": theirs.loc[123, tables[0].columns] - theirs.loc[456, tables[0].columns],
    }
    for name, gap in gaps.items():
        print(f"{name}, seed against seed:\n{gap.astype(float).abs().agg(['median', 'max']).round(4)}")
    _print_gaps(
        "laplace against mcem", cz.fit(mixed, data).results(), first.results().rename(columns={SD: "sd"})
    )


def _kidney(shared: Path) -> AnnData:
    folder = shared / "data/geomx_kidney"
    return cz.read(folder / "counts.csv.gz", samples=folder / "samples.csv", features=folder / "probes.csv")


def _negative(data: AnnData) -> pd.Series:
    return data.var["target"] == "NegProbe-WTX"


def _timed(mixed: Model, data: AnnData, backend: str | None = None, **options: Any) -> tuple[cz.Fit, float]:
    started = time.process_time()
    return cz.fit(mixed, data, backend, **options), time.process_time() - started


def _statuses(fit: cz.Fit) -> dict[str, int]:
    return fit.results()["status"].value_counts().to_dict()


def _print_gaps(title: str, ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    gaps = {
        "log2_fc": ours["log2_fc"] - theirs["log2_fc"],
        "se, relative": ours["se"] / theirs["se"] - 1,
        "sd": ours[SD] - theirs["sd"],
    }
    print(f"{title}:\n{pd.DataFrame(gaps).abs().agg(['count', 'median', 'max']).map('{:.2g}'.format)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exact, slopes, mcem)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--shared", type=Path, default=Path("../shared"))
    parser.add_argument("--genes", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cz.CountzooWarning)
    parts[arguments.part](arguments)
