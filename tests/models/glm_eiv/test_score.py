"""The score test: against the declaration, against known truths, and through a fit's other uses."""

import jax
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import optimize, stats

import countzoo as cz
from countzoo.engine.runtime import double_precision
from countzoo.inference.density import Density, kernel_inputs
from countzoo.models.glm_eiv.score.genes import _in_units
from tests.models.glm_eiv.cases import CELLS, SHEET, draw_pair, screen

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

DEPTH, GUIDE_DEPTH = np.exp(SHEET[["m_offset", "g_offset"]].to_numpy().T)
SETTINGS = {"design": "~ batch", "gene_offset": "m_offset", "guide_offset": "g_offset", "pairs": "all"}


def genes_of(random, mean, folds=1.0, dispersion=0.2):
    """Genes x cells."""
    expected = np.asarray(mean)[:, None] * DEPTH * np.exp(0.3 * SHEET["batch"].to_numpy()) * folds
    return random.poisson(expected * random.gamma(1 / dispersion, dispersion, expected.shape))


def fitted(genes, carries, *, background=0.02, signal=30.0, backend=None, **options):
    """The genes g0, g1, ... with all the targets t0, t1, ..."""
    guides = np.random.default_rng(1).poisson(np.where(carries, signal, background) * GUIDE_DEPTH)
    targets = [f"t{number}" for number in range(len(carries))]
    names = [f"g{number}" for number in range(len(genes))] + targets
    data = AnnData(np.vstack([genes, guides]).T, SHEET.copy(), pd.DataFrame(index=names))
    table = pd.DataFrame({"grna": targets, "target": targets})
    return cz.fit(cz.models.GLMEIV(guides=table, **SETTINGS | options), data, **backend or {})


def by_pair(fit, **options):
    return fit.results(**options).set_index(["feature", "contrast"])


_random = np.random.default_rng(0)
CARRIES = _random.random((8, CELLS)) < 0.08
CARRIES[7] = False
GENES = genes_of(_random, np.full(6, 4.0), np.array([0.3, 2, 0, 1, 1, 1])[:, None] ** CARRIES[0])
GENES[4], GENES[5] = genes_of(_random, [0.05], dispersion=0.01)[0], 0
GENES[4, np.flatnonzero(CARRIES[1])[:2]] = 200


@pytest.fixture(scope="module")
def fit():
    return fitted(GENES, CARRIES, assignments=True)


def test_the_statistic_is_the_score_of_the_declaration():
    gene, guide, _ = draw_pair(0, effect=-0.2, background=1.0, signal=4.0)
    fit = cz.fit(*screen({"a": (gene, guide)}, test="score", assignments=True))
    units, shared = kernel_inputs(fit.model.problem(fit._data.state), 0)
    with double_precision():
        density = Density(jax.tree.map(lambda leaf: np.asarray(leaf)[0], units), shared)
        slopes = jax.jit(jax.value_and_grad(density.potential))

        def without_effect(others):
            value, gradient = slopes(np.insert(others, 2, 0))
            return value, np.delete(gradient, 2)

        null = np.insert(optimize.minimize(without_effect, np.delete(density.start, 2), jac=True).x, 2, 0)
        score = -float(slopes(null)[1][2])

    design, state = fit._data.state.design.matrix, fit._data.state
    mean = np.exp(design @ null[:2]) * DEPTH
    root = np.sqrt(mean / (1 + state.readings["gene"]["dispersion"] * mean))
    membership = fit.estimates()["assignments"]["probability"]["a"].reindex(SHEET.index, fill_value=0)
    (variance,) = np.linalg.lstsq(root[:, None] * design, root * membership)[1]
    assert (membership.between(0.1, 0.9)).sum() > 200
    # The cells under a probability of 0.01 are left out.
    assert fit.results()["z"][0] == pytest.approx(score / np.sqrt(variance), abs=0.02)
    assert abs(score) > 2 * np.sqrt(variance)


def test_rare_guides_and_sparse_genes_with_outliers_keep_their_level():
    random = np.random.default_rng(2)
    genes = genes_of(random, np.geomspace(0.03, 10, 400))
    genes += (random.random(genes.shape) < 0.003) * np.ceil(10 * random.pareto(2, genes.shape)).astype(int)
    # Deep cells are likelier to have a guide, and their counts vary more.
    carries = random.random((50, CELLS)) < np.geomspace(0.008, 0.1, 50)[:, None] * DEPTH
    results = fitted(genes, carries).results()
    p_values, normal = results["p_value"].dropna(), 2 * stats.norm.sf(results["z"].abs().dropna())
    assert len(p_values) > 19_000
    assert 0.03 < (p_values < 0.05).mean() < 0.06
    assert (p_values < 0.001).mean() < 0.002 < 0.005 < (normal < 0.001).mean()
    assert not (results["fdr"] < 0.05).any()


