"""Against Poisson counts in two groups, where each group's mean has a gamma posterior."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from anndata import AnnData
from numpyro.distributions import Bernoulli, Normal, Poisson
from scipy import stats

import countzoo as cz

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
COUNTS = {
    "up": [96, 104, 110, 90, 410, 390, 385, 415],
    "level": [52, 48, 55, 45, 50, 47, 51, 52],
    "silent": [0, 0, 0, 0, 0, 1, 0, 0],
}
SHEET = pd.DataFrame({"group": list("aaaabbbb"), "size": 1.0}, index=[f"s{number}" for number in range(8)])
NEW = pd.DataFrame({"group": ["a", "b"]})
TAILS = np.array([0.025, 0.975])


def poisson(counts, design, log_size):
    coef = numpyro.sample("coef", Normal(0, 100).expand([design.shape[1]]).to_event(1))
    rate = numpyro.deterministic("rate", jnp.exp(log_size + design @ coef))
    numpyro.deterministic("total", rate.sum())
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", Poisson(rate), obs=counts)


def fitted(declaration, **options):
    data = AnnData(np.array(list(COUNTS.values())).T, SHEET, pd.DataFrame(index=list(COUNTS)))
    model = cz.models.Custom(declaration=declaration, design="~ group", size_factors="size", **options)
    return cz.fit(model, data)


@pytest.fixture(scope="module")
def fit():
    return fitted(poisson)


def test_a_site_is_summarised_on_its_own_scale(fit):
    table = fit.summary("total").set_index("feature")
    exact = stats.gamma(sum(COUNTS["up"]))
    expected = [exact.mean(), exact.std(), *exact.ppf(TAILS)]
    np.testing.assert_allclose(table.loc["up"][:4].astype(float), expected, atol=0.25 * exact.std())
    assert list(table["status"]) == ["ok", "ok", "filtered"]
    assert table.loc["silent"][:4].isna().all()


def test_a_vector_site_has_labelled_rows(fit):
    table = fit.summary("coef", "up").set_index("coefficient")
    assert list(table.index) == ["Intercept", "group[T.b]"]
    assert table["mean"].iloc[1] == pytest.approx(np.log(4), abs=0.01)


def test_wrong_names_get_the_valid_ones(fit):
    with pytest.raises(cz.InputError, match="Did you mean 'total'"):
        fit.summary("totl")
    with pytest.raises(cz.InputError, match="Did you mean 'level'"):
        fit.predict(NEW, ["levl"])


def test_predictions_are_the_exact_ones(fit, tmp_path):
    fit.save(tmp_path / "fit")
    table = cz.load(tmp_path / "fit", declaration=poisson).predict(NEW).set_index(["feature", "sample"])
    for sample, total in enumerate([400, 1600]):
        row, mean, count = (
            table.loc["up", sample],
            stats.gamma(total, scale=1 / 4),
            stats.nbinom(total, 4 / 5),
        )
        np.testing.assert_allclose(row[:3].astype(float), mean.ppf([0.5, *TAILS]), atol=0.3 * mean.std())
        np.testing.assert_allclose(row[3:5].astype(float), count.ppf(TAILS), atol=0.3 * count.std())
    assert table.loc["silent"].drop(columns="status").isna().all(axis=None)
    pd.testing.assert_frame_equal(
        fit.predict(NEW, "level").set_index(["feature", "sample"]), table.loc[["level"]]
    )


@pytest.mark.long
def test_a_new_sample_has_its_own_latents():
    def noisy(counts, design, log_size):
        coef = numpyro.sample("coef", Normal(0, 100).expand([design.shape[1]]).to_event(1))
        with numpyro.plate("sample", len(counts)):
            noise = numpyro.sample("noise", Normal(0, 0.5))
            numpyro.sample("counts", Poisson(jnp.exp(log_size + design @ coef + noise)), obs=counts)

    row = fitted(noisy).predict(SHEET, "up").iloc[-1]
    assert row["expected"] == pytest.approx(400 * np.exp(0.5**2 / 2), rel=0.04)
    spread = stats.lognorm(np.hypot(0.5, 0.5 / 2), scale=400)
    np.testing.assert_allclose(
        row[["predicted_lower", "predicted_upper"]].astype(float), spread.ppf(TAILS), rtol=0.15
    )


@pytest.mark.long
def test_a_discrete_latent_of_the_gene_keeps_its_posterior():
    def spike_and_slab(counts, design, log_size):
        slab, changed = numpyro.sample("slab", Normal(0, 2)), numpyro.sample("changed", Bernoulli(0.1))
        change = numpyro.deterministic("change", changed * slab)
        log_mean = log_size + numpyro.sample("baseline", Normal(0, 10)) + change * design[:, 1]
        with numpyro.plate("sample", len(counts)):
            numpyro.sample("counts", Poisson(jnp.exp(log_mean)), obs=counts)

    table = fitted(spike_and_slab, effect="change").predict(NEW, ["up", "level"])
    np.testing.assert_allclose(table["expected"], [100, 400, 50, 50], rtol=0.02)
