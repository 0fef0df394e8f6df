import html
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import countzoo as cz
from countzoo.models.nb_glm.plots import dispersion_plot, report_plots
from countzoo.results import plots
from countzoo.results.report import write_report
from countzoo.results.table import EFFECT_COLUMNS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
MARKUP = r"<script>$\frac$"


@pytest.fixture(scope="module")
def fit():
    simulation = cz.models.NBGLM.simulate(seed=0, features=300)
    return cz.fit(cz.models.NBGLM(**simulation.options), simulation.data)


@pytest.fixture
def page(fit, tmp_path):
    def page(results, **changes):
        replace(fit, _results=results, **changes).report(tmp_path / "report.html")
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
    assert plot_titles(text) == ["MA plot", "Volcano plot", "P-values", "Dispersions"]
    assert set(re.findall(r'(?:src|href)="(\w*:?)', text)) == {"data:"}
    assert text.index("Mind the batch.") < text.index("Summary")
    assert f"<strong>{(results['fdr'] <= 0.05).sum()}</strong>" in text
    assert re.findall(r">(gene\d+)<", text) == list(results.nsmallest(25, "p_value")["feature"])
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def test_users_text_stays_text(fit, page):
    text = page(fit.results().assign(feature=MARKUP, contrast=MARKUP), warnings=[MARKUP])
    assert "<script" not in text
    assert f">{html.escape(MARKUP)}</td>" in text


def test_a_report_is_not_overwritten_unasked(fit, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(cz.InputError, match="exists already"):
        fit.report(tmp_path / "report.html")


def test_a_joint_test_has_no_plots_of_fold_change(fit, page):
    assert plot_titles(page(fit.results().assign(log2_fc=np.nan))) == ["P-values", "Dispersions"]


def test_a_posterior_is_shown_by_its_probabilities(fit, page):
    results = fit.results().rename(columns={"p_value": "prob_null", "prob_null": "p_value"})
    assert "Probabilities of the null" in plot_titles(page(results))


def test_nothing_converged(fit, page):
    text = page(fit.results().assign(**dict.fromkeys(EFFECT_COLUMNS, np.nan), status="not_converged"))
    assert plot_titles(text) == ["Dispersions"]
    assert "did not converge" in text and "Calls at" not in text


def test_no_calls_and_infinite_ends(fit, page):
    text = page(fit.results().assign(fdr=1.0, p_value=1.0, lower=-np.inf))
    assert "<strong>0</strong>" in text and "<td>-∞</td>" in text


def test_a_table_without_contrasts_or_tests(fit, tmp_path):
    results = pd.DataFrame({"feature": ["probe"], "size": [1.2345], "status": ["new_status"]})
    write_report(tmp_path / "report.html", replace(fit, _results=results), [], overwrite=False)
    assert "<td>1.23</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")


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
