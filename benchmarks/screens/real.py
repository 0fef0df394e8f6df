"""The two real screens, their control pairs, and a copy of each with known effects."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from shutil import copyfile

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.io import mmwrite

import countzoo as cz
from countzoo.checks.calibration.thinning import LEAST_READS, thin

OPTIONS = {
    "design": "~ batch + p_mito",
    "gene_library_size": "gene_n_umis",
    "guide_library_size": "grna_n_umis",
}
THINNED_PAIRS, EFFECT_SD = 1000, 0.5


@dataclass(frozen=True)
class Screen:
    """A Cell Ranger folder that also has cells.csv and guides.csv."""

    title: str
    folder: Path
    moi: str

    @cached_property
    def data(self) -> AnnData:
        return cz.read(self.folder, samples=self.folder / "cells.csv")

    @cached_property
    def guides(self) -> pd.DataFrame:
        return pd.read_csv(self.folder / "guides.csv")

    @property
    def genes(self) -> pd.Index:
        return self.data.var_names.difference(self.guides["grna"], sort=False)

    @property
    def controls(self) -> list[str]:
        return list(self.guides.query("target_type == 'non_targeting'")["target"].unique())

    def pairs_with(self, targets: list[str]) -> pd.DataFrame:
        return pd.MultiIndex.from_product([self.genes, targets], names=["gene", "target"]).to_frame(
            index=False
        )

    def control_pairs(self) -> pd.DataFrame:
        """The positive ones, and then every gene with every negative control, in a fixed random order."""
        if (listed := self.folder / "pairs.csv").exists():
            positive = pd.read_csv(listed).query("type == 'positive_control'")[["gene", "target"]]
        else:
            own = self.genes.intersection(self.guides["target"])
            positive = pd.DataFrame({"gene": own, "target": own})
        negative = self.pairs_with(self.controls).sample(frac=1, random_state=0)
        return pd.concat([positive.assign(type="positive_control"), negative.assign(type="negative_control")])

    def carriers(self, target: str) -> np.ndarray:
        """By a rule that neither program uses: 3 reads, and a tenth of a carrier's usual share."""
        reads = self.data[:, self.guides["grna"][self.guides["target"] == target]].X.toarray().sum(axis=1)
        share = reads / self.data.obs["grna_n_umis"].to_numpy()
        return (reads >= 3) & (share >= np.median(share.repeat(reads.astype(int))) / 10)


def real_screens(data: Path) -> list[Screen]:
    return [Screen("Gasperini", data / "crispr_screen", "high"), Screen("Papalexi", data / "papalexi", "low")]


def with_known_effects(screen: Screen, folder: Path) -> Screen:
    """Each pair in its pairs.csv has its own copy of a gene, changed in a negative control's cells."""
    if not (folder / "pairs.csv").exists():
        _write_thinned(screen, folder)
    return Screen(screen.title, folder, screen.moi)


def _write_thinned(screen: Screen, folder: Path) -> None:
    random, data = np.random.default_rng(0), screen.data
    counts = sparse.csc_array(data.X).astype(np.int64)
    carriers = {target: screen.carriers(target) for target in screen.controls}
    pairs = screen.pairs_with(screen.controls)
    pairs["column"] = data.var_names.get_indexer(pairs["gene"])
    expected = counts.mean(axis=0)[pairs["column"]] * pairs["target"].map(lambda name: carriers[name].sum())
    pairs = pairs[expected >= LEAST_READS].sample(THINNED_PAIRS, random_state=random)
    pairs["log2_fc"] = random.normal(0, EFFECT_SD, len(pairs))
    pairs["gene"] += "-" + pairs["target"]
    copies = [
        sparse.csc_array(thin(counts[:, [column]].toarray(), carriers[target], np.array([effect]), random))
        for _, target, column, effect in pairs.itertuples(index=False)
    ]
    guides = screen.guides["grna"]
    ids = [*pairs["gene"], *guides]
    kinds = ["Gene Expression"] * len(pairs) + ["CRISPR Guide Capture"] * len(guides)

    folder.mkdir(parents=True, exist_ok=True)
    mmwrite(folder / "matrix.mtx", sparse.hstack([*copies, counts[:, data.var_names.get_indexer(guides)]]).T)
    pd.DataFrame([ids, ids, kinds]).T.to_csv(folder / "features.tsv", sep="\t", header=False, index=False)
    for name in ("barcodes.tsv.gz", "cells.csv", "guides.csv"):
        copyfile(screen.folder / name, folder / name)
    pairs.drop(columns="column").to_csv(folder / "pairs.csv", index=False)
