"""Designs, size factors and filters, through whole fits."""

import shutil
import subprocess
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from hypothesis import given, settings
from hypothesis import strategies as st

import countzoo as cz
from countzoo.models import MODELS, NBGLM, RobustGLM
from countzoo.report.methods import methods_of

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
B_VS_A = ["group", "b", "a"]
SHEET = pd.DataFrame({"group": list("abc" * 4), "sex": list("ppppppqqqqqq")}, [f"s{i}" for i in range(12)])


def experiment(means, sheet=SHEET, dispersion=0.05):
    """`means` is samples x genes."""
    random = np.random.default_rng(0)
    counts = random.poisson(means * random.gamma(1 / dispersion, dispersion, means.shape))
    return AnnData(counts, obs=sheet.copy(), var=pd.DataFrame(index=[f"g{i}" for i in range(means.shape[1])]))


def levels(genes, mean=5.0, sd=1.0):
    return np.random.default_rng(1).lognormal(mean, sd, genes)


def doubts(fit):
    return [each for each in fit.warnings if "For information" not in each]


@pytest.fixture(scope="module")
def data():
    return experiment(
        levels(300) * np.random.default_rng(2).lognormal(0, 0.2, (6, 300))[[0, 1, 2] * 2 + [3, 4, 5] * 2]
    )


@pytest.mark.parametrize("model", [RobustGLM, NBGLM])
@settings(max_examples=8)
@given(
    order=st.permutations(range(12)),
    names=st.permutations(["x", "Y", "z z"]),
    coding=st.sampled_from(["group", "0 + group", "C(group, contr.sum)", "C(group, contr.helmert)"]),
    others=st.lists(st.sampled_from([{"across": "group:sex"}, ["sex", "p", "q"]]), max_size=1),
)
def test_results_depend_on_no_order_name_coding_or_other_contrast(data, model, order, names, coding, others):
    def questions(a, b, c):
        pair = {
            "factor": "group",
            "tested": b,
            "reference": a,
            "name": "between",
            "between": ["sex", "q", "p"],
        }
        average = {"factor": "group", "tested": [b, c], "reference": a, "name": "average"}
        return [pair, average, {"across": ["group", "group:sex"], "name": "joint"}]

    expected = cz.fit(model(design="~ group * sex", contrast=questions(*"abc")), data).results()
    other = data[list(order)].copy()
    other.obs["group"] = other.obs["group"].map(dict(zip("abc", names, strict=True)))
    formula = f"~ {coding} + sex + {coding.removeprefix('0 + ')}:sex"
    found = cz.fit(model(design=formula, contrast=others + questions(*names)), other).results()[
        -len(expected) :
    ]
    np.testing.assert_allclose(found[["log2_fc", "se"]], expected[["log2_fc", "se"]], atol=1e-5)
    np.testing.assert_allclose(found["p_value"], expected["p_value"], rtol=1e-3)


@pytest.mark.parametrize("model", [RobustGLM, NBGLM])
def test_a_later_contrast_is_that_of_a_new_fit(data, model, tmp_path):
    asked = {"factor": "group", "tested": "c", "reference": "a", "within": {"sex": "q"}}
    cz.fit(model(design="~ group * sex", contrast=B_VS_A), data).save(tmp_path / "fit")
    fresh = cz.fit(model(design="~ group * sex", contrast=asked), data).results()
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fit").results(asked), fresh)
    assert set(fresh["direction"]) == {"c vs a within sex = q"}


