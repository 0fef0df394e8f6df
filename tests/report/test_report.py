import html
import re
import tomllib
from dataclasses import replace

import matplotlib
import numpy as np
import numpyro
import pandas as pd
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import countzoo as cz
from countzoo.cli import app
from countzoo.models.mash.plots import _heat_map_plot
from countzoo.models.nb_glm.plots import dispersion_plot, report_plots
from countzoo.report.fit_page import results_to_show
from countzoo.results import plots
from countzoo.results.config_text import toml_text
from countzoo.results.table import EFFECT_COLUMNS
from tests.helpers import altered

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
MARKUP = r"<script>$\frac$"


@pytest.fixture
def page(fit, tmp_path):
    def page(results, **changes):
        altered(fit, results=results, **changes).report(tmp_path / "report.html")
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return page


@pytest.fixture
def axes():
    return Figure().add_subplot()


def plot_titles(page):
    return re.findall('<img alt="([^":]*)', page)


def test_the_report_is_whole_offline_and_leaves_matplotlib_alone(fit, page):
    settings = matplotlib.rcParams.copy()
    results = fit.results()
    text = page(results, warnings=["Mind the batch."])
    assert plot_titles(text)[:5] == [
        "MA plot",
        "Volcano plot",
        "P-values",
        "Dispersions",
        "Predictive spread",
    ]
    assert set(re.findall(r'(?:src|href)="(\w*:?)', text)) == {"data:"}
    assert text.index("Mind the batch.") < text.index("Summary")
    assert f"<td>{(results['fdr'] <= 0.05).sum()}</td>" in text
    assert "likelihood-ratio tests" in text and f"NumPyro {numpyro.__version__}" in text and "CLC" in text
    assert "The prior on effects and the other coefficients was flat." in text
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def test_users_text_stays_text(fit, page):
    text = page(fit.results().assign(feature=MARKUP, contrast=MARKUP), warnings=[MARKUP])
    assert MARKUP not in text and f">{html.escape(MARKUP)}</td>" in text


