"""`nb_mixed` on single cells: sparse counts and pooled cells, against the same model fitted cell by cell."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse, stats

import countzoo as cz
from countzoo.data.counts import dense_counts, sparse_counts
from countzoo.design.offsets import log_offsets
from countzoo.engine import programs
from countzoo.engine.chunks import map_units
from countzoo.models.mixed import nb
from countzoo.models.mixed.likelihood import Parameters
from countzoo.models.mixed.pooled import as_gene
from countzoo.models.mixed.zero_groups import empty_cells, empty_samples
from countzoo.models.rnaseq.libraries import tested_and_offsets as choose_genes

BETWEEN, WITHIN = ("group", "b", "a"), ("state", "on", "off")
DESIGN = "~ depth + state + group + (1 | donor)"
MEANS = np.geomspace(0.02, 100, 8)


def cells(count=900, donors=10, seed=0):
    """Genes from rare to abundant; then two without reads, in a group of donors and in a state of cells."""
    random = np.random.default_rng(seed)
    donor = np.r_[np.arange(donors), random.choice(donors, count - donors, p=random.dirichlet([2] * donors))]
    log_size, is_on = random.normal(0, 0.5, count), random.random(count) < 0.2 + 0.06 * donor
    columns = {
        "donor": [f"d{each}" for each in donor],
        "group": np.where(donor % 2, "b", "a"),
        "state": np.where(is_on, "on", "off"),
        "batch": np.array(list("xyz"))[(donor + random.integers(2, size=count)) % 3],
        "depth": log_size + random.normal(0, 0.5, count) + random.normal(0, 0.3, donors)[donor],
        "size": np.exp(log_size),
    }
    sheet, levels = pd.DataFrame(columns, [f"cell{each}" for each in range(count)]), np.r_[MEANS, 1, 1]
    effects = random.normal(0, 0.4, (donors, 10))[donor] + sheet[["depth"]].to_numpy() * random.normal(
        0, 0.3, 10
    )
    means = levels * np.exp(log_size[:, None] + effects + 0.3 * is_on[:, None])
    means[donor % 2 == 1, -2] = means[is_on, -1] = 0
    counts = random.poisson(means * random.gamma(shape := random.uniform(0.5, 4, 10), 1 / shape, means.shape))
    counts[0] = 0
    return AnnData(
        sparse.csr_array(counts), obs=sheet, var=pd.DataFrame(index=[f"gene{each}" for each in range(10)])
    )


def model(design=DESIGN, **options):
    return cz.models.NBMixed(
        **{"design": design, "contrast": [BETWEEN, WITHIN, "depth"], "size_factors": "size"} | options
    )


def cell_by_cell(mixed, data):
    """As a bulk experiment is fitted."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nb, "_FEWEST_CELLS", np.inf)
        return cz.fit(mixed, data)


def assert_agree(fit, exact, **options):
    """To a fiftieth of a standard error, and to 2% in what is a scale."""
    ours, theirs = fit.results(**options), exact.results(**options)
    assert list(ours["status"]) == list(theirs["status"])
    assert set(ours["status"]) == {"ok", "zero_group"}
    np.testing.assert_allclose((ours["log2_fc"] - theirs["log2_fc"]) / theirs["se"], 0, atol=0.02)
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.02)
    np.testing.assert_allclose(
        *(stats.norm.isf(each["p_value"] / 2) for each in (ours, theirs)), rtol=0.02, atol=0.02
    )
    spreads = ours.filter(regex=r"^(dispersion|sd\(|log2_cpm)").columns
    np.testing.assert_allclose(ours[spreads], theirs[spreads], rtol=0.02, atol=2e-3)


@pytest.fixture(scope="module")
def fit():
    return cz.fit(model(), cells())


def _log_likelihoods(unit, layout):
    data, at, effects = unit
    gene = as_gene(layout, **data)
    return jax.vmap(lambda at, effects: gene.log_likelihood(at, gene.predictor(at, effects)))(at, effects)


def test_the_pooled_likelihood_is_that_of_the_cells(fit):
    """At draws of all parameters and effects. The pooled one lacks a constant."""
    state, rows = fit._data.state, np.arange(len(MEANS))
    draws = {
        name: each[:, 0].astype(float)
        for name, each in fit._data.with_fewer_draws(8).features().draws(rows).items()
    }
    at, effects = Parameters(draws["coef"], draws["cv"], draws["scale"]), draws["effects"] / draws["scale"]
    spare = np.pad(effects, ((0, 0), (0, 0), (0, state.layout().factors[0].levels - 10)))
    units = {name: each[rows] for name, each in state.units().items()}
    pooled = map_units(_log_likelihoods, (units, at, spare), state.layout())

    study, counts = state.study, np.asarray(state.study.counts[rows])[:, None]
    log_means = (
        study.data["log_size"]
        + at.coef @ study.design.matrix.T
        + draws["effects"][..., study.random.codes["donor"]]
    )
    dispersion = at.dispersion[..., None]
    exact = stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * np.exp(log_means))).sum(axis=-1)
    # The part within the pools is expanded to second order, which is rough where a gene has a dozen reads.
    enough = counts.sum(axis=(1, 2)) > 200
    assert exact.std(axis=1).min() > 1
    assert (pooled - exact).std(axis=1)[enough].max() < 0.15


