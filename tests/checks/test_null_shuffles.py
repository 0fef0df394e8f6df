from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import stats
from typer.testing import CliRunner

import countzoo as cz
from benchmarks.error_rates import bulk_rounds
from countzoo.checks.null_shuffles import check_refitting, shuffled_columns
from countzoo.cli import app
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.formula import build_design
from countzoo.protocol import Refitting
from tests.helpers import altered
from tests.models.mixed import studies

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


def designed(formula, contrast=None, **columns):
    sheet = pd.DataFrame({name: list(values) for name, values in columns.items()})
    design = build_design(formula, sheet.rename(index=str), set())
    return design, [each.weights for each in resolve_contrasts(contrast, design)]


def shuffled(*given, groups=None, **columns):
    """Rounds x samples x columns."""
    return np.array(shuffled_columns(*designed(*given, **columns), groups or {}, np.random.default_rng(0)))


def row(diagnosis):
    return diagnosis.checks.set_index("check").loc["null shuffles"]


def test_labels_stay_within_their_batches_and_are_balanced_on_the_real_ones():
    labels = shuffled(
        "~ age + batch + g", g="aaaaaabb" + "aabbbbbb", batch="x" * 8 + "y" * 8, age=np.r_[:16] ** 0.5
    )
    tested = labels[..., 0] > 0
    assert len(np.unique(tested, axis=0)) == 10
    assert (tested[:, :8].sum(axis=1) == 2).all() and (tested[:, 8:].sum(axis=1) == 6).all()
    assert (tested[:, [6, 7, *range(10, 16)]].sum(axis=1) == 5).all()


def test_a_pair_keeps_one_sample_of_each_label():
    labels = shuffled("~ donor + g", g="ab" * 6, donor=np.repeat(list("uvwxyz"), 2))
    assert len(labels) == 10 and not labels.reshape(10, 6, 2).sum(axis=2).any()


def test_labels_move_as_the_real_ones_do_between_or_within_random_groups():
    sheet, donors = {"g": "a" * 12 + "b" * 12, "t": "xyz" * 8}, {"donor": np.repeat(range(8), 3)}
    between = shuffled("~ t + g", groups=donors, **sheet).reshape(10, 8, 3)
    within = shuffled("~ g + t", ["t", "y", "x"], groups=donors, **sheet).reshape(10, 8, 3)
    assert not np.ptp(between, axis=2).any()
    assert not within.sum(axis=2).any() and not within[..., 2].any()


@pytest.mark.slow
def test_a_mixed_model_passes_and_fails_if_it_takes_donors_variances_for_known():
    data = studies.study(400, samples=studies.sheet(8, 4))
    sound = cz.fit(studies.model(), data)
    assert list(row(sound.diagnose(shuffles=True))[["failing", "of"]]) == [0, 1]
    assert row(cz.fit(studies.model(reml=False, test="wald"), data).diagnose(shuffles=True))["failing"]


