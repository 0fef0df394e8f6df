"""Each program's results, kept in a folder so that a side is run only once."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import countzoo as cz
from benchmarks.measure import Cost, measure
from benchmarks.screens.real import OPTIONS, Screen

PEER = "pysceptre"
SIDES = ("score", "wald", PEER)
_PEER_SCRIPT = Path(__file__).parents[1] / "peers/run_pysceptre.py"


@dataclass(frozen=True)
class Bench:
    folder: Path
    sides: list[str]
    peer_python: str

    def path(self, side: str, name: str) -> Path:
        (self.folder / side).mkdir(parents=True, exist_ok=True)
        return self.folder / side / name

    def p_values(self, side: str, name: str, screen: Screen, pairs: pd.DataFrame) -> pd.DataFrame:
        """The pairs, each with its `p_value` or NaN."""
        kept = self.path(side, f"{name}.csv")
        if not kept.exists() and side == PEER:
            measure(self.peer_command(screen, pairs, kept, screen.moi))
        elif not kept.exists():
            _fit(screen, pairs, side).to_csv(kept, index=False)
        return pairs.merge(pd.read_csv(kept)[["gene", "target", "p_value"]], how="left")

    def peer_command(self, screen: Screen, pairs: pd.DataFrame, out: Path, mode: str) -> list[object]:
        pairs.to_csv(listed := out.with_suffix(".pairs.csv"), index=False)
        # Idle BLAS threads would add to its CPU time.
        return [
            "env",
            "OPENBLAS_NUM_THREADS=1",
            self.peer_python,
            _PEER_SCRIPT,
            screen.folder,
            listed,
            out,
            mode,
        ]

    def cost(self, side: str, name: str, command: list[object], cache: Path | None = None) -> Cost:
        kept = self.path(side, f"{name}.json")
        if not kept.exists():
            kept.write_text(json.dumps(measure(command, cache)))
        return Cost(*json.loads(kept.read_text()))


def _fit(screen: Screen, pairs: pd.DataFrame, test: str) -> pd.DataFrame:
    model = cz.models.GLMEIV(
        guides=screen.guides,
        pairs=pairs[["gene", "target"]],
        control_targets=screen.controls,
        test=test,
        **OPTIONS,
    )
    with warnings.catch_warnings(action="ignore", category=cz.CountzooWarning):
        results = cz.fit(model, screen.data).results()
    return results.rename(columns={"feature": "gene", "contrast": "target"})
