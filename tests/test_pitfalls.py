"""Faults that users of neighbouring tools have met. Costly cases are tested beside their model."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import countzoo as cz
from countzoo.cli.config import read_config
from countzoo.data.panel import read_panel
from countzoo.design.formula import build_design
from countzoo.design.offsets import log_offsets
from countzoo.engine.runtime import double_precision
from countzoo.models import NBGLM, NBMixed
from countzoo.models.mash.variational_em import require_finite
from countzoo.numerics.negative_binomial import NegativeBinomial

TESTS = Path(__file__).parent
ELSEWHERE = {
    "offsets by gene": "models/nb_glm/test_classical.py::test_sizes_by_gene_and_sample_are_used_whole",
    "no replicates": "models/nb_glm/test_classical.py::test_no_replicates_are_announced_and_cautious",
    "a covariate on a raw scale": (
        "models/nb_glm/test_classical.py::test_a_covariate_on_a_raw_scale_is_reported_in_its_units"
    ),
    "shrunken estimates follow the direction": (
        "models/nb_glm/test_bayesian.py::test_summaries_follow_the_direction_and_match_arviz"
    ),
    "neither level is the reference": (
        "models/nb_glm/test_bayesian.py::test_shrinkage_does_not_depend_on_the_reference_level"
    ),
    "EM climbs": "models/glm_eiv/test_updates.py::test_em_never_lowers_the_likelihood",
    "EM recovers an effect": "models/glm_eiv/test_screen.py::test_the_truth_is_recovered",
    "a reference is checked against the written model": (
        "models/glm_eiv/test_reference.py::test_where_we_differ_the_reference_is_at_a_lower_local_maximum"
    ),
    "unmeasured conditions and singular covariances": (
        "models/mash/test_model.py::test_zero_genes_missing_counts_and_singular_covariances"
    ),
    "conditions within cell types": (
        "models/mash/test_model.py::test_subgroups_have_their_own_baselines_and_references"
    ),
    "enumeration": "inference/test_enumeration.py::test_dependent_latents_equal_the_brute_force_sum",
    "an enumerated fit in ArviZ": (
        "models/glm_eiv/test_agreement.py::test_arviz_gets_probabilities_and_a_summed_out_likelihood"
    ),
    "a large log-likelihood": "results/test_arviz.py::test_groups_that_would_fill_the_memory_are_refused",
}


def example(name):
    config = read_config(TESTS.parent / f"configs/{name}.toml")
    return config.model, config.data.load(needs_counts=True)


@pytest.fixture
def data():
    return example("nb_glm")[1]


@pytest.fixture(scope="module")
def fit():
    return cz.fit(*example("nb_glm"))


def test_the_cases_that_are_tested_elsewhere_still_are():
    for case, place in ELSEWHERE.items():
        file, name = place.split("::")
        assert f"def {name}(" in (TESTS / file).read_text(encoding="utf-8"), case


def test_no_gene_is_positive_in_all_samples(data):
    counts = data.X.T.copy()
    counts[np.arange(data.n_vars), np.arange(data.n_vars) % data.n_obs] = 0
    with pytest.warns(cz.CountzooWarning, match="No genes have reads in every sample"):
        assert np.isfinite(log_offsets("median_of_ratios", counts, data.obs, data.var_names)).all()
    assert np.isfinite(log_offsets("tmm", counts, data.obs, data.var_names)).all()


def test_a_sample_without_reads_is_named(fit, data):
    data.X[2] = 0
    with pytest.raises(cz.InputError, match=f"No reads in sample '{data.obs_names[2]}'"):
        cz.fit(fit.model, data)


def test_a_missing_count_is_located(fit, data):
    data.X[2, 5] = np.nan
    with pytest.raises(
        cz.InputError, match=f"'{data.var_names[5]}' in sample '{data.obs_names[2]}' is missing"
    ):
        cz.fit(fit.model, data)


def test_sparse_counts_give_the_same_answer(fit, data):
    data.X = sparse.csr_matrix(data.X)
    pd.testing.assert_frame_equal(cz.fit(fit.model, data).results(), fit.results())


def test_offsets_by_gene_reach_every_backend(data):
    """Backends see only the problem."""
    sizes = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, data.shape).T, data.var_names, data.obs_names)
    model = NBGLM(design="~ batch + condition", size_factors=sizes)
    problem = model.problem(model.prepare(data, bayesian=False))
    assert np.ptp(problem.units["log_size"] - np.log(sizes.loc[problem.names].to_numpy()), 1).max() < 1e-12


def test_the_sample_id_as_a_factor(data):
    data.obs["id"] = data.obs_names
    with pytest.raises(cz.InputError, match=r"cannot be estimated.*confounded with 'id'"):
        cz.fit(NBGLM(design="~ id + condition"), data)


@pytest.mark.parametrize("backend", ["laplace", "nuts"])
def test_an_empty_cell_of_an_interaction_is_named_whatever_the_prior(data, backend):
    data.obs["sex"] = np.where((data.obs["condition"] == "control") & (np.arange(data.n_obs) % 2), "m", "f")
    message = (
        "'sex[T.m]:condition[T.treated]' cannot be estimated, because no sample has "
        "'sex = m and condition = treated'"
    )
    with pytest.raises(cz.InputError, match=re.escape(message)):
        cz.fit(NBGLM(design="~ sex * condition"), data, backend)


def test_a_raw_scale_is_rescaled_inside():
    design = build_design("~ reading", pd.DataFrame({"reading": 1e9 + 1e6 * np.array([1, 5, 2, 8.5])}))
    assert np.abs(design.matrix).max() <= 1


@pytest.mark.parametrize(
    ("design", "lack"), [("~ condition", "no random term"), ("~ condition + (1 | slide)", "only one level")]
)
def test_a_mixed_model_without_groups_points_to_the_fixed_one(data, design, lack):
    data.obs["slide"] = "one"
    with pytest.raises(cz.InputError, match=f"{lack}.*nb_glm"):
        cz.fit(NBMixed(design=design), data)


def test_the_direction_follows_the_request(fit):
    forward, back = fit.results(), fit.results(("condition", "control", "treated"))
    assert set(back["contrast"]) == {"control vs treated"}
    np.testing.assert_allclose(back[["log2_fc", "lower"]], -forward[["log2_fc", "upper"]], atol=1e-9)


def test_a_filtered_gene_keeps_its_row_and_its_reason(fit, data):
    data.X[:, 7] = 0
    rows = cz.fit(fit.model, data).results()
    assert list(rows["feature"]) == list(data.var_names)
    assert rows["status"][7] == "filtered" and np.isnan(rows["p_value"][7])


def test_genes_that_do_not_converge_have_a_status_and_one_warning(fit, data, monkeypatch):
    failing = replace(fit._data.posterior, converged=np.arange(len(fit._data.posterior.converged)) >= 3)
    monkeypatch.setattr(type(fit.backend), "fit", lambda backend, problem: failing)
    with pytest.warns(cz.CountzooWarning):
        stopped = cz.fit(fit.model, data)
    failed = stopped.results().query("status == 'not_converged'")
    assert len(failed) == 3 and failed["log2_fc"].isna().all()
    assert sum("'not_converged'" in message for message in stopped.warnings) == 1


def test_outputs_carry_the_labels_and_no_log_likelihood_unless_asked(fit, data):
    tree, genes = fit.to_arviz(), list(fit.results().query("status != 'filtered'")["feature"])
    assert list(tree.posterior["feature"].values) == genes
    assert "condition[T.treated]" in tree.posterior["coefficient"].values
    assert list(fit.estimates()["samples"].index) == list(data.obs_names)
    assert "log_likelihood" not in tree.children


def test_negative_probes_that_share_a_name_stay_apart_and_their_average_is_refused():
    probes = pd.DataFrame(
        {"target": ["A", "Neg", "Neg"], "negative": [False, True, True]}, ["p1", "n1", "n2"]
    )
    panel = read_panel(probes, pool_modules=False)
    assert list(panel.probes[panel.negative]) == ["n1", "n2"]
    with pytest.raises(cz.InputError, match="a row for each negative and not their average"):
        read_panel(probes[:2], pool_modules=False)


@pytest.mark.slow
def test_a_single_non_targeting_guide_does_not_stop_a_screen():
    """Where cells have many guides, the comparison is with all other cells, so it needs no controls."""
    model, screen = example("glm_eiv")
    guides, pairs = pd.read_csv(model.guides), pd.read_csv(model.pairs)
    controls = pairs["target"][pairs["type"] == "negative_control"].unique()
    real, one = guides[~guides["target"].isin(controls)], guides[guides["target"] == controls[0]][:1]
    tables = {"guides": pd.concat([real, one]), "pairs": pairs[~pairs["target"].isin(controls[1:])]}
    few, many = (
        cz.fit(each, screen).results() for each in (type(model)(**model.stored_options() | tables), model)
    )
    assert controls[0] in set(few["contrast"])
    np.testing.assert_allclose(
        *(rows.query("type == 'candidate'")["log2_fc"] for rows in (few, many)), rtol=1e-6
    )


def test_a_pattern_without_a_finite_likelihood_is_named():
    prior = SimpleNamespace(pattern=np.array([0, 1]), names=np.array(["shared", "odd"]))
    with pytest.raises(cz.InputError, match="patterns 'odd' give some genes no finite likelihood"):
        require_finite(np.array([-3.0, np.nan]), SimpleNamespace(component=np.array([0, 1])), prior)


def test_the_density_of_a_very_large_count():
    count, mean, size = 3 * 10**9, 2.9e9, 10**4
    with mpmath.workdps(50):
        share = mpmath.mpf(mean) / (mean + size)
        exact = mpmath.log(mpmath.binomial(count + size - 1, count) * share**count * (1 - share) ** size)
    with double_precision():
        found = NegativeBinomial(np.log(mean), 1 / size).log_prob(float(count))
    assert float(found) == pytest.approx(float(exact), abs=1e-4)