def test_a_report_is_not_overwritten_unasked(fit, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(cz.InputError, match="exists already"):
        fit.report(tmp_path / "report.html")


def titles(fit, results):
    return [title.partition(":")[0] for title in altered(fit, results=results).plot_titles()]


def test_a_joint_test_has_no_plots_of_fold_change(fit):
    assert titles(fit, fit.results().assign(log2_fc=np.nan)) == ["P-values", "Dispersions"]


def test_a_posterior_is_shown_by_its_probabilities(fit):
    results = fit.results().rename(columns={"p_value": "prob_null", "prob_null": "p_value"})
    assert "Probabilities of the null" in titles(fit, results)


def test_nothing_converged(fit, page):
    posterior = replace(fit._data.posterior, converged=~fit._data.posterior.converged)
    results = fit.results().assign(**dict.fromkeys(EFFECT_COLUMNS, np.nan), status="not_converged")
    text = page(results, posterior=posterior)
    assert plot_titles(text) == ["Dispersions"]
    assert "Do not rely on this fit" in text and "No predictive check" in text and "Calls at" not in text


def test_the_command_rebuilds_the_report_whose_config_reruns_the_fit(tmp_path, monkeypatch):
    def countzoo(*arguments):
        return CliRunner().invoke(app, arguments).exit_code

    monkeypatch.chdir(tmp_path)
    assert countzoo("simulate", "nb_glm", "--out", "data", "--features", "300") == 0
    assert countzoo("run", "data/config.toml", "--out", "first", "--set", "model.min_total=50") == 0
    report = tmp_path / "first" / "report.html"
    original = report.read_text(encoding="utf-8")
    assert countzoo("report", "first") == countzoo("report", "absent") == 2
    report.unlink()
    assert countzoo("report", "first") == 0 and report.read_text(encoding="utf-8") == original

    (tmp_path / "first" / "again.toml").write_text(
        html.unescape(re.search("(?s)<pre.*?>(.*)</pre>", original)[1])
    )
    assert countzoo("run", "first/again.toml", "--out", "second", "--no-report") == 0
    assert (tmp_path / "second/results.csv").read_bytes() == (tmp_path / "first/results.csv").read_bytes()


def test_options_that_toml_cannot_hold_become_comments():
    options = {"a": pd.DataFrame(), "b": None, "c": ('x"\n', {"k y": np.float64(1e-9)})}
    text = toml_text({"model": options})
    assert tomllib.loads(text) == {"model": {"c": ['x"\n', {"k y": 1e-9}]}} and "# a = " in text


def poisson(counts):
    level = numpyro.sample("level", numpyro.distributions.Normal(0, 10))
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", numpyro.distributions.Poisson(np.e**level), obs=counts)


def test_a_custom_poisson_is_told_of_overdispersion_unless_its_function_is_lost(simulation, tmp_path):
    fit = cz.fit(cz.models.Custom(declaration=poisson, effect="level"), simulation.data[:, :40].copy())
    fit.report(tmp_path / "whole.html")
    assert "overdispersed" in (tmp_path / "whole.html").read_text(encoding="utf-8")
    fit.save(tmp_path / "fit")
    cz.load(tmp_path / "fit").report(tmp_path / "loaded.html")
    text = (tmp_path / "loaded.html").read_text(encoding="utf-8")
    assert plot_titles(text) == ["MA plot"] and "No predictive check could be made" in text


def test_data_that_no_site_observes_get_a_note(fit, monkeypatch):
    draw = type(fit.backend).predictive
    monkeypatch.setattr(type(fit.backend), "predictive", lambda *given: {"y": draw(*given)["counts"]})
    with pytest.raises(cz.InputError, match="no observed site 'counts'"):
        fit.plot("predictive spread")


def test_a_huge_table_keeps_every_feature_and_the_strongest_rows():
    evidence = np.random.default_rng(0).random((40, 10_000)) ** np.linspace(0.1, 9, 10_000)
    names = {"feature": np.tile(np.arange(10_000), 40), "contrast": np.repeat(np.arange(40), 10_000)}
    results = pd.DataFrame(names | {"lfsr": evidence.ravel(), "status": "ok"})
    table, note = results_to_show(results)
    assert len(table) == 50_000 and table["feature"].nunique() == 10_000 and "50,000 of 400,000" in note
    assert table.index[:30_000].equals(results.nsmallest(30_000, "lfsr").index)


def test_plots_are_drawn_by_name_on_given_or_new_axes(fit, axes):
    from matplotlib import pyplot

    assert fit.plot("volcano", ax=axes) is axes and axes.get_ylabel() == "-log10 p-value"
    assert fit.plot("predictive ranks", Figure().add_subplot()).get_ylabel() == "observations"
    new = fit.plot()
    assert new.get_title() == fit.plot_titles()[0] and pyplot.gca() is new
    pyplot.close(new.figure)
    with pytest.raises(cz.InputError, match="Did you mean 'Dispersions'"):
        fit.plot("disperzions")


def test_a_users_title_replaces_the_plots_and_clears_its_legend(fit):
    axes = fit.plot("volcano", plots.new_axes((5.4, 3.7), managed=False))
    title = axes.set_title("Mine")
    axes.figure.draw_without_rendering()
    assert [axes.get_title(side) for side in ("left", "center", "right")] == ["", "Mine", ""]
    legend = max(text.get_window_extent().y1 for text in axes.get_legend().get_texts())
    assert legend < title.get_window_extent().y0 < title.get_window_extent().y1 < axes.figure.bbox.y1


def test_a_heat_map_labels_46_conditions_without_overlap():
    names = [f"cytokine ${number}$" for number in range(46)]
    plot = _heat_map_plot("", "", pd.DataFrame(np.eye(46), names, names), "")
    axes = plot.draw(plots.new_axes(plot.size, managed=False))
    axes.figure.draw_without_rendering()
    for labels in (axes.get_xticklabels(), axes.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert [label.get_text() for label in labels] == names and labels[0].get_fontsize() >= 8
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_many_contrasts_are_capped_with_a_note(fit):
    results = pd.concat([fit.results().assign(contrast=f"c{number}") for number in range(9)])
    shown = list(report_plots(results, fit.estimates()["dispersions"]))
    assert len(shown) == 6 * 3 + 1
    assert "of 9; only the first 6" in shown[0].caption


def test_the_ma_plot_colours_calls_by_sign(fit, axes):
    results = fit.results()
    (up,) = [line for line in plots.ma_plot(axes, results).lines if line.get_label().endswith(" up")]
    expected = results.query("fdr <= 0.05 and log2_fc > 0")[["log2_cpm", "log2_fc"]]
    np.testing.assert_array_equal(up.get_xydata(), expected)


def test_a_p_value_of_zero_tops_the_volcano(axes):
    results = pd.DataFrame({"log2_fc": [1.0, 2.0], "p_value": [1e-50, 0], "fdr": [1e-50, 0]})
    (triangle,) = [line for line in plots.volcano_plot(axes, results).lines if line.get_marker() == "^"]
    ((x, y),) = triangle.get_xydata()
    assert x == 2 and 50 < y < axes.get_ylim()[1]


def test_a_known_dispersion_is_a_line(fit, axes):
    known = fit.estimates()["dispersions"].assign(own=np.nan, shared=0.1, trend=0.1)
    assert [line.get_label() for line in dispersion_plot(axes, known).lines] == ["taken as known"]
