"""amap and dp_fold_change on simulated counts, beside edgeR. benchmarks.error_rates has the real ones.

python -m benchmarks.two_groups ../shared STUDY [--methods amap dp_fold_change edger] [--sets 5]
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

import countzoo as cz
from benchmarks.known_effects import Case, score
from benchmarks.measure import countzoo_run, measure, print_costs
from countzoo.models import MODELS

CONTRAST = ["group", "b", "a"]
STUDIES = ["discrete", "reference", "one_way", "dp_cost"]


def reference_simulation(shared: Path) -> Case:
    folder = shared / "data/amap_sim"
    data = cz.read(folder / "counts.csv.gz", samples=folder / "samples.csv")
    return data, reference_truth(shared)


def reference_truth(shared: Path) -> pd.Series:
    return pd.read_csv(shared / "data/amap_sim/truth.csv.gz", index_col=0)["log_fc"] / np.log(2)


def discrete_changes(shared: Path, seed: int) -> Case:
    """Half the genes change by 4, 8, 1/4 or 1/8. Means and dispersions are those of the HapMap-based set."""
    real = reference_simulation(shared)[0]
    fit = cz.fit(cz.models.NBGLM(design="~ group", prior_df=4), real)
    genes = fit.results().dropna(subset="dispersion").sample(10_000, replace=True, random_state=seed)
    random = np.random.default_rng(seed)
    log2_fc = random.permutation(np.resize([0.0, 2, 0, 3, 0, -2, 0, -3], len(genes)))
    mean = real[:, genes["feature"].unique()].to_df().mean()[genes["feature"]].to_numpy()
    mean, dispersion = mean * 2 ** np.outer(np.repeat([0, 1], 5), log2_fc), genes["dispersion"].to_numpy()
    data = _two_groups(random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape)))
    return data, pd.Series(log2_fc, data.var_names)


def results_of(method: str, data: AnnData) -> pd.DataFrame:
    if method != "edger":
        return cz.fit(MODELS[method](contrast=CONTRAST), data).results()
    with tempfile.TemporaryDirectory() as folder:
        counts, table = Path(folder, "counts.csv"), Path(folder, "results.csv")
        data.to_df().T.to_csv(counts)
        subprocess.run(
            ["Rscript", Path(__file__).parent / "peers/edger_two_groups.R", counts, table], check=True
        )
        return pd.read_csv(table)


def reference_study(shared: Path, method: str) -> dict[str, dict[str, float]]:
    data, truth = reference_simulation(shared)
    model = MODELS[method](contrast=CONTRAST)
    fit, other = cz.fit(model, data), cz.fit(model, data, seed=1).results()
    apart = (fit.results()["prob_null"] - other["prob_null"]).abs()
    beyond = score(fit.results(min_fold_change=1.5), truth.where(truth.abs() > np.log2(1.5), 0))
    return {
        "no change": score(fit.results(), truth) | {"two runs, 99%": apart.quantile(0.99)},
        "within 1.5-fold": beyond | {"rmse": np.nan},
    }


def reference_config(shared: Path, method: str) -> str:
    folder = (shared / "data/amap_sim").resolve()
    return (
        f"[data]\ncounts = '{folder}/counts.csv.gz'\nsamples = '{folder}/samples.csv'\n"
        f"[model]\nname = '{method}'\ncontrast = {CONTRAST}\n"
    )


def dp_cost(shared: Path) -> None:
    """It has no peer, and so no job in the suite."""
    with tempfile.TemporaryDirectory() as scratch:
        config, out = Path(scratch, "config.toml"), Path(scratch, "out")
        config.write_text(reference_config(shared, "dp_fold_change"))
        print_costs({"cold": measure(countzoo_run(config, out, "--no-report"))})
        print(pd.Series(score(pd.read_csv(out / "results.csv"), reference_truth(shared))).round(3))


def warns_of_one_way_changes(share: float, seed: int) -> bool:
    """So many of 6,000 genes go up, by log2 fold changes between 0.5 and 3."""
    random = np.random.default_rng(seed)
    log2_fc = np.where(random.random(6000) < share, random.uniform(0.5, 3, 6000), 0)
    mean = np.exp(random.normal(4, 2, 6000))
    dispersion = (0.1 + 1 / (mean + 1)) * random.lognormal(0, 0.7, 6000)
    mean = mean * 2 ** np.outer(np.repeat([0, 1], 5), log2_fc)
    data = _two_groups(random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape)))
    fit = cz.fit(cz.models.AMAP(contrast=CONTRAST), data)
    return any("most genes change one way" in warning for warning in fit.warnings)


def _two_groups(counts: np.ndarray) -> AnnData:
    sheet = pd.DataFrame({"group": np.repeat(["a", "b"], 5)}, [f"s{number}" for number in range(10)])
    return AnnData(
        counts, obs=sheet, var=pd.DataFrame(index=[f"g{number}" for number in range(counts.shape[1])])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--methods", nargs="+", default=["amap", "dp_fold_change"])
    parser.add_argument("--sets", type=int, default=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore", cz.CountzooWarning)
    if given.study == "dp_cost":
        dp_cost(given.shared)
    elif given.study == "one_way":
        for share in (0.2, 0.6, 0.9):
            warned = sum(warns_of_one_way_changes(share, seed) for seed in range(given.sets))
            print(f"{share:.0%} of the genes up: a warning in {warned} of {given.sets} sets")
    elif given.study == "reference":
        for method in given.methods:
            print(method, pd.DataFrame(reference_study(given.shared, method)).T.round(3), sep="\n")
    else:
        cases = [discrete_changes(given.shared, seed) for seed in range(given.sets)]
        for method in given.methods:
            scores = pd.DataFrame([score(results_of(method, data), truth) for data, truth in cases])
            print(method, scores.agg(["mean", "max"]).round(3), sep="\n")


if __name__ == "__main__":
    main()
