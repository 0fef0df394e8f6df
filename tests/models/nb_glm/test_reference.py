"""Against edgeR's answers on real data, and on real data with known effects."""

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from benchmarks.error_rates.studies.glm_options import yeast_scores
from countzoo.models.rnaseq.dispersion import AdjustedLikelihood
from countzoo.models.rnaseq.glm import fit_glm
from countzoo.results.error_rates import benjamini_hochberg

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

CASES = {
    "pasilla": ("counts.tsv", "~ type + condition", ("condition", "treated", "untreated")),
    "yeast48": ("counts.csv.gz", "~ genotype", ("genotype", "Snf2", "WT")),
}


@pytest.fixture(scope="module", params=CASES)
def case(request, shared):
    file, design, contrast = CASES[request.param]
    folder = shared / "data" / request.param
    reference = pd.read_csv(shared / f"reference/edger/{request.param}_genes.csv.gz", index_col=0)
    return (
        cz.read(folder / file, samples=folder / "samples.csv"),
        {"design": design, "contrast": contrast},
        reference,
    )


def test_exact_quantities_at_a_fixed_dispersion(case):
    data, options, reference = case
    fit = cz.fit(cz.models.NBGLM(**options, dispersion=0.05), data)
    rows = fit.results().query("status != 'filtered'").set_index("feature")
    assert list(rows.index) == list(reference.index)
    finite = (rows["status"] == "ok").to_numpy()
    assert list(finite) == list(reference["fixed_log2_fc"].abs() < 15)
    np.testing.assert_allclose(rows["log2_fc"][finite], reference["fixed_log2_fc"][finite], atol=1e-3, rtol=0)
    np.testing.assert_allclose(rows["statistic"], reference["fixed_lr"], atol=1e-3, rtol=0)
    np.testing.assert_allclose(rows["log2_cpm"], reference["ave_log_cpm"], atol=1e-3, rtol=0)

    genes = fit._data.state.genes
    glm = fit_glm(genes, 0.05)
    np.testing.assert_allclose(glm.deviance, reference["fixed_deviance"], atol=1e-3, rtol=0)
    # The log determinant depends on the coding of the design, by a constant.
    coding = np.linalg.slogdet(fit._data.state.design.basis)[1]
    bounded = np.abs(glm.root).max(axis=(1, 2)) < 50
    assert bounded.mean() > 0.95
    for dispersion in (0.01, 0.1, 1):
        adjusted = AdjustedLikelihood(genes)(fit_glm(genes, dispersion).cox_reid, dispersion) + coding
        np.testing.assert_allclose(
            adjusted[bounded], reference[f"apl_{dispersion}"][bounded], atol=1e-3, rtol=0
        )


def test_unmoderated_calls_overlap(case):
    data, options, reference = case
    ours = set(
        cz.fit(cz.models.NBGLM(**options, moderated=False), data).results().query("fdr <= 0.05")["feature"]
    )
    theirs = set(reference.index[benjamini_hochberg(reference["p_value"].to_numpy()) <= 0.05])
    assert len(ours & theirs) / len(ours | theirs) >= 0.9


def test_clean_sets(shared):
    peers = pd.read_csv(shared / "reference/edger/yeast_thinned_scores.csv").query("kind == 'clean'")
    edger = peers.groupby("method")["fdp"].mean()
    plain = yeast_scores(shared / "data", "clean", moderated=False)
    assert plain["Ranked power"] >= 0.575
    assert plain["FDP"] <= edger["edger_lrt"]
    default = yeast_scores(shared / "data", "clean")
    assert default["FDP"] <= edger["edger_ql"]
    assert default["Warned"] == 0


def test_sets_with_outliers(shared):
    scores = yeast_scores(shared / "data", "outliers", outliers="downweight", moderated=False)
    assert scores["Ranked power"] >= 0.55
    assert scores["RMSE"] <= 0.24


@pytest.mark.slow
def test_clean_sets_with_unwanted_factors(shared):
    scores = yeast_scores(shared / "data", "clean", unwanted_factors=2)
    assert scores["Ranked power"] >= 0.64
    assert scores["FDP"] <= 0.10
    assert scores["Warned"] == 0
