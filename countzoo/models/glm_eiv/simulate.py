"""A high-multiplicity CRISPR interference screen: three real targets and two non-targeting ones."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from countzoo.protocol import Simulation

_TARGETS = ("enhancer1", "enhancer2", "enhancer3", "non_targeting1", "non_targeting2")
_REAL = 3


def simulate(seed: int, features: int, cells: int) -> Simulation:
    random = np.random.default_rng(seed)
    genes = [f"gene{number + 1:03}" for number in range(features)]
    guides = pd.DataFrame([(f"{t}_g{n}", t) for t in _TARGETS for n in (1, 2)], columns=["grna", "target"])
    second_batch = random.random(cells) < 0.5
    gene_umis, guide_umis = (np.ceil(random.lognormal(mean, 0.4, cells)).astype(int) for mean in (9.5, 6))

    pi = random.uniform(0.03, 0.08, len(_TARGETS))
    perturbed = random.random((cells, len(_TARGETS))) < pi
    # Each of the first genes answers to one target, so that a pair's model holds exactly.
    log2_fc = np.zeros((len(_TARGETS), features))
    answering = np.arange(min(2 * _REAL, features))
    log2_fc[answering % _REAL, answering] = -random.uniform(0.5, 2, len(answering))
    level = random.normal(-8.3, 0.7, features) + np.outer(second_batch, random.normal(0, 0.2, features))
    gene_mean = gene_umis[:, None] * np.exp(level) * 2 ** (perturbed @ log2_fc)
    gene_counts = random.poisson(gene_mean * random.gamma(10, 0.1, gene_mean.shape))
    guide_counts = random.poisson(guide_umis[:, None] * np.exp(-7.5 + 2.8 * perturbed.repeat(2, axis=1)))

    sheet = pd.DataFrame(
        {"batch": np.where(second_batch, "b", "a"), "gene_n_umis": gene_umis, "grna_n_umis": guide_umis},
        pd.Index([f"cell{number + 1:05}" for number in range(cells)], name="barcode"),
    )
    counts = sparse.csr_matrix(np.hstack([gene_counts, guide_counts]).astype(np.int32))
    pairs = pd.DataFrame({"gene": genes * len(_TARGETS), "target": np.repeat(_TARGETS, features)})
    kind = np.where(pairs["target"].isin(_TARGETS[:_REAL]), "candidate", "negative_control")
    return Simulation(
        AnnData(counts, obs=sheet, var=pd.DataFrame(index=[*genes, *guides["grna"]])),
        truth=pairs.assign(log2_fc=log2_fc.ravel(), pi=pi.repeat(features)),
        options={
            "guides": guides,
            "pairs": pairs.assign(type=kind),
            "design": "~ batch",
            "gene_library_size": "gene_n_umis",
            "guide_library_size": "grna_n_umis",
        },
    )
