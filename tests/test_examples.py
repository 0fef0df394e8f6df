import runpy
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from countzoo.cli import app

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.slow
def test_the_zero_inflated_example_finds_the_effects_in_spite_of_lost_counts():
    names = runpy.run_path(str(ROOT / "examples/zero_inflated.py"), run_name="__main__")
    assert_covers(names["fit"].results(), names["simulation"].truth["log2_fc"].to_numpy())


@pytest.mark.long
def test_the_dose_response_example_finds_the_plateaus():
    names = runpy.run_path(str(ROOT / "examples/dose_response.py"), run_name="__main__")
    assert_covers(names["fit"].results(), names["true_log2_fc"])


@pytest.mark.long
def test_the_spike_and_slab_example_learns_the_share_of_changes():
    names = runpy.run_path(str(ROOT / "examples/spike_and_slab.py"), run_name="__main__")
    fit, truth = names["fit"], names["simulation"].truth["log2_fc"].to_numpy()
    assert_covers(fit.results(), truth)
    share = fit.estimates()["hyperparameters"].loc["share"]
    assert share["lower"] < (truth != 0).mean() < share["upper"]


def assert_covers(table, truth):
    """A row without a result counts as a miss."""
    fitted, called = table["status"] != "filtered", table["fdr"] <= 0.05
    assert ((table["lower"] <= truth) & (truth <= table["upper"]))[fitted].mean() > 0.85
    assert called[abs(truth) > 1].mean() > 0.6
    assert (truth[called] == 0).mean() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_every_config_runs(config, tmp_path):
    outcome = CliRunner().invoke(app, ["run", str(config), "--out", str(tmp_path)])
    assert outcome.exit_code == 0, outcome.output
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Predictive spread" in report and "The method follows [1" in report
    assert "does not reproduce the data" not in report
    status = pd.read_csv(tmp_path / "results.csv")["status"]
    # `threshold` fits its high genes alone, so filtered rows say nothing of a fit's success.
    assert (status[status != "filtered"] == "ok").mean() > 0.9
