"""`calibrate` on screens."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import countzoo as cz
from countzoo.models.glm_eiv.known_effects import with_effects
from countzoo.models.glm_eiv.moved_guides import Moves

GLMEIV = cz.models.GLMEIV
CONTROLS = ["non_targeting1", "non_targeting2"]
pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


@pytest.fixture(scope="module")
def screen():
    return GLMEIV.simulate(0, features=40, samples=2000)


def first_round(screen, share=0.3, **options):
    model = GLMEIV(**screen.options | options)
    known = model.known_effects({"a": model}, screen.data, share, 1.0, None)
    return known.round(0, np.random.default_rng(0))


def test_thinning_gives_the_stated_fold_changes_and_their_share():
    random = np.random.default_rng(0)
    counts = sparse.csr_array(np.full((120, 400), 10_000.0))
    carries = np.arange(400) % 8 == np.arange(4)[:, None]
    thinned, truth = with_effects(counts, carries, 0.2, 1.0, random)
    thinned = thinned.toarray()
    found = [
        np.log2(thinned[gene, carries[target]].mean() / thinned[gene, ~carries[target]].mean())
        for gene, target in zip(truth["gene"], truth["target"], strict=True)
    ]
    assert found == pytest.approx(list(truth["log2_fc"]), abs=0.02)
    assert (truth["log2_fc"] != 0).mean() == pytest.approx(0.2, abs=0.01)
    assert truth["log2_fc"].min() < -1 < 1 < truth["log2_fc"].max()


def test_the_true_model_holds_and_one_with_a_misleading_offset_is_exposed(screen):
    before = screen.data.copy()
    candidates = {
        "true": GLMEIV(**screen.options),
        "misled": GLMEIV(**screen.options | {"gene_offset": "misleading"}),
    }
    data = screen.data.copy()
    data.obs["misleading"] = 0.5 * (data[:, "non_targeting1_g1"].X.toarray().ravel() > 1)
    found = cz.calibrate(candidates, data, rounds=4, changed_share=0.3)
    true, misled = found.table.loc["true"], found.table.loc["misled"]
    assert true["fdr"] < 0.1 < 0.5 < true["power"]
    assert true["coverage"] > 0.9 > misled["coverage"]
    assert true["rmse_changed"] < 0.25
    assert misled["control"] == "exceeds"
    assert "2 negative controls" in found.verdict
    assert (data.X != before.X).nnz == 0


def test_without_controls_the_guides_move_and_take_the_real_effects_away(screen):
    model = GLMEIV(**screen.options | {"control_targets": []})
    found = cz.calibrate({"a": model}, screen.data, rounds=2, changed_share=0)
    assert found.rounds["called"].sum() <= 1  # Six real effects would be called in each round.
    assert found.table.loc["a", "coverage"] == pytest.approx(0.95, abs=0.035)
    assert "within blocks of 'batch'" in found.verdict
    assert "guides were moved" in found.warnings[0]


def test_guides_move_between_like_cells_with_their_depth_and_their_cells_names(screen):
    cells = screen.data.obs
    moves = Moves.between_like_cells({"a": GLMEIV(**screen.options)}, cells, None)
    source, sheet = moves.draw(cells, np.random.default_rng(0))
    origin = cells.iloc[source]
    assert sorted(source) == list(range(len(cells)))
    assert (source != np.arange(len(cells))).mean() > 0.9
    assert list(origin["batch"]) == list(cells["batch"])
    assert np.corrcoef(np.log(origin["gene_n_umis"]), np.log(cells["gene_n_umis"]))[0, 1] > 0.98
    assert sheet["grna_n_umis"].equals(origin["grna_n_umis"])
    assert list(sheet["gene_n_umis"]) == list(cells["gene_n_umis"])


def test_pooled_control_guides_become_targets_and_all_pairs_keep_their_test(screen):
    guides = screen.options["guides"].replace({"target": dict.fromkeys(CONTROLS, "non-targeting")})
    model = first_round(screen, guides=guides, pairs="all").candidate("a")
    expected = set(guides["grna"][guides["target"] == "non-targeting"])
    assert set(model.pairs["target"]) == set(model.control_targets) == expected
    assert model.test == "score"


@pytest.mark.parametrize("controls", [CONTROLS, []])
def test_effects_go_into_the_cells_of_given_assignments(screen, controls):
    guides, cells = screen.options["guides"], screen.data.obs_names
    given = pd.DataFrame({"cell": cells, "grna": np.resize(guides["grna"], len(cells))})
    fake, truth, candidate = first_round(screen, given_assignments=given, control_targets=controls)
    gene, target = truth["log2_fc"][candidate("a").pairs.set_index(["gene", "target"]).index].idxmin()
    lost = (screen.data[:, gene].X != fake[:, gene].X).toarray().ravel()
    assert set(given.merge(guides).set_index("cell")["target"][fake.obs_names[lost]]) == {target}


def test_a_guide_tested_alone_has_its_targets_truth(screen):
    truth = first_round(screen, per_guide=True).truth["log2_fc"]
    assert truth[:, "non_targeting1"].any()
    assert truth[:, "non_targeting1_g2"].equals(truth[:, "non_targeting1"])


def test_what_cannot_be_calibrated_is_refused(screen):
    model, guides = GLMEIV(**screen.options), screen.options["guides"]
    for other, message in (
        (cz.models.NBGLM(design="~ batch"), "'b'.*nb_glm is no model of a screen"),
        (GLMEIV(**screen.options | {"gene_likelihood": "gaussian"}), "'b'.*Gaussian"),
        (GLMEIV(**screen.options | {"guides": guides[1:]}), "'b'.*same guides"),
    ):
        with pytest.raises(cz.InputError, match=message):
            cz.calibrate({"a": model, "b": other}, screen.data)
    with pytest.raises(cz.InputError, match="Remove shuffle"):
        cz.calibrate({"a": model}, screen.data, shuffle="within")
