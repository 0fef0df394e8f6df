import functools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, stats

import countzoo as cz
from countzoo.engine.runtime import double_precision
from countzoo.errors import CountzooWarning, InputError
from countzoo.models.geomx.background.plots import randomised_probabilities
from countzoo.models.geomx.background.predictive import predictive_p_values
from countzoo.models.geomx.background.score_tests import trimmed_mean
from countzoo.models.geomx.simulate import simulate
from countzoo.protocol import Posterior

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.errors.CountzooWarning")

Background = cz.models.Background
KEEP_ALL = {"min_mean_count": 0, "min_negative_count": 0, "pool_modules": True}


def closed_form(data, posterior=None, **options):
    """Results and estimates, without the wait for a backend."""
    model, posterior = Background(**options), posterior or Posterior(np.array([True]), {})
    state = model.prepare(data, bayesian=False)
    results = model.summarise(state, posterior)
    return results.set_index("feature"), model.estimates(state, posterior, results)


@functools.cache
def experiment():
    """Two modules and two slides. One ROI lacks most of its negatives, and one probe a whole slide."""
    data = simulate(1, 40, 6).data
    data.var["module"] = np.where(np.arange(data.n_vars) % 3, "main", "spike")
    negatives = data.var_names[data.var["negative"]]
    cells = [(probe, "roi002") for probe in negatives[:45]] + [
        (negatives[50], f"roi00{n}") for n in (4, 5, 6)
    ]
    return data, {"by": "slide", "missing": pd.DataFrame(cells, columns=["probe", "roi"])}


@functools.cache
def fitted(backend):
    data, options = experiment()
    return cz.fit(Background(**options), data, backend)


def test_the_declaration_is_the_poisson_model_with_gamma_integrated_out():
    data, options = experiment()
    model = Background(**options)
    state = model.prepare(data, bayesian=True)
    problem, source = model.problem(state), state.by_source.source
    arguments = {name: values[0] for name, values in problem.units.items()} | problem.shared
    level, spread = np.array([[55.0, 70], [62, 48]]), np.array([[0.05, 0.1], [0.2, 0.02]])
    values = {"level": level, "spread": spread, "weight": np.arange(1.0, 7)}
    with double_precision():
        trace = jax.jit(
            lambda: {
                name: site["fn"].log_prob(site["value"]) if site["type"] == "sample" else site["value"]
                for name, site in log_density(problem.declaration, (), arguments, values)[1].items()
            }
        )()
    alpha, declared = (
        np.asarray(trace["size_factor"]),
        np.asarray(trace["counts"]),
    )
    np.testing.assert_allclose(np.bincount(source, alpha), state.shares)

    grid = np.linspace(1e-3, 400, 8001)[:, None]
    for probe in (0, 1, 50, 59):
        exact, module = 0, state.modelled.module[probe]
        for number in range(2):
            seen = state.modelled.observed[probe] & (source == number)
            counts, sigma = state.modelled.counts[probe, seen], spread[module, number]
            prior = stats.gamma.pdf(grid[:, 0], 1 / sigma, scale=sigma * level[module, number])
            joint = prior * stats.poisson.pmf(counts, grid * alpha[seen]).prod(axis=1)
            exact += np.log(integrate.simpson(joint, x=grid[:, 0]))
        assert declared[probe] == pytest.approx(exact, abs=1e-6)


def test_gibbs_agrees_with_nuts_within_monte_carlo_error():
    gibbs, nuts = fitted("gibbs"), fitted("nuts")
    assert all(fit._data.posterior.converged[0] for fit in (gibbs, nuts))
    error = np.sqrt(sum(1 / fit.results()["ess_bulk"].min() for fit in (gibbs, nuts)))
    for site in ("level", "spread", "weight", "size_factor"):
        ours, theirs = (np.log(fit._data.posterior.draws[site][0]).reshape(2000, -1) for fit in (gibbs, nuts))
        assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4 * error * theirs.std(axis=0)).all()
        np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=4 * error)


