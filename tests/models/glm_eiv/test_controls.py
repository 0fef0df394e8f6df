"""Control cells, built pairs, the cells of each guide, and the checks of calls."""

import jax
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from numpyro.infer.util import log_density
from scipy import optimize, sparse, stats

import countzoo as cz
from countzoo.engine.runtime import double_precision
from countzoo.errors import recorded_warnings
from countzoo.models.glm_eiv.carriers import carrier_probabilities
from countzoo.models.glm_eiv.controls import control_targets, exclusive, has_one_guide_a_cell
from countzoo.models.glm_eiv.declaration import Kind, pair
from countzoo.models.glm_eiv.likelihoods import LIKELIHOODS
from countzoo.models.glm_eiv.negative_controls import warn_unless_calibrated
from countzoo.models.glm_eiv.screen import read_screen
from countzoo.models.glm_eiv.updates import Pair
from tests.models.glm_eiv.cases import CELLS, SHEET, draw_pair, screen

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

GUIDES = pd.DataFrame(
    {
        "grna": ["a1", "a2", "b1", "n1", "n2", "n3", "a_empty", "c1"],
        "target": ["A", "A", "B_TSS", *["non-targeting"] * 3, "A", "C"],
    }
)
_random = np.random.default_rng(0)
GUIDE = _random.choice(6, CELLS, p=[0.2, 0.2, 0.2, 0.14, 0.13, 0.13])
CARRIES = GUIDE[:, None] == np.arange(8)
CARRIES[np.flatnonzero(GUIDE == 3)[:60], 0] = True
IS_A, IS_CONTROL = CARRIES[:, :2].any(axis=1), CARRIES[:, 3:6].any(axis=1) & ~CARRIES[:, 0]
_mean = np.exp(2 + SHEET["m_offset"].to_numpy())[:, None] * np.where(IS_A[:, None], [0.25, 1, 1], 1)
GENES = _random.poisson(_mean * _random.gamma(10, 0.1, _mean.shape))
_reads = _random.poisson(np.where(CARRIES, 40, 0.3) * np.exp(SHEET[["g_offset"]].to_numpy()))
DATA = AnnData(
    np.hstack([GENES, _reads * CARRIES.any(axis=0)]),
    SHEET.copy(),
    pd.DataFrame(index=["A", "B", "other", *GUIDES["grna"]]),
)


def model(**options):
    settings = {"design": "~ batch", "gene_offset": "m_offset", "guide_offset": "g_offset"}
    return cz.models.GLMEIV(**{"guides": GUIDES, "pairs": "all"} | settings | options)


def pairs_of(**options):
    pairs = read_screen(DATA, model(**options)).pairs
    return dict(zip(pairs["gene"] + ":" + pairs["target"], pairs["type"], strict=True))


@pytest.fixture(scope="module")
def fit():
    return cz.fit(model(pairs=pd.DataFrame({"gene": "A", "target": GUIDES["target"].unique()})), DATA)


def direct_effect(perturbed, compared, dispersion):
    """The log2 fold change of the gene A, by SciPy, in cells whose state is known."""
    kept = perturbed | compared
    design = np.column_stack([np.ones(CELLS), SHEET["batch"], perturbed])[kept]

    def misfit(coef):
        mean = np.exp(design @ coef + SHEET["m_offset"].to_numpy()[kept])
        return -stats.nbinom.logpmf(GENES[kept, 0], 1 / dispersion, 1 / (1 + dispersion * mean)).sum()

    return optimize.minimize(misfit, [2, 0, 0]).x[-1] / np.log(2)


def test_a_target_is_compared_with_the_controls_and_a_control_with_the_other_controls(fit):
    found = fit.results().set_index(["feature", "contrast"]).loc["A"]
    dispersion = np.exp(fit.estimates()["parameters"]["estimate"]["A", "A", "gene_log_dispersion"])
    assert dispersion == pytest.approx(0.1, abs=0.04)
    for name, cells in {"A": IS_A, "B_TSS": GUIDE == 2, "n1": IS_CONTROL & (GUIDE == 3)}.items():
        row = found.loc[name]
        assert row["log2_fc"] == pytest.approx(direct_effect(cells, IS_CONTROL, dispersion), abs=2e-3)
        assert row["cells_perturbed"] == cells.sum()
        assert row["nonzero_perturbed"] == (GENES[cells, 0] > 0).sum()
        assert row["nonzero_compared"] == (GENES[IS_CONTROL & ~cells, 0] > 0).sum()
    assert list(found.index[found["fdr"] < 0.05]) == ["A"]


