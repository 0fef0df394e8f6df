"""Poisson mash: accuracy on real cells and in simulations, and the cost of the paper's largest data set.

python -m benchmarks.poisson_mash ../shared JOB
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

import countzoo as cz
from benchmarks.measure import countzoo_run, measure, print_costs
from countzoo.models.mash.simulate import simulate

SEEDS = range(10, 15)


def score(results: pd.DataFrame, truth: pd.DataFrame, level_column: str = "lfsr") -> dict[str, float]:
    """At 0.05, against log2 truths. A call with the wrong sign is false. RMSE is in natural logs."""
    effects, levels = (
        results.pivot(index="feature", columns="contrast", values=name) for name in ("log2_fc", level_column)
    )
    truth = truth.loc[effects.index, effects.columns].to_numpy()
    called = (levels < 0.05).to_numpy()
    right = called & (np.sign(effects.to_numpy()) == np.sign(truth))
    return {
        "power": right.sum() / (truth != 0).sum(),
        "fdr": (called & ~right).sum() / max(called.sum(), 1),
        "rmse": np.sqrt(np.mean((effects.fillna(0).to_numpy() - truth) ** 2)) * np.log(2),
    }


def simulated_truth(shared: Path) -> pd.DataFrame:
    return pd.read_csv(shared / "data/mash_sim/truth.csv.gz", index_col=0, keep_default_na=False).drop(
        columns="pattern"
    ) / np.log(2)


def summed(folder: Path) -> AnnData:
    return cz.read(folder / "counts.csv.gz", samples=folder / "size_factors.csv")


def equal_settings(folder: Path) -> dict[str, object]:
    """The covariances, grid and loadings of the package's final fit."""
    return {
        "size_factors": "size_factor",
        "reference": "mean",
        "min_total": 0,
        "noise_floor": False,
        "point_estimates": True,
        "covariances": folder / "covariances.csv.gz",
        "learnt_patterns": 0,
        "canonical_patterns": False,
        "grid": pd.read_csv(folder / "grid.csv")["w"].tolist(),
        "unwanted_loadings": folder / "F.csv.gz" if (folder / "F.csv.gz").exists() else None,
    }


def accuracy(shared: Path) -> None:
    truth, folder = simulated_truth(shared), shared / "data/mash_sim"
    sets = {name: summed(shared / "reference/poisson_mash" / name) for name in ("sim", "sim_800")} | {
        "all": summed(folder)
    }
    model = cz.models.PoissonMash(reference="c01", size_factors="size_factor")
    for name, data in sets.items():
        print(name, pd.Series(score(cz.fit(model, data).results(), truth)).round(3).to_dict(), flush=True)


def edger(shared: Path) -> None:
    with tempfile.NamedTemporaryFile(suffix=".csv") as table:
        measure(
            ["Rscript", Path(__file__).parent / "peers/edger_mash.R", shared / "data/mash_sim", table.name]
        )
        print(
            "edgeR",
            pd.Series(score(pd.read_csv(table.name), simulated_truth(shared), "fdr")).round(3).to_dict(),
        )


def private(shared: Path) -> None:
    """Scores of 60 more changed genes, each cut to a fifth in two conditions of its own."""
    scores = []
    for seed in SEEDS:
        made, random = simulate(seed, 2000, 25), np.random.default_rng(seed)
        genes = np.flatnonzero(~made.truth.any(axis=1))[:60]
        for gene in genes:
            changed = random.choice(24, 2, replace=False)
            made.data.X[changed + 1, gene] = random.binomial(made.data.X[changed + 1, gene], 0.2)
            made.truth.iloc[gene, changed] = np.log2(0.2)
        rows = cz.fit(cz.models.PoissonMash(**made.options), made.data).results()
        scores.append(score(rows[rows["feature"].isin(made.truth.index[genes])], made.truth))
    print(pd.DataFrame(scores).round(3))


def variational(shared: Path) -> None:
    """The approximation's error, by NUTS on every fifth gene of the neutrophil case."""
    folder = shared / "reference/poisson_mash/neutrophils"
    data = summed(folder)
    rows = cz.fit(
        cz.models.PoissonMash(**equal_settings(folder), only_features=list(data.var_names[::5])), data, "nuts"
    ).results()
    print(rows["status"].value_counts().to_dict())
    errors = {
        "mean, in sds": (rows["variational_log2_fc"] - rows["log2_fc"]) / rows["se"],
        "sd, relative": rows["variational_se"] / rows["se"] - 1,
        "lfsr": rows["variational_lfsr"] - rows["lfsr"],
    }
    print(pd.DataFrame(errors).abs().quantile([0.5, 0.95, 1]).round(3))


def cd4(shared: Path) -> None:
    folder = (shared / "data/cytokines/cd4").resolve()
    with tempfile.TemporaryDirectory() as work:
        config = Path(work) / "config.toml"
        config.write_text(
            f"[data]\ncounts = '{folder}/counts.csv.gz'\nsamples = '{folder}/size_factors.csv'\n"
            "[model]\nname = 'poisson_mash'\nreference = 'Ctrl_2'\nsize_factors = 'size_factor'\n"
        )
        cost = measure(countzoo_run(config, Path(work) / "out"))
    print_costs({"CD4, cold cache, with the report": cost})
    print(cost.output)


def main() -> None:
    jobs = {job.__name__: job for job in (accuracy, edger, private, variational, cd4)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("job", choices=jobs)
    given = parser.parse_args()
    warnings.simplefilter("ignore", cz.CountzooWarning)
    jobs[given.job](given.shared)


if __name__ == "__main__":
    main()