@pytest.mark.parametrize(("background", "signal"), [(0.02, 30), (1, 6)])
def test_quick_intervals_cover_strong_effects_too(background, signal):
    random, log2_fc = np.random.default_rng(3), np.repeat([-3, -1, 0, 2], 150)
    carries, own = random.random((30, CELLS)) < 0.1, np.arange(600) % 30
    genes = genes_of(random, random.uniform(1, 10, 600), 2.0 ** (log2_fc[:, None] * carries[own]))
    pairs = pd.DataFrame({"gene": [f"g{n}" for n in range(600)], "target": [f"t{n}" for n in own]})
    fit = fitted(genes, carries, background=background, signal=signal, pairs=pairs, test="score")
    found, results = fit._data.state.scored.found, fit.results()
    miss, error = found["effect"] / np.log(2) - log2_fc, found["error"] / np.log(2)
    covered = pd.Series(np.abs(miss) < 1.96 * error).groupby(log2_fc).mean()
    assert (covered > 0.89).all(), covered
    assert (pd.Series(miss).groupby(log2_fc).median().abs() < 0.15).all()
    assert results["full_fit"].sum() <= (600 + 30) // 2 < (results["fdr"] < 0.05).sum()
    assert results["p_value"][results["full_fit"]].max() < 1e-3


def test_promising_pairs_have_the_full_fit_and_keep_the_score_test(fit):
    found = by_pair(fit)
    pairs = pd.DataFrame({"gene": ["g0", "g1"], "target": "t0"})
    wald = by_pair(fitted(GENES, CARRIES, pairs=pairs))
    rows = found.loc[wald.index]
    same = ["log2_fc", "se", "lower", "upper", "pi", "threshold_log2_fc", "log_likelihood"]
    pd.testing.assert_frame_equal(rows[same], wald[same], rtol=1e-6)
    assert rows["full_fit"].all() and "full_fit" not in wald
    assert (rows["p_value"] != wald["p_value"]).all() and (rows["p_value"] < 1e-10).all()

    tested = found.dropna(subset="p_value")
    assert tested["fdr"].to_numpy() == pytest.approx(stats.false_discovery_control(tested["p_value"]))
    quick = tested[~tested["full_fit"]]
    assert len(quick) >= 20 and quick[["log2_fc", "se", "pi", "pi_se"]].notna().all(axis=None)
    assert quick["log_likelihood"].isna().all()


def test_pairs_that_cannot_be_tested_say_why(fit):
    found = by_pair(fit)
    rows = found.loc[[("g5", "t0"), ("g0", "t7")]]
    assert rows["status"].tolist() == ["no_gene_counts", "no_separation"]
    assert rows[["log2_fc", "p_value", "z"]].isna().all(axis=None)
    assert found.loc[("g2", "t0"), ["status", "lower"]].tolist() == ["zero_group", -np.inf]
    with pytest.raises(cz.InputError, match="5 no_separation"):
        fitted(GENES, CARRIES[7:])


def test_two_extreme_cells_make_no_call(fit):
    found = by_pair(fit)
    row = found.loc["g4", "t1"]
    assert row["rests_on_few"] and row["p_value"] > 0.01 and not row["full_fit"]
    assert found["rests_on_few"].sum() == 1


def test_one_sided_tests_need_no_refit(fit):
    both, less, greater = (
        by_pair(fit, alternative=side)["p_value"] for side in ("two_sided", "less", "greater")
    )
    assert less["g0", "t0"] == both["g0", "t0"] / 2 and greater["g0", "t0"] == pytest.approx(1)
    assert greater["g1", "t0"] == both["g1", "t0"] / 2
    assert (less + greater).dropna().to_numpy() == pytest.approx(1)

    wald = fitted(GENES[:2], CARRIES[:1], test="wald")
    falls, rises = wald.results()["p_value"]
    assert wald.results(alternative="less")["p_value"].tolist() == [falls / 2, 1 - rises / 2]
    with pytest.raises(cz.InputError, match="needs p-values"):
        fitted(GENES, CARRIES, test="wald", alternative="less", priors={"effect": "flat"})


