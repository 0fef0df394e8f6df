"""The threshold models on the kidney data, beyond the suite's job.

python -m benchmarks.geomx_kidney ../shared de | norm | errors

`de` and `norm` time all ROIs. `errors` counts false calls, and compares 16 ROIs with the rest.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import anndata
import numpy as np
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


def by_region(data: AnnData, **options: bool) -> pd.DataFrame:
    return cz.fit(cz.models.ThresholdDE(design="~ region", **options), data).results().set_index("feature")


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


def random_groups(data: AnnData, shuffles: int = 6) -> None:
    """Two groups at random within each slide and region, between which nothing changes."""
    random, tables, data = np.random.default_rng(0), [], data.copy()
    strata = data.obs.groupby(["slide", "region"], observed=True)["area"]
    for _ in range(shuffles):
        data.obs["group"] = np.where(
            strata.transform(lambda rois: random.permutation(len(rois)) % 2), "a", "b"
        )
        fit = cz.fit(cz.models.ThresholdDE(design="~ slide + region + group"), data)
        tables.append(fit.results().query(ABOVE_BACKGROUND))
    rows = pd.concat(tables)
    rates = {level: round(float((rows["p_value"] < level).mean()), 4) for level in (0.05, 0.001)}
    calls = [int((table["fdr"] < 0.05).sum()) for table in tables]
    print(f"Random groups: rates {rates}; calls {calls}; {rows['overshrunk'].mean():.4f} flagged")


def against_other_rois(data: AnnData, others: AnnData) -> None:
    """Over the targets that are above background in both sets, and change over fourfold in the second."""
    truth = by_region(others).query(f"{ABOVE_BACKGROUND} and abs(log2_fc) > 2")["log2_fc"]
    for heavy_tails in (True, False):
        rows = by_region(data, heavy_tails=heavy_tails).query(ABOVE_BACKGROUND)
        large = rows.join(truth.rename("truth"), how="inner")
        covered = large["truth"].between(large["lower"], large["upper"])
        print(
            f"heavy_tails = {heavy_tails}: of {len(large)} large effects, the median error is "
            f"{(large['log2_fc'] - large['truth']).abs().median():.2f}; {covered.sum()} are covered, and "
            f"{large['overshrunk'][~covered].sum()} others flagged; {rows['overshrunk'].sum()} flags in all"
        )
        print(large.loc[["UMOD", "AQP2", "NPHS2", "SLC12A1"], ["truth", "log2_fc", "overshrunk"]].round(1))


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
        random_groups(sixteen)
        negatives_as_targets(sixteen)
        negatives_as_targets(others)
        against_other_rois(sixteen, others)


if __name__ == "__main__":
    main()