@pytest.mark.parametrize("backend", ["laplace", pytest.param("svi", marks=pytest.mark.slow)])
def test_the_approximations_are_near_the_posterior(backend):
    ours, exact = fitted(backend).estimates(), fitted("gibbs").estimates()
    for table, site in (("rois", "size_factor"), ("levels", "level")):
        sd = exact[table][f"{site}_se"]
        assert (np.abs(ours[table][site] - exact[table][site]) < 0.3 * sd).all()
        np.testing.assert_allclose(ours[table][f"{site}_se"], sd, rtol=0.2)
    scores = (stats.norm.isf(each["tests_by_group"]["p_value"].clip(1e-3, 0.999)) for each in (ours, exact))
    np.testing.assert_allclose(*scores, atol=0.5)


@pytest.mark.slow
def test_the_poisson_form_has_the_dirichlet_posterior():
    data = experiment()[0]
    fit = cz.fit(Background(form="poisson"), data)
    weight = data.X[:, data.var["negative"]].sum(axis=1) + 1
    rois, share = fit.estimates()["rois"], weight / weight.sum()
    np.testing.assert_allclose(rois["size_factor"], share, rtol=1e-6)
    np.testing.assert_allclose(rois["size_factor_se"] ** 2, share * (1 - share) / weight.sum(), rtol=1e-5)
    np.testing.assert_allclose(fit.results()["p_value"], Background().measure(data).p_value, rtol=1e-10)


def test_the_poisson_form_needs_size_factors_to_estimate():
    with pytest.raises(InputError, match="nothing to fit"):
        Background(form="poisson", background_size_factors="true_background_size")


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"form": "poisson"},
        {"background_level": 60},
        {"background_size_factors": "true_background_size"},
        {"background_size_factors": "true_background_size", "background_level": 60},
    ],
)
def test_gibbs_finds_the_mode_when_parts_are_given(given):
    data, options = experiment()
    fits = [cz.fit(Background(**options, **given), data, backend) for backend in ("gibbs", "laplace")]
    draws, mode = fits[0]._data.posterior.draws, fits[1]._data.posterior.mode.values
    for site in draws:
        logs = np.log(draws[site]).reshape(2000, -1)
        assert (np.abs(np.median(logs, axis=0) - np.log(mode[site]).ravel()) < 0.5 * logs.std(axis=0)).all()
    assert fits[0].to_arviz().posterior["gamma"].shape == (4, 500, 1, 60, 2)


def test_a_fit_is_stored_labelled_and_reported(tmp_path):
    fit = fitted("gibbs")
    fit.save(tmp_path / "fit")
    loaded = cz.load(tmp_path / "fit")
    for name, table in fit.estimates().items():
        pd.testing.assert_frame_equal(
            loaded.estimates()[name], table, check_dtype=False, check_index_type=False
        )
    score = loaded.results(test="score_prior")
    np.testing.assert_allclose(score["p_value"], stats.norm.sf(score["z_score_prior"]))

    tree = loaded.to_arviz(log_likelihood=True)
    assert tree.log_likelihood["counts"].dims == ("chain", "draw", "feature", "probe")
    gamma = tree.posterior["gamma"].sel(group="slide1").mean(["chain", "draw"]).to_numpy().ravel()
    own = fit.estimates()["negatives"]["gamma_slide1"]
    assert gamma.std() < own.std() and np.corrcoef(gamma, own)[0, 1] > 0.9
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == 4 + 3, "The model's own plots, and those of the predictive checks"


def test_the_predictive_tail_is_the_mean_over_draws():
    random = np.random.default_rng(0)
    level, spread = random.normal(200, 10, (50, 2)), random.lognormal(-3, 0.4, (50, 2))
    totals = np.concatenate([np.arange(1.0, 1500), [10**6]])
    for module, probes in enumerate([(1, 0), (0, 3)]):
        size, mean = sum(probes) / spread[:, module], sum(probes) * level[:, module]
        exact = stats.nbinom.sf(totals[:, None] - 1, size, size / (size + mean)).mean(axis=1)
        found = predictive_p_values(totals, np.tile(probes, (len(totals), 1)), level, spread)
        np.testing.assert_allclose(found[exact > 1e-8], exact[exact > 1e-8], rtol=0.01)
        assert found[-1] < 1e-100


