"""limma-voom and edgeR on many rounds, in one R process."""

import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd


class Round(NamedTuple):
    counts: pd.DataFrame
    """Genes x samples."""
    samples: pd.DataFrame
    formula: str
    """Its last coefficient is tested."""
    block: str = ""
    """The sample column for duplicateCorrelation."""


def run_peer(method: str, rounds: Sequence[Round]) -> list[pd.DataFrame]:
    """`method` is "voom", "edger_lrt" or "edger_ql". Each table has the columns of a results table."""
    with tempfile.TemporaryDirectory() as folder:
        for number, each in enumerate(rounds):
            each.counts.to_csv(f"{folder}/{number}.counts.csv")
            each.samples.to_csv(f"{folder}/{number}.samples.csv")
            Path(f"{folder}/{number}.job").write_text(f"{each.formula}\n{each.block}\n")
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), method, folder], check=True)
        return [
            pd.read_csv(f"{folder}/{number}.out.csv").assign(status="ok") for number in range(len(rounds))
        ]
