"""Rounds of bulk RNA-seq that are harder than two like groups."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.error_rates.bulk_rounds import GENES, Round, alike, effects, generator, groups, thinned, whole

SIZES = {
    "2 + 2": (2, 2),
    "3 + 9": (3, 9),
    "a batch": (6, 6),
    "a covariate": (6, 6),
    "a slope": (6, 6),
    "unequal variances": (8, 4),
    "low counts, unequal depth": (6, 6),
}
DESIGNS = [*SIZES, "pairs"]


def harder(data: Path, name: str, design: str, seed: object, *, changed: float = 0.1) -> Round:
    random = generator(name, design, seed, changed)
    truth = effects(random, changed, 0.8 if name == "yeast48" else 1.5)
    if design == "pairs":
        counts, samples = _pairs(data, name, random)
        shifts = np.outer(truth, samples["group"] == "b")
        return thinned(counts, samples, shifts, truth, random, "~ donor + visit + group")

    samples = groups(*SIZES[design])
    counts = alike(data, name).sample(len(samples), axis=1, random_state=random)
    tested, nuisance, formula = (samples["group"] == "b").to_numpy(float), np.zeros(counts.shape), "~ group"
    match design:
        case "a batch":  # Mostly with the groups.
            samples["batch"], formula = list("xxxxyyxxyyyy"), "~ batch + group"
            nuisance = np.outer(effects(random, 0.7, 0.7), samples["batch"] == "y")
        case "a covariate":
            samples["age"], formula = random.normal(tested), "~ age + group"
            nuisance = np.outer(effects(random, 0.5, 0.3), samples["age"])
        case "a slope":
            tested, formula = random.normal(0, 0.5, len(samples)), "~ dose"
            samples["dose"] = tested
        case "unequal variances":  # The smaller group is the noisier, and more so in some genes.
            nuisance = random.normal(0, random.uniform(0.2, 0.8, (GENES, 1)), counts.shape) * tested
        case "low counts, unequal depth":
            kept = np.outer(random.uniform(0, 1, GENES) ** 3 / 10, 1 - 0.75 * tested)
            counts = pd.DataFrame(random.binomial(counts, kept), counts.index, counts.columns)
    return thinned(counts, samples, np.outer(truth, tested) + nuisance, truth, random, formula)


def _pairs(data: Path, name: str, random: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Six donors with two samples each: Riaz's two visits, or two kinds of CD4 T cell."""
    counts, sheet = whole(data, name)
    if name == "covid_pbmc":
        sheet = sheet[sheet["cell_type"].str.startswith("CD4")].rename(columns={"cell_type": "visit"})
    sheet = sheet[["donor", "visit"]].drop_duplicates()
    donors = random.choice(sheet["donor"][sheet["donor"].duplicated()], 6, replace=False)
    sheet = pd.concat([sheet[sheet["donor"] == donor].sort_values("visit") for donor in donors])
    return counts[sheet.index], sheet.assign(group=list("ab" * 3 + "ba" * 3))