def test_cells_are_counted_and_empty_guides_and_targets_are_named(fit):
    tables = fit.estimates()
    assert list(tables["guides"]["cells"]) == list(CARRIES.sum(axis=0))
    assert tables["targets"]["cells"]["A"] == IS_A.sum()
    for words in ("targets ('C')", "guides ('a_empty')", "too few negative controls"):
        assert any(words in text for text in fit.warnings)


def test_a_stored_fit_keeps_its_controls(fit, tmp_path):
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fit").results(cutoff=2), fit.results(cutoff=2))


def test_the_weighted_steps_are_those_of_the_declaration():
    gene, guide, perturbed = (each[:50].astype(float) for each in draw_pair(0))
    weights, common = np.linspace(-0.2, 1, 50).clip(0), {"dispersion": 0.2, "coef_sd": 20.0}
    arguments = {
        "gene": common | {"values": gene, "weights": weights},
        "guide": common | {"values": guide},
        "kinds": {
            "gene": Kind(LIKELIHOODS["negative_binomial"], free_dispersion=True),
            "guide": Kind(LIKELIHOODS["poisson"], free_dispersion=False),
        },
        "offsets": {"gene": np.zeros(50), "guide": np.zeros(50)},
        "covariates": np.ones((1, 50)),
        "vagueness": 1.0,
    }

    def total(position):
        steps = Pair(**arguments)
        sites = steps.sites(position) | {"perturbed": perturbed.astype(int)}
        return steps.indicators(position).complete(perturbed)[0] + log_density(pair, (), arguments, sites)[0]

    with double_precision():
        totals = jax.jit(jax.vmap(total))(np.random.default_rng(0).normal(size=(3, 6)))
        assert np.ptp(np.asarray(totals)) < 1e-8


def test_given_assignments_are_certain_and_need_no_guide_counts():
    cells, guides = np.nonzero(CARRIES)
    given = pd.DataFrame({"cell": SHEET.index[cells], "grna": GUIDES["grna"].to_numpy()[guides]})
    pairs = pd.DataFrame({"gene": ["A"], "target": "A"})
    options = {"pairs": pairs, "given_assignments": given, "gene_dispersion": 0.1, "per_guide": True}
    found = cz.fit(model(**options), DATA[:, :3].copy()).results().set_index("contrast")
    assert list(found["guide_target"]) == ["A"] * 3
    assert found["status"]["a_empty"] == "no_guide_counts"
    assert found["log2_fc"]["a2"] == pytest.approx(direct_effect(GUIDE == 1, IS_CONTROL, 0.1), abs=1e-4)


def test_unknown_controls_draw_a_warning_unless_the_other_cells_were_chosen():
    for choice, is_warned in ((None, True), ("others", False)):
        with recorded_warnings() as messages:
            assert read_screen(DATA, model(control_targets=[], compare_with=choice)).weights is None
        assert any("too few control cells" in text for text in messages) == is_warned


def test_controls_are_found_by_option_then_by_type_then_by_name():
    guides = pd.DataFrame({"grna": list("123456"), "target": ["NTg1", "NT5E", "NTRK1", "x", "y", "NT_02"]})
    typed = guides.assign(target_type=["gene"] * 4 + ["non_targeting", "gene"])
    pairs = pd.DataFrame({"target": ["x", "y", "y"], "type": ["negative_control"] * 2 + ["candidate"]})
    assert control_targets(["NT5E"], typed, pairs) == ["NT5E"]
    assert control_targets(None, typed, pairs) == ["y"]
    assert control_targets(None, guides, pairs) == ["NTg1", "x", "NT_02"]