def test_p_values_use_the_draws_and_are_withheld_if_those_failed():
    data, shape = simulate(1, 40, 6).data, (1, 1, 20, 1, 1)
    posterior = Posterior(
        np.array([True]), {}, draws={"level": np.full(shape, 90.0), "spread": np.full(shape, 0.1)}
    )
    results = closed_form(data, posterior)[0]
    np.testing.assert_allclose(
        results["p_value"], stats.nbinom.sf(results["total"] - 1, 10 * results["probes"], 0.1)
    )
    failed = closed_form(data, replace(posterior, converged=np.array([False])))[0]
    assert failed["p_value"].isna().all() and (failed["status"] == "not_converged").all()


def test_a_failed_negative_is_kept_from_the_backend():
    data = simulate(0, 20, 40).data
    data.X[:, -1] = np.arange(40) == 0
    with pytest.warns(CountzooWarning, match=f"'{data.var_names[-1]}' have far fewer counts"):
        state = Background().prepare(data, bayesian=True)
    assert state.modelled.observed.any(axis=1).tolist() == [True] * 59 + [False]
    dropped = Background(failed_negatives="drop").measure(data)
    assert dropped.dropped["id"].tolist() == [data.var_names[-1]]
    assert dropped.levels.mean == pytest.approx(data.X[:, -60:-1].sum() / 59)


def test_the_fit_by_source_solves_the_likelihood_equations():
    data, options = experiment()
    state = Background(**options).prepare(data, bayesian=False)
    negatives, fit = state.targets.negatives, state.by_source
    residuals = np.where(negatives.observed, negatives.counts - fit.expected, 0)
    np.testing.assert_allclose(residuals.sum(axis=0), 0, atol=1e-7)
    np.testing.assert_allclose(residuals @ np.eye(2)[fit.source], 0, atol=1e-7)
    assert np.subtract(*np.delete(fit.gamma, 50, axis=0).mean(axis=0)) == pytest.approx(0, abs=1e-7)


def test_a_batch_effect_shows_in_the_diagnostics_until_it_is_modelled():
    random, data = np.random.default_rng(0), simulate(0, 20, 64).data
    data.obs["batch"] = np.repeat(["a", "b"], 32)
    data.X[:, -60:] = random.poisson(random.gamma(1, 5, (2, 60)).repeat(32, axis=0))
    with pytest.warns(CountzooWarning, match="times as much as Poisson"):
        Background().prepare(data, bayesian=False)
    state = Background(by="batch").prepare(data, bayesian=False)
    pooled, by_source = (
        stats.kstest(randomised_probabilities(state.targets.negatives, fit), "uniform").pvalue
        for fit in (state.pooled, state.by_source)
    )
    assert pooled < 1e-6 and by_source > 0.001
    assert closed_form(data, by="batch")[1]["dispersion"].loc["by_group"].item() == pytest.approx(
        0.95, abs=0.08
    )


def test_published_scores_and_tails_by_hand():
    counts = pd.DataFrame([[1, 3], [3, 9], [10, 6], [4, 8], [0, 0]], [*"nmabz"], ["r1", "r2"])
    probes = pd.DataFrame({"target": [*"NNAAZ"], "negative": [1, 1, 0, 0, 0]}, counts.index)
    results, estimates = closed_form(cz.read(counts, features=probes), test="score")
    # gamma0 = 8 and sigma = 1/2, so A expects 4 and 12, with the weights 1/3 and 1/7.
    assert results.loc["A", "z_score"] == pytest.approx(3)
    assert results.loc["A", "p_value"] == pytest.approx(stats.norm.sf(3))
    assert results.loc["A", "z_score_prior"] == pytest.approx((10 / 3 + 2 / 7) / (4 / 3 + 12 / 7) ** 0.5)
    assert results["status"].tolist() == ["ok", "filtered"]
    assert estimates["lower_tails"].loc["n", "r1"] == pytest.approx(1.5 / np.e)
    assert (
        trimmed_mean(np.array([1, 2, 3, 4, 7.0])) == 3.4 and trimmed_mean(np.array([1, 2, 3, 4, 7.1])) == 2.5
    )


def test_a_source_without_negative_counts_is_named():
    data = simulate(0, 20, 8).data
    data.X[4:, -60:] = 0
    with pytest.raises(InputError, match="where slide is 'slide2'"):
        Background(by="slide", **KEEP_ALL).prepare(data, bayesian=False)


