"""`calibrate` on simulated counts, where the answer is known, and on two real experiments.

python -m benchmarks.calibration ../shared
"""

import argparse
from pathlib import Path

import numpy as np

import countzoo as cz

AMAP, NBGLM = cz.models.AMAP, cz.models.NBGLM


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    folder = parser.parse_args().shared / "data"

    simulation = NBGLM.simulate(0)
    candidates = {
        "nb": NBGLM(**simulation.options, moderated=False),
        "near_poisson": NBGLM(**simulation.options, dispersion=0.001),
    }
    print("Simulated from nb_glm", cz.calibrate(candidates, simulation.data), sep="\n", flush=True)

    pasilla = cz.read(folder / "pasilla/counts.tsv", samples=folder / "pasilla/samples.csv")
    contrast = ("condition", "treated", "untreated")
    candidates = {
        "with_type": NBGLM(design="~ type + condition", contrast=contrast, moderated=False),
        "without_type": NBGLM(design="~ condition", contrast=contrast, moderated=False),
    }
    print("\nPasilla", cz.calibrate(candidates, pasilla), sep="\n", flush=True)

    yeast = cz.read(folder / "yeast48/counts.csv.gz", samples=folder / "yeast48/samples.csv")
    yeast = yeast[(yeast.obs["genotype"] == "WT") & (yeast.obs["flagged"].astype(str) == "False")][:12].copy()
    yeast.obs["group"], contrast = np.tile(["a", "b"], 6), ("group", "b", "a")
    glms = {
        "nb": NBGLM(design="~ group", contrast=contrast, moderated=False),
        "unwanted_2": NBGLM(design="~ group", contrast=contrast, unwanted_factors=2),
    }
    print("\nTwelve wild-type yeast cultures", cz.calibrate(glms, yeast), sep="\n", flush=True)
    with_amap = {"nb": glms["nb"], "amap": AMAP(contrast=contrast, max_unwanted_factors=0)}
    print("\nThe same, with a model that has no design", cz.calibrate(with_amap, yeast), sep="\n")


if __name__ == "__main__":
    main()
