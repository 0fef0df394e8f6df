"""The threshold models on the kidney data, beyond the suite's job.

python -m benchmarks.geomx_kidney ../shared de | norm | errors

`de` and `norm` time all ROIs. `errors` counts the negative probes that are called as if they had changed.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import anndata
import pandas as pd
from anndata import AnnData

import countzoo as cz
from countzoo.data.panel import read_panel
from countzoo.protocol import Model

ABOVE_BACKGROUND = "background_p_value < 0.001"


def timed(model: Model, data: AnnData, repeats: int) -> None:
    """The first fit includes tracing, and compiling or loading programs; a second does not."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        fit = cz.fit(model, data)
        seconds.append(f"{time.process_time() - started:.1f}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    rois, statuses = fit.estimates()["rois"]["signal_size"].count(), fit.results()["status"].value_counts()
    print(f"CPU s {' then '.join(seconds)}; peak {peak:.0f} MB; {rois} ROIs kept; {statuses.to_dict()}")


def by_region(data: AnnData) -> pd.DataFrame:
    return cz.fit(cz.models.ThresholdDE(design="~ region"), data).results().set_index("feature")


def negatives_as_targets(data: AnnData) -> None:
    """Each negative probe is entered again as a target, which has no signal and so no change."""
    copies = data[:, read_panel(data.var, pool_modules=True).negative].copy()
    copies.var_names = "copy of " + copies.var_names
    copies.var["target"], copies.var["negative"] = copies.var_names, "False"
    rows = by_region(anndata.concat([data, copies], axis=1, merge="first")).loc[copies.var_names]
    called = rows.query("fdr < 0.05")
    print(
        f"{data.n_obs} ROIs, {rows['p_value'].count()} negatives: "
        f"{(rows['p_value'] < 0.05).sum()} have p < 0.05, "
        f"{len(called)} are called, and {len(called.query(ABOVE_BACKGROUND))} of those are above background"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("job", choices=["de", "norm", "errors"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", cz.CountzooWarning)
    folder = given.shared / "data/geomx_kidney"
    data = cz.read(folder / "counts.csv.gz", samples=folder / "samples.csv", features=folder / "probes.csv")

    if given.job == "de":
        timed(cz.models.ThresholdDE(design="~ region * disease_class"), data, repeats=2)
    elif given.job == "norm":
        timed(cz.models.ThresholdNorm(), data, repeats=1)
    else:
        chosen = data.obs_names.isin(pd.read_csv(given.shared / "reference/geodiff/rois.csv")["roi_id"])
        sixteen, others = data[chosen].copy(), data[~chosen].copy()
        negatives_as_targets(sixteen)
        negatives_as_targets(others)


if __name__ == "__main__":
    main()
