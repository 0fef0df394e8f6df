import arviz_stats
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import countzoo as cz

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

OPTIONS = {"laplace": {}, "svi": {}, "nuts": {"num_samples": 100, "num_warmup": 100, "max_reruns": 0}}
REVERSED = ("condition", "control", "treated")


@pytest.fixture(scope="module")
def simulation():
    return cz.models.NBGLM.simulate(0, 200)


@pytest.fixture(scope="module", params=OPTIONS)
def fit(request, simulation):
    model = cz.models.NBGLM(**simulation.options)
    return cz.fit(model, simulation.data, request.param, seed=3, **OPTIONS[request.param])


def usable_rows(fit):
    return fit.results().query("status == 'ok'").set_index("feature").tail(3)


def test_a_stored_fit_answers_as_the_original_does(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = cz.load(tmp_path / "fit")
    for attribute in ("model", "backend", "warnings", "timings"):
        assert getattr(loaded, attribute) == getattr(fit, attribute)
    for contrast in (None, ("batch", "b", "a")):
        pd.testing.assert_frame_equal(loaded.results(contrast), fit.results(contrast), check_exact=True)
    for name, table in fit.estimates().items():
        pd.testing.assert_frame_equal(loaded.estimates()[name], table, check_exact=True)
    xr.testing.assert_identical(loaded.to_arviz(), fit.to_arviz())


def test_the_reversed_contrast_mirrors_the_estimates(fit):
    there, back = fit.results(), fit.results(REVERSED)
    np.testing.assert_allclose(back[["log2_fc", "upper"]], -there[["log2_fc", "lower"]], atol=1e-8)
    np.testing.assert_allclose(back["fdr"], there["fdr"], atol=1e-6)


def test_arviz_data_are_labelled_in_the_order_asked_for(fit, simulation):
    features = list(usable_rows(fit).index[::-1])
    tree = fit.to_arviz(features)
    assert tree.posterior["coef"].dims == ("chain", "draw", "feature", "coefficient")
    assert ("diverging" in tree.sample_stats) == (fit.backend.name == "nuts")
    pd.testing.assert_frame_equal(
        tree.observed_data["counts"].to_pandas(),
        simulation.data.to_df().T.loc[features].rename_axis(columns="sample_id"),
    )
    xr.testing.assert_identical(
        tree.posterior["coef"], fit.to_arviz().posterior["coef"].sel(feature=features)
    )


def test_arviz_summarises_the_effects_as_the_table_does(fit):
    rows = usable_rows(fit)
    summary = arviz_stats.summary(fit.to_arviz(rows.index), var_names="log2_fc", kind="stats", round_to=8)
    assert (np.abs(summary["mean"].to_numpy() - rows["log2_fc"]) < 0.15 * rows["se"]).all()
    np.testing.assert_allclose(summary["sd"], rows["se"], rtol=0.1)


@pytest.mark.parametrize("fit", ["laplace"], indirect=True)
class TestOneBackend:
    def test_an_earlier_file_is_overwritten_only_on_request(self, fit, tmp_path):
        path = tmp_path / "fit"
        path.write_text("earlier")
        with pytest.raises(cz.InputError, match="overwrite=True"):
            fit.save(path)
        assert path.read_text() == "earlier"
        fit.save(path, overwrite=True)
        assert cz.load(path).model == fit.model

    def test_editing_a_table_does_not_change_the_fit(self, fit):
        table = fit.results()
        table.loc[:, "log2_fc"] = 0.0
        assert fit.results()["log2_fc"].abs().max() > 1

    def test_mistakes_get_the_choices(self, fit):
        with pytest.raises(cz.InputError, match=r"without a refit: 'design'.*'min_fold_change'"):
            fit.results(design="~ 1")
        with pytest.raises(cz.InputError, match=r"'gene0001'\. Did you mean"):
            fit.to_arviz([usable_rows(fit).index[0], "gene0001"])


@pytest.mark.parametrize("as_file", [False, True])
def test_a_table_or_a_file_as_an_option_is_stored(simulation, tmp_path, as_file):
    data, file = simulation.data, tmp_path / "factors.csv"
    table = pd.DataFrame(
        np.random.default_rng(0).uniform(1, 2, data.shape[::-1]), data.var_names, data.obs_names
    )
    table.to_csv(file)
    fit = cz.fit(cz.models.NBGLM(**simulation.options, size_factors=file if as_file else table), data)
    fit.save(tmp_path / "fit")
    file.unlink()
    loaded = cz.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.results(REVERSED), fit.results(REVERSED), check_exact=True)
    if as_file:
        assert loaded.model.size_factors == file
    else:
        pd.testing.assert_frame_equal(loaded.model.size_factors, table, check_names=False)