class TestAgainstGeoDiff:
    @pytest.fixture(scope="class")
    @staticmethod
    def data(shared):
        kidney, cta = (
            cz.read(folder / "counts.csv.gz", folder / "samples.csv", folder / "probes.csv")
            for folder in (shared / "data/geomx_kidney", shared / "data/geomx_cta")
        )
        rois = pd.read_csv(shared / "reference/geodiff/rois.csv")["roi_id"]
        return {"": kidney[rois].copy(), "all_rois_": kidney, "cta_": cta}

    @pytest.fixture(scope="class")
    @staticmethod
    def answer(shared):
        return lambda name: pd.read_csv(shared / "reference/geodiff" / name, index_col=0)

    @staticmethod
    def assert_same(ours, theirs):
        np.testing.assert_allclose(ours.loc[theirs.index], theirs, rtol=1e-6, atol=1e-12)

    @pytest.mark.parametrize("prefix", ["", "all_rois_", "cta_"])
    def test_background(self, data, answer, prefix):
        scalars = pd.concat([answer("scalars.csv"), answer("cta_scalars.csv")])["value"]
        probes, rois, outliers = (
            answer(f"{prefix}background_{name}.csv") for name in ("probes", "rois", "outliers")
        )
        pooled, by_slide = (closed_form(data[prefix], by=each, **KEEP_ALL)[1] for each in (None, "slide"))
        for column in probes.columns.drop("gamma_masked", errors="ignore"):
            self.assert_same(by_slide["negatives"][column], probes[column])
        self.assert_same(pooled["rois"]["background_size"], rois["alpha0"])
        self.assert_same(by_slide["rois"]["background_size_by_group"], rois["alpha0_by_slide"])
        np.testing.assert_allclose(
            [*pooled["levels"][["gamma0", "sigma"]].iloc[0], *by_slide["dispersion"]["dispersion"]],
            scalars[[prefix + name for name in ("gamma0", "sigma", "dispersion", "dispersion_by_slide")]],
            rtol=1e-6,
        )
        for tables, rows in ((pooled, outliers.index == "single"), (by_slide, outliers.index != "single")):
            assert len(tables["outliers"]) == rows.sum()
            if rows.any():
                expected = outliers[rows].set_index(["probe_id", "roi_id"])["tail_prob"]
                self.assert_same(tables["outliers"].set_index("roi", append=True)["tail"], expected)
        if prefix:
            masked = closed_form(data[prefix], outliers="mask", **KEEP_ALL)[1]
            self.assert_same(masked["negatives"]["gamma"], probes["gamma_masked"])
            self.assert_same(masked["rois"]["background_size"], rois["alpha0_masked"])
            assert masked["dispersion"].iloc[0, 0] == pytest.approx(
                scalars[f"{prefix}dispersion_masked"], rel=1e-6
            )
        else:
            self.assert_same(pooled["lower_tails"], answer("background_lower_tail.csv.gz"))

    @pytest.mark.parametrize(
        ("prefix", "suffix", "options"),
        [("", "", {}), ("cta_", "", {}), ("cta_", "_filtered", {"min_probe_correlation": 0.85})],
    )
    def test_scores(self, data, answer, prefix, suffix, options):
        expected = answer(f"{prefix}score_test{suffix}.csv.gz")
        results, estimates = closed_form(data[prefix], test="score", **options, **KEEP_ALL)
        columns = {"z": "z_score", "z_prior": "z_score_prior", "z_trimmed": "z_score_trimmed", "p": "p_value"}
        for theirs, ours in columns.items():
            self.assert_same(results[ours], expected[theirs])
        if suffix:
            assert set(estimates["dropped"]["id"]) == set(answer("cta_dropped_probes.csv").index)
            self.assert_same(results["probes"], expected["n_probes"])

    @pytest.mark.parametrize("prefix", ["", "cta_"])
    def test_scores_by_slide(self, data, answer, prefix):
        expected = answer(f"{prefix}score_test_by_slide.csv.gz")
        tests = closed_form(data[prefix], by="slide", **KEEP_ALL)[1]["tests_by_group"]
        for slide, ours in tests.groupby("group"):
            self.assert_same(ours["z_score"], expected[f"z_{slide}"])
            self.assert_same(ours["z_score_prior"], expected[f"z_prior_{slide}"])
