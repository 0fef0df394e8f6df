"""`to_arviz` for every model: labelled, and what ArviZ's own functions can use."""

import functools
from pathlib import Path

import arviz_plots
import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import countzoo as cz
from countzoo.cli.config import read_config

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
QUICK = [("nb_glm", "laplace"), ("poisson_mash", "em")]
OTHERS = [
    *(
        (name, "laplace")
        for name in ("threshold", "threshold_norm", "threshold_de", "threshold_mixed", "nb_mixed")
    ),
    ("glm_eiv", "em"),
    ("amap", "em"),
    ("amap", "nuts"),
    ("dp_fold_change", "gibbs"),
    ("background", "laplace"),
    ("background", "gibbs"),
    ("nb_glm", "svi"),
    ("nb_glm", "nuts"),
]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@functools.cache
def whole_tree(name, backend):
    config = read_config(CONFIGS / f"{name}.toml")
    data = cz.read(config.data.counts, config.data.samples, config.data.features)
    fit = cz.fit(config.model, data[:, :60] if (name, backend) == ("nb_glm", "nuts") else data, backend)
    features = fit._data.features()
    chosen = features.problem.names[features.converged][:3]
    return fit, fit.to_arviz(chosen, log_likelihood=True, posterior_predictive=True, prior=True)


@pytest.mark.parametrize(
    ("name", "backend"), QUICK + [pytest.param(*cell, marks=pytest.mark.slow) for cell in OTHERS]
)
def test_every_group_is_labelled_and_fits_the_data(name, backend):
    fit, tree = whole_tree(name, backend)
    groups = {"posterior", "sample_stats", "observed_data", "log_likelihood", "posterior_predictive", "prior"}
    assert ("log_prior" in tree.children) == (name != "poisson_mash")
    assert groups <= set(tree.children)
    assert not [dim for group in groups for dim in tree[group].dims if "_dim_" in dim]
    assert set(tree.prior.data_vars) <= set(tree.posterior.data_vars)
    for site, observed in tree.observed_data.data_vars.items():
        new = tree.posterior_predictive[site]
        assert new.dims == ("chain", "draw", *observed.dims)
        low, high = new.quantile([0.005, 0.995], ("chain", "draw"))
        assert ((low <= observed) & (observed <= high)).sum() > 0.9 * low.notnull().sum()
        assert float(new.mean()) == pytest.approx(float(observed.where(low.notnull()).mean()), rel=0.25)

    summary = arviz_stats.summary(tree)
    assert summary["r_hat"].astype(float).notna().any() == fit.backend.exact
    assert tree.posterior.attrs["approximate"] == (not fit.backend.exact)
    assert (
        0
        < arviz_stats.loo(tree).p
        < tree.log_likelihood.to_dataset().to_dataarray().isel(chain=0, draw=0).size
    )


def test_the_log_likelihood_is_the_negative_binomials():
    fit, tree = whole_tree("nb_glm", "laplace")
    draw, state = tree.posterior.to_dataset().isel(chain=0, draw=5), fit._data.state
    design = state.design.matrix @ np.linalg.inv(state.design.basis)
    mean = (
        np.exp(draw["coef"].to_numpy() @ design.T) * fit.estimates()["samples"]["effective_size"].to_numpy()
    )
    size = 1 / fit.estimates()["dispersions"]["shrunk"][draw["feature"].to_numpy()].to_numpy()[:, None]
    exact = stats.nbinom.logpmf(tree.observed_data["counts"], size, size / (size + mean))
    np.testing.assert_allclose(tree.log_likelihood["counts"].isel(chain=0, draw=5), exact, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "backend", "site"),
    [
        ("nb_glm", "laplace", "log2_fc"),
        pytest.param("nb_glm", "nuts", "log2_fc", marks=pytest.mark.slow),
        pytest.param("dp_fold_change", "gibbs", "unchanged", marks=pytest.mark.slow),
    ],
)
def test_arviz_draws_its_plots(name, backend, site):
    fit, tree = whole_tree(name, backend)
    # A rank plot compares chains, and ArviZ 1 refuses one of a single chain.
    by_chain = [arviz_plots.plot_trace, *([arviz_plots.plot_rank] if fit.backend.exact else [])]
    for plot in (
        *(draw(tree, var_names=site, backend="matplotlib") for draw in by_chain),
        arviz_plots.plot_ppc_dist(tree, kind="ecdf", num_samples=10, backend="matplotlib"),
    ):
        assert any(axes.has_data() for axes in plot.viz["figure"].item().axes)
    plt.close("all")


def test_a_gene_with_a_group_of_zeros_is_named():
    config = read_config(CONFIGS / "nb_glm.toml")
    data = cz.read(config.data.counts, config.data.samples)
    data.X[(data.obs["condition"] == "treated").to_numpy(), 1] = 0
    fit = cz.fit(config.model, data)
    with pytest.warns(cz.CountzooWarning, match="draws of 'gene00002' have no finite log-likelihood"):
        fit.to_arviz(data.var_names[:3], log_likelihood=True)


@pytest.mark.slow
def test_the_empty_places_of_smaller_slides_are_no_observations():
    config = read_config(CONFIGS / "threshold_norm.toml")
    data = cz.read(config.data.counts, config.data.samples, config.data.features)
    data.obs.loc["roi001", "slide"] = "slide2"
    fit = cz.fit(config.model, data)
    by_slide = {name.split(":")[1]: name for name in fit._data.features().problem.names[:4]}
    small, large = by_slide["slide1"], by_slide["slide2"]
    tree = fit.to_arviz([small, large], log_likelihood=True)
    assert list(tree.observed_data["counts"].count("place")) == [3, 5]
    assert list(tree.log_likelihood["feature"]) == [small] * 3 + [large] * 5
    assert arviz_stats.loo(tree).n_data_points == 8
    assert arviz_stats.loo(fit.to_arviz(small, log_likelihood=True)).n_data_points == 3


def test_fewer_draws_can_be_asked_for():
    fit, tree = whole_tree("nb_glm", "laplace")
    few = fit.to_arviz(tree.posterior["feature"].to_numpy(), num_draws=10)
    np.testing.assert_allclose(few.posterior["coef"], tree.posterior["coef"][:, :10], rtol=1e-5)
    with pytest.raises(cz.InputError, match="num_draws"):
        fit.to_arviz(num_draws=0)


def test_groups_that_would_fill_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr("countzoo.results.arviz.physical_memory", lambda: 10**6)
    with pytest.raises(cz.InputError, match="Choose some features"):
        whole_tree("nb_glm", "laplace")[0].to_arviz(log_likelihood=True)
