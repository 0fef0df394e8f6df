"""GeoMx from probe counts to differential expression: GeoDiff's 16 kidney ROIs, and every target."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from benchmarks.suite.job import Check, Folders, Job, Recorded

if TYPE_CHECKING:
    from countzoo import Fit

_STAGES = ["background", "score", "nbth", "de_default_all_genes"]
_LEAST_CONVERGED = 0.995
# The package stops short of the size factors' maximum, by up to 5.5% or 0.08 in log2.
_LARGEST_GAP = 0.08


def _reference(folders: Folders, name: str) -> pd.DataFrame:
    return pd.read_csv(folders.shared / "reference/geodiff" / name, index_col=0)


def _config(folders: Folders) -> str:
    kidney, rois = folders.shared / "data/geomx_kidney", _reference(folders, "rois.csv")
    pd.read_csv(kidney / "counts.csv.gz", index_col=0)[rois.index].to_csv(folders.work / "counts.csv")
    rois.to_csv(folders.work / "samples.csv")
    return f"""
[data]
counts = '{folders.work / "counts.csv"}'
samples = '{folders.work / "samples.csv"}'
features = '{kidney / "probes.csv"}'

[model]
name = "threshold_de"
design = "~ region"
contrast = ["region", "tubule", "glomerulus"]
two_step_prior = true
"""


def _recorded_cpu(folders: Folders) -> float:
    return float(_reference(folders, "timings.csv").loc[_STAGES, "user_cpu_s"].sum())


def _check(folders: Folders, fit: Fit) -> Check:
    rows = fit.results().set_index("feature").query("status != 'filtered'")
    converged = (rows["status"] == "ok").mean()
    theirs = _reference(folders, "de_scaled_genes.csv.gz")["regiontubule"]
    gap = (rows["log2_fc"].reindex(theirs.index) - theirs).abs().median(skipna=False)
    return Check(
        f"{converged:.1%} converge (at least {_LEAST_CONVERGED:.1%}); log2 fold changes are a median "
        f"{gap:.3f} from GeoDiff's (at most {_LARGEST_GAP})",
        bool(converged >= _LEAST_CONVERGED and gap <= _LARGEST_GAP),
    )


JOB = Job(
    title="GeoMx, background to DE: 16 ROIs, 18,439 targets",
    config=_config,
    peers=(Recorded("GeoDiff", _recorded_cpu),),
    check=_check,
    aim=20,
)
