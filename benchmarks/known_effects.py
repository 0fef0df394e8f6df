"""Error rates and power of nb_glm on real yeast replicates into which known effects were put.

    python -m benchmarks.known_effects ../shared [--fresh 20]

Scores the ten stored sets. `--fresh` makes new ones in the same way, which is where constants are chosen.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

import countzoo as cz
from countzoo.checks.calibration.scores import error_curves
from countzoo.checks.calibration.thinning import thin

Case = tuple[AnnData, pd.Series]
SETTINGS = [
    ("clean", {}),
    ("clean", {"prior_df": 20}),
    ("clean", {"test": "wald"}),
    ("clean", {"moderated": True}),
    ("clean", {"outliers": "downweight"}),
    ("clean", {"unwanted_factors": 2}),
    ("clean", {"unwanted_factors": 2, "moderated": False}),
    ("outliers", {}),
    ("outliers", {"outliers": "downweight"}),
]


def score(results: pd.DataFrame, truth: pd.Series) -> dict[str, float]:
    """At a nominal 0.05. Ranked power is the power at the cut-off where the real FDP is 0.05."""
    rows = results[results["status"] != "filtered"].set_index("feature")
    calls = error_curves(rows, truth[rows.index] != 0).loc[0.05]
    return {
        "fdp": calls["fdr"],
        "power": calls["power"],
        "ranked": calls["ranked_power"],
        "rmse": np.sqrt(((rows["log2_fc"] - truth[rows.index]) ** 2).mean()),
    }


def stored_sets(shared: Path, kind: str) -> Iterator[Case]:
    folder = shared / "data/yeast_thinned"
    for number in range(1, 6):
        data = cz.read(folder / f"{kind}{number}_counts.csv.gz", samples=folder / "samples.csv")
        yield data, pd.read_csv(folder / f"{kind}{number}_truth.csv.gz", index_col=0)["true_log2_fc"]


def fresh_sets(shared: Path, kind: str, number: int, replicates: int = 5) -> Iterator[Case]:
    """From the two genotypes in turn: a fifth of the genes thinned, and outliers in a tenth."""
    yeast = cz.read(shared / "data/yeast48/counts.csv.gz", samples=shared / "data/yeast48/samples.csv")
    good = yeast[yeast.obs["flagged"].astype(str) == "False"]
    group = np.repeat([0, 1], replicates)
    for seed in range(number):
        random = np.random.default_rng(seed)
        pool = np.flatnonzero(good.obs["genotype"] == ("WT", "Snf2")[seed % 2])
        counts = np.array(good.X[random.choice(pool, len(group), replace=False)], dtype=int)
        effect = np.where(random.random(good.n_vars) < 0.2, random.normal(0, 0.8, good.n_vars), 0)
        counts = thin(counts, group, effect, random)
        if kind == "outliers":
            genes = np.flatnonzero(random.random(good.n_vars) < 0.1)
            samples = random.integers(len(group), size=len(genes))
            counts[samples, genes] = counts[samples, genes] * random.uniform(3, 10, len(genes))
        sheet = pd.DataFrame({"group": np.array(["a", "b"])[group]}, [f"s{i}" for i in range(len(group))])
        yield AnnData(counts, obs=sheet, var=good.var), pd.Series(effect, good.var_names)


def mean_scores(cases: list[Case], backend: str = "laplace", **options: object) -> pd.Series:
    model = cz.models.NBGLM(design="~ group", contrast=("group", "b", "a"), **options)
    return pd.DataFrame(
        [score(cz.fit(model, data, backend).results(), truth) for data, truth in cases]
    ).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("--fresh", type=int, default=0)
    given = parser.parse_args()
    warnings.simplefilter("ignore", cz.CountzooWarning)
    sets = {
        kind: list(
            fresh_sets(given.shared, kind, given.fresh) if given.fresh else stored_sets(given.shared, kind)
        )
        for kind in ("clean", "outliers")
    }
    table = {(kind, str(options)): mean_scores(sets[kind], **options) for kind, options in SETTINGS}
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main()