def test_contrasts_by_names_agree_with_edger(data, tmp_path):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(edgeR)"], capture_output=True).returncode
    ):
        pytest.skip("needs R with edgeR")
    data.to_df().T.to_csv(tmp_path / "counts.csv")
    script = """library(edgeR); y <- calcNormFactors(DGEList(read.csv("counts.csv", row.names = 1)))
        cell <- paste0(rep(c("a", "b", "c"), 4), rep(c("p", "q"), each = 6))
        fit <- glmFit(y, model.matrix(~ 0 + cell), dispersion = 0.05, prior.count = 0)
        asked <- list(c(-2, -2, 1, 1, 1, 1) / 4, c(0, -1, 0, 1, 0, 0), c(1, -1, -1, 1, 0, 0),
                      cbind(c(-1, 0, 1, 0, 0, 0), c(-1, 0, 0, 0, 1, 0),
                            c(0, -1, 0, 1, 0, 0), c(0, -1, 0, 0, 0, 1)))
        tables <- lapply(asked, function(weights) glmLRT(fit, contrast = weights)$table)
        rows <- lapply(tables, function(t) data.frame(fc = t[, 1], lr = t$LR))
        write.csv(do.call(rbind, rows), "edger.csv")"""
    (tmp_path / "edger.R").write_text(script)
    subprocess.run(["Rscript", "edger.R"], cwd=tmp_path, check=True, capture_output=True)
    pair = {"factor": "group", "tested": "b", "reference": "a"}
    asked = [
        pair | {"tested": ["b", "c"]},
        pair | {"within": {"sex": "q"}},
        pair | {"between": ["sex", "q", "p"]},
    ]
    model = NBGLM(
        design="~ group * sex", contrast=[*asked, {"across": ["group", "group:sex"]}], dispersion=0.05
    )
    ours, theirs = cz.fit(model, data).results(), pd.read_csv(tmp_path / "edger.csv")
    np.testing.assert_allclose(ours["statistic"], theirs["lr"], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(ours["log2_fc"][:900], theirs["fc"][:900], atol=1e-3)


@pytest.mark.parametrize("depth", [1, 20])
def test_a_group_of_zeros_passes_a_threshold_however_deep_another_group_is(depth):
    data = experiment(levels(300) * np.where(SHEET["group"] == "c", depth, 1)[:, None])
    data.X[:, 0] = SHEET["group"].map({"a": 0, "b": 50, "c": 50 * depth})
    for model in (NBGLM, RobustGLM):
        row = cz.fit(model(design="~ group", contrast=B_VS_A, min_fold_change=2), data).results().iloc[0]
        assert row["status"] == "zero_group" and row["fdr"] < 0.05
        assert row["log2_fc"] == pytest.approx(np.log2(4 * 50 / 0.5), abs=0.3)


@pytest.mark.parametrize(
    ("genes", "mean", "said"), [(300, -1, "total counts instead"), (6000, 0, "best-measured")]
)
def test_size_factors_of_sparse_counts_do_not_follow_depth(genes, mean, said):
    sheet = pd.DataFrame({"group": list("ab" * 40)}, [f"c{i}" for i in range(80)])
    depth = np.where(sheet["group"] == "b", 0.5, 1)
    fit = cz.fit(
        RobustGLM(design="~ group"), experiment(np.outer(depth, levels(genes, mean, 1.5)), sheet, 0.2)
    )
    sizes = np.log2(fit.estimates()["samples"]["effective_size"]).groupby(sheet["group"]).mean()
    assert sizes["b"] - sizes["a"] == pytest.approx(-1, abs=0.08)
    assert said in " ".join(methods_of(fit._data).sentences)


@pytest.fixture(scope="module")
def spiked():
    """All genes double in b, except the first 30."""
    return experiment(
        levels(400) * np.where(np.outer(SHEET["group"] == "b", np.arange(400) >= 30), 2, 1), dispersion=0.01
    )


@pytest.mark.parametrize("model", [RobustGLM, NBGLM])
@pytest.mark.parametrize("given", ["control_features", "size_factors"])
def test_spike_ins(spiked, model, given, tmp_path):
    options = {
        "control_features": spiked.var_names[:30],
        "size_factors": spiked.to_df().iloc[:, :30].sum(axis=1),
    }
    fit = cz.fit(model(design="~ group", contrast=B_VS_A, **{given: options[given]}), spiked)
    fit.save(tmp_path / "fit")
    changes = cz.load(tmp_path / "fit").results(B_VS_A)["log2_fc"]
    np.testing.assert_allclose([changes[:30].median(), changes[30:].median()], [0, 1], atol=0.08)
    assert any("line up with 'b vs a'" in each for each in fit.warnings)


def test_totals_that_a_few_genes_inflate_are_contradicted():
    data = experiment(levels(400) * np.where(np.outer(SHEET["group"] == "b", np.arange(400) < 8), 40, 1))
    assert (
        "line up with"
        in doubts(cz.fit(RobustGLM(design="~ group", contrast=B_VS_A, size_factors="total"), data))[0]
    )
    assert not doubts(cz.fit(RobustGLM(design="~ group", contrast=B_VS_A), data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control_features": ["g1", "G2"]}, "Did you mean 'g2'"),
        ({"control_features": ["g1"], "size_factors": "sex"}, "Remove one"),
        ({"control_features": []}, "control_features"),
        ({"min_count": 1e9}, "Lower min_count"),
    ],
)
def test_bad_controls_and_filters(data, options, message):
    with pytest.raises(cz.InputError, match=message):
        cz.fit(RobustGLM(design="~ group", **options), data)


def test_the_filter_keeps_a_gene_that_only_the_smallest_group_has():
    sheet = pd.DataFrame({"group": list("aaabbbbbbbbb")}, SHEET.index)
    data = experiment(np.tile(levels(300), (12, 1)), sheet)
    data.X[:, :3] = np.array([[20] * 3 + [0] * 9, [500] * 2 + [0] * 10, [5] * 12]).T
    status = cz.fit(RobustGLM(design="~ group", min_count=10), data).results()["status"]
    assert list(status[:3]) == ["zero_group", "filtered", "filtered"]


@pytest.mark.parametrize(
    ("name", "design", "chosen"),
    [
        ("pasilla", "~ type + condition", {}),
        ("yeast48", "~ genotype", {"flagged": "False"}),
        ("pickrell", "~ gender", {}),
        ("riaz", "~ donor + visit", {}),
        ("covid_pbmc", "~ donor + cell_type", {}),
        ("covid_pbmc", "~ sex + condition", {"cell_type": "NK_CD56dim"}),
    ],
)
def test_ordinary_designs_of_real_data_get_no_warning(shared, name, design, chosen):
    folder = shared / "data" / name
    data = cz.read(next(folder.glob("counts*")), samples=folder / "samples.csv")
    for column, value in chosen.items():
        data = data[data.obs[column].astype(str) == value].copy()
    fit = cz.fit(RobustGLM(design=design), data)
    assert not doubts(fit) and not any("methods repeat" in each for each in fit.warnings)


def reported(shared, case, **changes):
    folder = shared / "cases/designs" / case
    options = tomllib.loads((folder / "config.toml").read_text())["model"] | changes
    with warnings.catch_warnings(action="ignore"):
        data = cz.read(next(folder.glob("counts*")), samples=folder / "samples.csv")
        return cz.fit(MODELS[options.pop("name")](**options), data)


@pytest.mark.slow
def test_the_reported_cases(shared):
    assert (reported(shared, "joint_test_of_two_terms").results()["fdr"][30:60] < 0.05).all()
    assert "(1 | patient)" in doubts(reported(shared, "nested_between_groups"))[0]
    change = {"factor": "cond", "tested": "post", "reference": "before", "between": ["group", "Y", "X"]}
    nested = reported(shared, "nested_unequal_groups_refused", contrast=change).results()
    assert nested["log2_fc"][0] == pytest.approx(3.08, abs=0.05) and nested["p_value"][0] < 1e-4
    first = reported(shared, "reference_level_ignored").results().iloc[0]
    assert (first["contrast"], first["log2_fc"]) == ("ko vs wt", pytest.approx(2.17, abs=0.01))
    assert reported(shared, "shared_baseline").results()["p_value"].notna().sum() > 290
    assert "baseline" in doubts(reported(shared, "weights_do_not_sum_to_zero"))[0]
    assert (reported(shared, "zero_group_threshold").results()["fdr"][:2] < 0.05).all()
    cells = reported(shared, "tmm_on_cells").results()
    assert (cells["fdr"] < 0.05).sum() <= 2 and abs(cells["log2_fc"].median()) < 0.05
