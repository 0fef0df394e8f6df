"""The GeoMx pipeline on the kidney data, from probe counts on, beside GeoDiff's recorded CPU times.

python -m benchmarks.geomx_kidney ../shared [--normalise]
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import pandas as pd
from anndata import AnnData

import countzoo as cz
from countzoo.protocol import Model

PACKAGE_STAGES = ["background", "score", "nbth", "de_default_all_genes"]


def timed(name: str, model: Model, data: AnnData, repeats: int = 2) -> None:
    """The first fit includes tracing, and compiling or loading programs; the second does not."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        fit = cz.fit(model, data)
        seconds.append(f"{time.process_time() - started:.1f}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    rois, statuses = (
        fit.estimates()["rois"]["signal_size"].count(),
        fit.results()["status"].value_counts().to_dict(),
    )
    print(
        f"{name}: CPU s {' then '.join(seconds)}; peak {peak:.0f} MB; {rois} ROIs kept; {statuses}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("--normalise", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", cz.CountzooWarning)
    folder, reference = given.shared / "data/geomx_kidney", given.shared / "reference/geodiff"
    data = cz.read(folder / "counts.csv.gz", samples=folder / "samples.csv", features=folder / "probes.csv")
    sixteen = data[pd.read_csv(reference / "rois.csv")["roi_id"]].copy()

    if given.normalise:
        timed("Normalisation, 16 ROIs", cz.models.ThresholdNorm(), sixteen)
        timed("Normalisation, all ROIs", cz.models.ThresholdNorm(), data, repeats=1)
        return
    package = pd.read_csv(reference / "timings.csv", index_col=0).loc[PACKAGE_STAGES, "user_cpu_s"].sum()
    print(f"GeoDiff, 16 ROIs, background to DE: CPU s {package:.1f}")
    timed("16 ROIs, ~ region", cz.models.ThresholdDE(design="~ region"), sixteen)
    timed(
        "All ROIs, ~ region * disease_class", cz.models.ThresholdDE(design="~ region * disease_class"), data
    )


if __name__ == "__main__":
    main()
