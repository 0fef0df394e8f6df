"""Against the R package's stored fits, and on real cells with known effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from benchmarks.poisson_mash import equal_settings, score, simulated_truth, summed
from countzoo.models.mash.e_step import Genes
from countzoo.models.mash.goodness_of_fit import gene_elbos
from countzoo.models.mash.patterns import Prior, read_patterns
from countzoo.models.mash.posterior import linear_summary, mixtures
from countzoo.models.mash.variational_em import Fitted

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


@pytest.fixture(params=["neutrophils", "neutrophils_ruv", "sim", "sim_ruv", "sim_800", "sim_long_ed"])
def folder(request, shared):
    return shared / "reference/poisson_mash" / request.param


def test_posteriors_at_the_stored_parameters(folder):
    def table(name):
        return pd.read_csv(folder / name, index_col=0)

    counts, stored, weights = table("counts.csv.gz"), table("genes.csv.gz"), table("pi.csv")
    size = counts.shape[1]
    patterns = read_patterns(folder / "covariances.csv.gz", counts.columns.to_numpy(str))
    prior = Prior.of(size, patterns, table("grid.csv")["w"])
    prior = replace(
        prior, weights=np.r_[weights.loc["u_0"].sum(), weights.loc[prior.names[1:]].to_numpy().ravel()]
    )
    offset = np.log(table("size_factors.csv")["size_factor"].to_numpy()) + np.zeros(counts.shape)
    if (folder / "bias.csv.gz").exists():
        offset += table("bias.csv.gz").to_numpy()
    genes = Genes(
        counts.to_numpy(float)[:, None],
        offset[:, None],
        np.ones((1, size)),
        stored[["mu"]].to_numpy(),
        stored["psi2"].to_numpy(),
        np.zeros(len(counts)),
    )
    rows = np.arange(len(counts))
    elbo = gene_elbos(genes, prior, rows)
    fitted = Fitted(genes, prior, np.zeros(0), np.zeros(0), True, elbo, np.isfinite(elbo))
    batches = list(mixtures(fitted, rows))

    # The limits are those to which an independent calculation matched, on every fourth gene.
    assert np.abs(elbo - stored["elbo"])[::4].max() < (0.0415 if folder.name == "sim_800" else 0.0035)
    for name, contrast in (
        ("first", (np.eye(size) - np.eye(size)[0])[1:]),
        ("mean", np.eye(size) - 1 / size),
    ):
        parts = [linear_summary(batch, contrast, 0) for batch in batches]
        for ours, theirs, limit in (("log2_fc", "lfc", 0.0035), ("se", "sd", 0.0025)):
            found = np.concatenate([part[ours] for part in parts]) * np.log(2)
            expected = table(f"{theirs}_vs_{name}.csv.gz").to_numpy()[:, -len(contrast) :]
            assert np.abs(found - expected)[::4].max() < limit


def test_a_refit_has_an_elbo_no_lower_and_never_falls(folder):
    trace = cz.fit(cz.models.PoissonMash(**equal_settings(folder)), summed(folder)).estimates()["trace"][
        "elbo"
    ]
    assert trace.iloc[-1] >= pd.read_csv(folder / "genes.csv.gz")["elbo"].sum()
    assert trace.is_monotonic_increasing


def test_accuracy_on_800_genes(shared):
    model = cz.models.PoissonMash(reference="c01", size_factors="size_factor")
    found = score(
        cz.fit(model, summed(shared / "reference/poisson_mash/sim_800")).results(), simulated_truth(shared)
    )
    assert found["power"] >= 0.660
    assert found["fdr"] <= 0.089
    assert found["rmse"] <= 0.090


@pytest.mark.long
def test_accuracy_on_all_genes_from_the_cells(shared):
    data = cz.read(shared / "data/mash_sim", samples=shared / "data/mash_sim/cells.csv")
    found = score(
        cz.fit(cz.models.PoissonMash(condition="condition", reference="c01"), data).results(),
        simulated_truth(shared),
    )
    assert found["power"] >= 0.60
    assert found["fdr"] <= 0.08