def test_contrasts_take_turns_and_leave_other_levels_out():
    labels = shuffled("~ g", g="aaaabbbbcccc")[..., 0]
    assert {tuple(np.flatnonzero(each == 0) // 4) for each in labels} == {(level,) * 4 for level in range(3)}


@pytest.mark.parametrize(
    ("formula", "contrast", "width"),
    [("~ h + dose", None, 1), ("~ g * h", "g[T.b]:h[T.y]", 1), ("~ h + k", {"across": "k"}, 2)],
    ids=["slope", "interaction", "joint"],
)
def test_any_contrast_gets_new_columns_with_its_own_values(formula, contrast, width):
    sheet = {"g": "a" * 6 + "b" * 6, "h": "xy" * 6, "k": "pqr" * 4, "dose": np.arange(12.0) ** 0.5}
    design, (weights,) = designed(formula, contrast, **sheet)
    real, labels = design.matrix @ weights.T, shuffled(formula, contrast, **sheet)
    assert labels.shape == (10, 12, width)
    for each in labels:
        np.testing.assert_allclose(np.sort(each, 0), np.sort(real, 0) / np.abs(real).max(), atol=1e-7)
        assert np.linalg.matrix_rank(np.hstack([design.matrix, each])) == design.matrix.shape[1] + width


def t_test(values, design, contrasts, understated=1.0):
    """Exact for normal values, unless its standard errors are understated."""

    def p_values(columns, rows):
        matrix = np.hstack([design.matrix, columns])
        coef, squares, *_ = np.linalg.lstsq(matrix, values[rows].T)
        df, variance = len(matrix) - matrix.shape[1], np.linalg.inv(matrix.T @ matrix)[-1, -1]
        return 2 * stats.t.sf(understated * np.abs(coef[-1]) / np.sqrt(variance * squares / df), df)

    return Refitting(design, contrasts, len(values), p_values, 1e-6, "Do better.")


def test_an_exact_test_passes_despite_real_effects_and_correlated_genes_and_a_liberal_one_fails():
    design, contrasts = designed("~ g", g="a" * 10 + "b" * 10)
    flagged = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        values = random.normal(size=(2000, 20)) + np.outer(random.normal(0, 5, 2000), design.matrix[:, 1])
        values += random.normal(0, 0.3, (2000, 3)) @ random.normal(size=(3, 20))
        tests = (t_test(values, design, contrasts, understated) for understated in (1, 1.5))
        flagged.append([check_refitting(each, random).is_liberal for each in tests])
    exact, liberal = np.mean(flagged, axis=0)
    assert exact <= 0.05 and liberal >= 0.9


@pytest.mark.parametrize(
    ("groups", "changes", "reason"),
    [
        ("aabb", {}, "allows no shuffle"),
        ("abbbbbbb", {}, "allows no shuffle"),
        ("aaaabbbb", {"seconds": 1.0}, "too long"),
        ("aaaabbbb", {"features": 20}, "too few features"),
    ],
)
def test_it_says_why_it_was_not_made(groups, changes, reason):
    random = np.random.default_rng(0)
    test = t_test(random.normal(size=(500, len(groups))), *designed("~ g", g=groups))
    found = check_refitting(replace(test, **changes), random)
    assert reason in found.finding and not found.was_made and not found.is_liberal


def test_a_fit_that_cannot_be_checked_says_so(fit, monkeypatch):
    bayesian = altered(fit, results=fit.results().assign(p_value=np.nan)).diagnose(shuffles=True)
    monkeypatch.setattr(type(fit.model), "refitting", lambda *_: None)
    for diagnosis, reason in [(bayesian, "no p-values"), (fit.diagnose(shuffles=True), "has no test")]:
        assert reason in diagnosis.error_rate and list(row(diagnosis)[["failing", "of"]]) == [0, 0]
        assert diagnosis.headline.endswith("The error rate was not checked.")


def test_a_sound_fit_is_good_and_the_headline_names_what_was_checked(fit):
    diagnosis = fit.diagnose(predictive=True, shuffles=True)
    assert diagnosis.verdict == "good" and list(row(diagnosis)[["failing", "of"]]) == [0, 1]
    assert all(word in diagnosis.headline for word in ("converged", "simulations", "shuffled"))
    assert "shuffl" not in repr(fit.diagnose()) and "simulations" not in fit.diagnose().headline


@pytest.mark.parametrize("options", [{"outliers": "downweight"}, {"unwanted_factors": 1}], ids=str)
@pytest.mark.slow
def test_the_shared_stages_are_repeated(simulation, options):
    fit = cz.fit(cz.models.NBGLM(**simulation.options, **options), simulation.data)
    assert row(fit.diagnose(shuffles=True))["of"] == 1


def test_a_stored_liberal_fit_is_flagged_in_its_report_unless_that_is_switched_off(simulation, tmp_path):
    fit = cz.fit(cz.models.NBGLM(**simulation.options, likelihood="poisson"), simulation.data)
    diagnosis = fit.diagnose(shuffles=True)
    assert (
        diagnosis.verdict == "caution" and row(diagnosis)["failing"] and "robust_glm" in diagnosis.advice[0]
    )
    fit.save(tmp_path / "fit")
    for flags, shown in [([], True), (["--no-shuffles"], False)]:
        assert (
            CliRunner().invoke(app, ["report", str(tmp_path / "fit"), "--overwrite", *flags]).exit_code == 0
        )
        page = (tmp_path / "fit.html").read_text(encoding="utf-8")
        assert (diagnosis.error_rate in page, "null shuffles" in page) == (shown, shown)


@pytest.mark.parametrize(("genes", "verdict"), [(5, "good"), (60, "caution")])
def test_a_few_groups_of_zeros_are_ordinary(fit, simulation, genes, verdict):
    counts = simulation.data.X.copy()
    counts[:4, np.flatnonzero(counts[4:].sum(axis=0) > 50)[:genes]] = 0
    with pytest.warns(cz.CountzooWarning, match="zero_group"):
        found = cz.fit(fit.model, AnnData(counts, obs=simulation.data.obs, var=simulation.data.var))
    assert found.diagnose().verdict == verdict


@pytest.mark.parametrize("changed", [0, 0.1])
@pytest.mark.parametrize("moderated", [True, False])
def test_nb_glm_is_flagged_on_real_tumours(shared, changed, moderated):
    data = bulk_rounds.split(shared / "data", "riaz", 20, "test", changed=changed).data
    fit = cz.fit(cz.models.NBGLM(design="~ group", moderated=moderated), data)
    assert row(fit.diagnose(shuffles=True))["failing"]