def test_a_prior_is_not_learnt_from_the_promising_pairs():
    with pytest.raises(cz.InputError, match="full fit of every pair"):
        fitted(GENES, CARRIES, priors={"effect": "learnt"})


def test_no_other_knock_out_enters_a_comparison_with_controls():
    random = np.random.default_rng(4)
    carries = random.choice(6, CELLS, p=[0.4, 0.3, 0.06, 0.08, 0.08, 0.08]) == np.arange(6)[:, None]
    genes = genes_of(random, np.geomspace(1, 8, 100), 0.25 ** carries[0])
    changed = np.where(carries[0], 20 * genes + 1, genes)
    results, others = (
        by_pair(fitted(each, carries, control_targets=["t3", "t4", "t5"])) for each in (genes, changed)
    )
    unchanged = results.drop("t0", level="contrast")
    assert 0.025 < (unchanged["p_value"] < 0.05).mean() < 0.08
    assert unchanged["z"].to_numpy() == pytest.approx(others["z"][unchanged.index].to_numpy(), abs=1e-3)
    assert results["log2_fc"][:, "t0"].mean() == pytest.approx(-2, abs=0.05)


def test_a_target_in_a_batch_without_controls_is_confounded():
    random = np.random.default_rng(5)
    guide = np.where(SHEET["batch"] == 0, random.choice(3, CELLS), random.choice([0, 3, 4], CELLS))
    found = by_pair(fitted(GENES[3:4], guide == np.arange(5)[:, None], control_targets=["t1", "t2"]))
    assert found["status"].tolist() == ["ok", "ok", "ok", "confounded", "confounded"]
    assert found["p_value"].min() > 0.001


def test_a_gene_with_many_targets_is_split_over_units():
    gene, target = np.r_[np.zeros(50, int), np.arange(1, 10)], np.r_[np.arange(50)[::-1], np.zeros(9, int)]
    gene_of_unit, unit, place = _in_units(gene, target)
    assert (gene_of_unit[unit] == gene).all() and len(set(zip(unit, place, strict=True))) == len(gene)
    assert len(gene_of_unit) * (place.max() + 1) <= 3 * len(gene)


def test_a_pair_does_not_depend_on_the_others(fit):
    pairs = pd.DataFrame({"gene": ["g3", "g1", "g3"], "target": ["t4", "t2", "t1"]})
    alone = by_pair(fitted(GENES, CARRIES, pairs=pairs, test="score", backend={"workers": 1}))
    pd.testing.assert_frame_equal(alone[["z", "p_value"]], by_pair(fit).loc[alone.index, ["z", "p_value"]])


def test_it_is_stored_and_diagnosed(fit, tmp_path):
    fit.save(tmp_path / "fit.countzoo")
    loaded = cz.load(tmp_path / "fit.countzoo")
    pd.testing.assert_frame_equal(loaded.results(cutoff=5), fit.results())
    estimates, full = loaded.estimates(), by_pair(fit).query("full_fit").index
    assert set(estimates["parameters"].index.droplevel("parameter")) == set(full)
    assigned = estimates["assignments"].query("assigned").index.to_frame()
    assert set(assigned["cell"]["t5"]) == set(SHEET.index[CARRIES[5]])
    assert loaded.diagnose().verdict == "caution"


@pytest.mark.slow
def test_the_report_names_the_test(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    assert "score test" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_arviz_has_the_full_fits(fit):
    drawn = fit.to_arviz("g0:t0")["posterior"]["log2_fc"]
    assert float(drawn.mean()) == pytest.approx(by_pair(fit)["log2_fc"]["g0", "t0"], abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"gene_likelihood": "poisson", "guide_likelihood": "negative_binomial"},
        {"gene_likelihood": "gaussian", "guide_likelihood": "gaussian", "guide_offset": None},
        {"gene_dispersion": "per_pair", "form": "zero_inflated", "background": 0},
        {"backend": {"backend": "gibbs"}},
        {"backend": {"cluster": "local", "workers": 1}},
    ],
    ids=str,
)
def test_quick_estimates_are_near_the_full_fits_under_other_options(options):
    fit = fitted(GENES[[0, 1, 3]], CARRIES[:3], **options)
    results, found = fit.results(), fit._data.state.scored.found
    assert results["full_fit"].sum() >= 8 and (results["fdr"] < 0.001).sum() == 2
    assert (np.abs(found["effect"] / np.log(2) - results["log2_fc"]) < 0.5 * results["se"]).all()
    assert found["error"] / np.log(2) == pytest.approx(results["se"].to_numpy(), rel=0.2)