def test_probabilities_are_those_of_the_true_mixture():
    _, guide, _ = draw_pair(0, background=0.5, signal=8)
    depth = np.exp(SHEET["g_offset"].to_numpy())
    low, high = 0.85 * stats.poisson.pmf(guide, 0.5 * depth), 0.15 * stats.poisson.pmf(guide, 8 * depth)
    counts = sparse.csr_array(np.array([guide, draw_pair(1, pi=0)[1]], float))
    found, of_noise = carrier_probabilities(counts, np.log(depth)).toarray()
    assert np.abs(found - high / (low + high)).max() < 0.1
    assert not of_noise.any()


def test_doubt_about_a_cell_is_kept():
    carriers = sparse.csr_array([[0.5, 1, 0], [0.2, 1, 0], [0.9, 0, 0.5], [0.5, 0, 0]])
    controls, own = exclusive(carriers, np.array([False, False, True, True]))
    np.testing.assert_allclose(controls, [0.5 * 0.8 * (1 - 0.1 * 0.5), 0, 0.5])
    np.testing.assert_allclose(own.toarray(), [[0.5 * 0.8, 0, 0], [0.2 * 0.5, 0, 0], [0] * 3, [0] * 3])


@pytest.mark.parametrize("mean", [0.1, 0.3, 1, 10])
def test_guides_that_cells_take_up_independently_are_not_one_a_cell_until_cells_are_selected(mean):
    carries = np.random.default_rng(0).random((50, 5000)) < mean / 50
    assert not has_one_guide_a_cell(sparse.csr_array(carries))
    assert has_one_guide_a_cell(sparse.csr_array(carries[:, carries.any(axis=0)])) == (mean < 1)


def test_pairs_are_built():
    own = {"A:A": "positive_control", "B:B_TSS": "positive_control"}
    negative = {f"{gene}:n{number}": "negative_control" for gene in ("A", "B") for number in (1, 2, 3)}
    assert len(pairs_of()) == 3 * 6
    assert len(pairs_of(pairs="negative_controls")) == 3 * 3
    assert pairs_of(pairs=["own_gene", "negative_controls"]) == own | negative
    positions = pd.DataFrame(
        [("A", "chr1", 100), ("other", "1", 200), ("B", "chr2", 100), ("C", "chr1", 300)],
        columns=["name", "chromosome", "position"],
    )
    near = {"A:A": "positive_control", "other:A": "candidate", "other:C": "candidate"}
    assert pairs_of(pairs="nearby", positions=positions, distance=100) == near


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control_targets": ["nontargeting"]}, "Did you mean 'non-targeting'"),
        ({"control_targets": ["C"], "compare_with": "controls"}, "and there are 0"),
        ({"control_targets": [], "pairs": "negative_controls"}, "Set control_targets"),
        ({"pairs": "nearby"}, "need the table positions"),
        ({"given_assignments": pd.DataFrame({"cell": ["x"], "grna": "a1"})}, "same barcodes"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(cz.InputError, match=message):
        read_screen(DATA, model(**options))


def test_one_cell_makes_no_call():
    gene, guide, perturbed = draw_pair(6, pi=0.02, effect=0, background=0.01, signal=30)
    burst = np.where(np.arange(CELLS) == perturbed.argmax(), 150, gene)
    pairs = {"burst": (burst, guide), "real": draw_pair(6, pi=0.02, effect=0.7, background=0.01, signal=30)}
    found = cz.fit(*screen(pairs, gene_dispersion=0.1)).results()
    assert (found["lower"] > 0).all()
    assert list(found["rests_on_few"]) == list(found["fdr"] > 0.05) == [True, False]


def alarms(z):
    genes, targets = np.indices(z.shape).reshape(2, -1).astype(str).astype(object)
    table = pd.DataFrame(
        {"feature": genes, "contrast": targets, "p_value": 2 * stats.norm.sf(abs(z.ravel()))}
    )
    with recorded_warnings() as messages:
        warn_unless_calibrated(table.assign(type="negative_control", lfsr=np.nan))
    return bool(messages)


def test_inflated_controls_raise_an_alarm_and_dependent_ones_seldom_do():
    random = np.random.default_rng(0)

    def dependent():
        return 0.8 * random.normal(size=(100, 10)) + 0.6 * random.normal(size=10)

    assert sum(alarms(dependent()) for _ in range(100)) <= 5
    assert sum(alarms(1.2 * random.normal(size=(100, 10))) for _ in range(20)) >= 19
