from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.sparse import csr_matrix

import countzoo as cz
from countzoo.cli.config import read_config
from countzoo.inference import BACKENDS
from tests.helpers import altered

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
CONFIGS = Path(__file__).resolve().parents[2] / "configs"


def configured(name):
    config = read_config(CONFIGS / f"{name}.toml")
    return config.model, config.data.load(needs_counts=True)


@pytest.fixture(scope="module")
def fitted():
    model, data = configured("nb_glm")
    return cz.fit(model, data), data


def test_known_differences_are_measured_against_the_sampler(fitted):
    fit, _ = fitted
    results, units = fit.results(), len(fit._data.posterior.converged)
    called = results.index[results["fdr"] <= 0.05]
    moved = results.assign(log2_fc=results["log2_fc"] + 0.6 * results["se"], se=0.5 * results["se"])
    moved.loc[called[:2], "fdr"] = 1
    posterior = replace(fit._data.posterior, diagnostics={"ess_bulk": np.full(units, 300.0)})
    sampler = altered(fit, backend=BACKENDS["nuts"](), posterior=posterior, timings={"prepare": 1, "fit": 3})
    approximate = altered(sampler, backend=BACKENDS["svi"](), results=moved.iloc[::-1])

    found = cz.compare({"same": fit, "off": approximate, "sampler": sampler})
    table = found.agreement.set_index("fit")
    assert set(table["reference"]) == {"sampler"}
    assert list(table.loc["off", ["shift", "shift_95", "sd_ratio"]]) == pytest.approx([0.6, 0.6, 0.5])
    assert "'off' differs from 'sampler'" in found.verdict
    assert "'same' agrees with 'sampler'" in found.verdict
    assert list(found.calls.loc[0, ["both", "only_first", "only_second"]]) == [len(called) - 2, 2, 0]
    assert found.fits["ess_per_second"].dropna().to_dict() == {"sampler": 100 * units}
    assert found.loo.empty and found.loo_by_feature.empty
    assert list(cz.compare({"a": fit, "b": sampler}, results["feature"][called]).agreement["compared"]) == [
        len(called)
    ]


def with_priors(fit, effect, **changes):
    return altered(fit, model=type(fit.model)(**dict(fit.model) | {"priors": {"effect": effect}}), **changes)


def test_another_prior_is_shown_as_a_move_and_not_as_a_backends_error(fitted, tmp_path):
    fit, _ = fitted
    results = fit.results()
    usable = results.query("status == 'ok'").set_index("feature")["log2_fc"]
    shrunk = results.assign(log2_fc=0.75 * results["log2_fc"], se=0.5 * results["se"]).iloc[::-1]
    wide, narrow = with_priors(fit, "flat"), with_priors(fit, "Normal(0, 0.5)", results=shrunk)
    fits = {"wide/svi": altered(wide, backend=BACKENDS["svi"]()), "wide": wide, "narrow": narrow}
    found = cz.compare(fits, loo=False)

    assert list(found.agreement["fit"]) == ["wide"]
    (row,) = found.moved.itertuples()
    assert (row.fit, row.reference, row.most_moved) == ("narrow", "wide", usable.abs().idxmax())
    assert [row.slope, row.sd_ratio, row.move] == pytest.approx([0.75, 0.5, usable.abs().median() / 4])
    assert found.verdict.startswith("Changing the prior on effects from 'wide' to 'narrow' moved")
    assert "differs from" not in found.verdict
    assert not [each for each in found.warnings if each.startswith("Modes")]

    assert found.plot_titles()[0] == "Estimates of log2_fc under the priors of narrow"
    axes = found.plot(ax=Figure().add_subplot())
    before, after = axes.lines[-1].get_xydata().T
    np.testing.assert_allclose(after, 0.75 * before)
    with pytest.raises(cz.InputError, match=r"Unknown plot.*Time"):
        found.plot("volcano")
    found.report(tmp_path / "report.html")
    assert "The prior on effects was Normal(0, 0.5)" in (tmp_path / "report.html").read_text()


@pytest.mark.long
def test_a_backend_that_brings_its_own_priors_gets_a_caution(fitted):
    fit, data = fitted
    found = cz.compare({"mode": fit, "guide": cz.fit(fit.model, data, "svi")})
    assert "posteriors ('guide') that have another prior on effects" in found.warnings[0]
    assert "importance resampling" in found._page().methods


def test_fits_of_different_data_are_refused(fitted, tmp_path):
    fit, data = fitted
    fit.save(tmp_path / "fit")
    one_more, relabelled, reordered = data.copy(), data.copy(), data[::-1, ::-1].copy()
    one_more.X[0, 0] += 1
    relabelled.obs["condition"] = data.obs["condition"].to_numpy()[::-1]
    reordered.X, reordered.obs["unread"] = csr_matrix(reordered.X), 1
    for other, message in [(one_more, "their counts"), (relabelled, "a column that differs")]:
        with pytest.raises(cz.InputError, match=f"different observations: .*{message}"):
            cz.compare({"a": cz.load(tmp_path / "fit"), "b": cz.fit(fit.model, other)})
    assert cz.compare({"a": fit, "b": cz.fit(fit.model, reordered)}).agreement.loc[0, "shift_95"] < 1e-3


def test_names_stay_text_and_mistakes_are_named(fitted, tmp_path):
    fit, _ = fitted
    found = cz.compare({"<i>$\\a$": fit, "_b": fit})
    found.report(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text(), found._repr_html_()):
        assert "&lt;i&gt;" in page
        assert "<i>" not in page
    with pytest.raises(cz.InputError, match="Unknown feature: 'absent'"):
        cz.compare({"a": fit}, "absent")
    with pytest.raises(cz.InputError, match="fits by name"):
        cz.compare([fit, fit])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "other"), [("background", "gibbs"), ("threshold_norm", "svi")])
def test_a_model_without_fold_changes_is_compared_by_its_parameters(name, other):
    model, data = configured(name)
    table = cz.compare({each: cz.fit(model, data, each) for each in ("laplace", other)}).agreement
    largest = table.loc[table["compared"].idxmax()]
    assert largest["compared"] > 10
    assert largest["correlation"] > 0.9