@pytest.mark.long
def test_the_default_fit_is_that_of_the_cells(fit):
    exact = cell_by_cell(model(), cells())
    assert fit._data.state.study.pooled and not exact._data.state.study.pooled
    assert_agree(fit, exact)
    assert_agree(fit, exact, test="wald")
    for name in ("group_effects", "samples"):
        pd.testing.assert_frame_equal(fit.estimates()[name], exact.estimates()[name], atol=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("design", "options", "is_pooled"),
    [
        pytest.param(
            "~ depth + state + group + (1 + state | donor) + (1 | batch)",
            {"share_variances": False},
            True,
            marks=pytest.mark.xfail(
                reason="With 20 cells a pool, one estimate is 0.03 se off.",
                raises=AssertionError,
                strict=True,
            ),
        ),
        ("~ depth + state + group + (0 + depth | donor)", {"reml": False, "test": "wald"}, False),
    ],
)
def test_so_are_other_fits(design, options, is_pooled):
    fit = cz.fit(model(design, **options), cells())
    assert bool(fit._data.state.study.pooled) == is_pooled
    assert_agree(fit, cell_by_cell(model(design, **options), cells()))


def test_other_numbers_of_cells_and_donors_need_no_new_program(fit):
    before = programs._program.cache_info().misses
    for count, donors in [(400, 7), (2500, 12)]:
        assert set(cz.fit(model(), cells(count, donors)).results()["status"]) <= {
            "ok",
            "zero_group",
            "filtered",
        }
    assert programs._program.cache_info().misses == before


def test_a_stored_fit_has_the_same_results_and_predictions(fit, tmp_path):
    fit.save(tmp_path / "fit.countzoo")
    stored = cz.load(tmp_path / "fit.countzoo")
    pd.testing.assert_frame_equal(stored.results(test="satterthwaite"), fit.results())
    state = stored._data.state
    anchor = np.asarray(state.sample_units()["anchor"])
    expected = np.exp(anchor + state.study.data["log_size"]).sum(axis=1)
    np.testing.assert_allclose(expected[2:8], state.study.counts.sum(axis=1)[2:8], rtol=0.1)


def test_the_matrix_is_never_dense(fit, tmp_path):
    data, random = cells(3600), np.random.default_rng(1)
    rare = sparse.random_array(
        (3600, 1500), density=0.01, rng=random, data_sampler=lambda size: np.ones(size)
    )
    data = AnnData(rare.tocsr(), obs=data.obs)
    mixed = model()
    tracemalloc.start()
    try:
        state = mixed._piloted(
            mixed._study(data, *mixed._designs(data.obs, bayesian=False), bayesian=False), bayesian=False
        )
        mixed.problem(state), state.sample_units(), mixed._abundance(state, None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * rare.shape[0] * rare.shape[1] / 2


def test_empty_groups_are_those_of_the_dense_counts(fit):
    study = fit._data.state.study
    patterns, rows = empty_cells(study.cells, study.design.matrix)
    assert np.array_equal(patterns[rows][-1], cells().obs["state"] == "on")
    assert np.array_equal(patterns[rows], empty_samples(np.asarray(study.cells), study.design.matrix))


@pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
@pytest.mark.parametrize("method", ["tmm", "median_of_ratios", "total"])
@pytest.mark.parametrize("depth", [0.5, 3, 30])
def test_filters_and_size_factors_are_those_of_the_dense_counts(method, depth):
    random, sheet = np.random.default_rng(2), cells(300).obs
    data = AnnData(
        random.poisson(depth * sheet[["size"]].to_numpy() * random.lognormal(0, 1.5, 700)), obs=sheet
    )
    mixed = model(size_factors=method, min_count=1)
    design = mixed._designs(sheet, bayesian=False)[0]
    ours, theirs = (choose_genes(mixed, data, design, read(data)) for read in (sparse_counts, dense_counts))
    assert np.array_equal(ours[0], theirs[0])
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-12)


def test_a_sample_without_reads_needs_a_given_size_and_shallow_counts():
    data = cells()
    with pytest.raises(cz.InputError, match="No reads in sample 'cell0'"):
        cz.fit(model(size_factors="total"), data)
    with pytest.raises(cz.InputError, match="No reads in sample 'cell0'"):
        log_offsets("size", 50 * dense_counts(data), data.obs, data.var_names)
