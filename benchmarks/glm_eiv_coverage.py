"""Bias and coverage of glm_eiv and of thresholding, when guide counts separate the cells weakly.

python -m benchmarks.glm_eiv_coverage
"""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

import countzoo as cz

SIMULATIONS, CELLS, PI = 600, 5000, 0.05
LOG2_FC = -1.0
GUIDE_BACKGROUND, GUIDE_FOLD = 1.0, 5.0


def independent_pairs(count: int, cells: int, pi: float) -> tuple[dict[str, Any], AnnData]:
    """The options and data of a screen in which each pair has a gene and a target of its own."""
    random = np.random.default_rng(0)
    sheet = pd.DataFrame(random.lognormal(0, 0.3, (cells, 2)), columns=["gene_depth", "guide_depth"])
    sheet["batch"] = random.integers(0, 2, cells)
    gene_depth, guide_depth, batch = sheet.to_numpy().T
    perturbed = random.random((count, cells)) < pi
    gene_mean = 5 * gene_depth * np.exp(0.2 * batch) * 2 ** (LOG2_FC * perturbed)
    genes = random.poisson(gene_mean * random.gamma(5, 1 / 5, perturbed.shape))
    guides = random.poisson(GUIDE_BACKGROUND * guide_depth * np.exp(-0.15 * batch) * GUIDE_FOLD**perturbed)

    ids = pd.DataFrame({kind: [f"{kind}{n}" for n in range(count)] for kind in ("gene", "grna", "target")})
    options = {
        "guides": ids[["grna", "target"]],
        "pairs": ids[["gene", "target"]],
        "design": "~ batch",
        "gene_library_size": "gene_depth",
        "guide_library_size": "guide_depth",
    }
    features = pd.DataFrame(index=[*ids["gene"], *ids["grna"]])
    return options, AnnData(np.vstack([genes, guides]).T, sheet.rename(index=str), features)


def print_row(method: str, estimate: pd.Series, error: pd.Series) -> None:
    miss = (estimate - LOG2_FC).dropna()
    covered = (miss.abs() < 1.959964 * error[miss.index]).mean()
    print(
        f"| {method} | {len(miss)} | {miss.mean():+.3f} | {np.sqrt((miss**2).mean()):.3f} | {covered:.1%} |"
    )


def main() -> None:
    options, data = independent_pairs(SIMULATIONS, CELLS, PI)
    fit = cz.fit(cz.models.GLMEIV(**options), data)
    results = fit.results()
    best = results["best_cutoff"].median()
    print(f"Best cut-off {best:g}, with attenuation {results['best_attenuation'].median():.2f}\n")
    print("| Method | Estimates | Bias | RMSE | Coverage |\n|---|---|---|---|---|")
    print_row("glm_eiv", results["log2_fc"], results["se"])
    for cutoff in sorted({3, 5, best}):
        table = fit.results(cutoff=cutoff)
        print_row(f"Thresholding at {cutoff:g}", table["threshold_log2_fc"], table["threshold_se"])


if __name__ == "__main__":
    main()
