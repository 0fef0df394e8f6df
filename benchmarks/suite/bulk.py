"""The real bulk RNA-seq sets, and how nb_glm and its peers are run on them."""

import importlib.util
import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.suite.job import PEERS, Check, Folders, Installed
from countzoo import Fit


class Experiment(NamedTuple):
    counts: str
    design: str
    contrast: tuple[str, str, str]

    def files(self, shared: Path) -> tuple[Path, Path]:
        counts = shared / "data" / self.counts
        return counts, counts.with_name("samples.csv")

    def config(self, shared: Path, counts: Path | None = None) -> str:
        whole, samples = self.files(shared)
        return f"""
            [data]
            counts = {json.dumps(str(counts or whole))}
            samples = {json.dumps(str(samples))}
            [model]
            name = "nb_glm"
            design = "{self.design}"
            contrast = {json.dumps(self.contrast)}
            moderated = false
        """

    def edger(self) -> Installed:
        factor, _, reference = self.contrast

        def command(folders: Folders) -> list[object]:
            given = *self.files(folders.shared), self.design, factor, reference
            return ["Rscript", PEERS / "edger.R", *given, folders.work / "edger.csv"]

        return Installed("edgeR", command)


PASILLA = Experiment("pasilla/counts.tsv", "~ type + condition", ("condition", "treated", "untreated"))
YEAST48 = Experiment("yeast48/counts.csv.gz", "~ genotype", ("genotype", "Snf2", "WT"))


def pydeseq2() -> tuple[Installed, ...]:
    """On pasilla, if it is installed here or in the Python that PYDESEQ2_PYTHON names."""
    python = os.environ.get("PYDESEQ2_PYTHON") or (importlib.util.find_spec("pydeseq2") and sys.executable)

    def command(folders: Folders) -> list[object]:
        return [
            python,
            PEERS / "run_pydeseq2.py",
            folders.shared / "data/pasilla",
            folders.work / "pydeseq2.csv",
        ]

    return (Installed("PyDESeq2", command),) if python else ()


def calls_overlap_edger(folders: Folders, fit: Fit) -> Check:
    ours, theirs = (
        set(table.query("fdr <= 0.05")["feature"])
        for table in (fit.results(), pd.read_csv(folders.work / "edger.csv"))
    )
    overlap = len(ours & theirs) / len(ours | theirs)
    return Check(
        f"Calls overlap edgeR's with a Jaccard index of {overlap:.3f} (at least 0.9)", overlap >= 0.9
    )
