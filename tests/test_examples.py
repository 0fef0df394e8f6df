import runpy
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from countzoo.cli import app

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.slow
def test_the_backends_agree_on_the_custom_model():
    results = runpy.run_path(str(ROOT / "examples/custom_model.py"))["results"]
    exact = results["nuts"]
    assert exact["log2_fc"].abs().max() > 1
    # A mode is not a mean, so laplace gets more room.
    for backend, sds in {"svi": 0.25, "laplace": 0.4}.items():
        table = results[backend]
        assert ((table["log2_fc"] - exact["log2_fc"]).abs() < sds * exact["se"]).all()
        assert (table["se"] / exact["se"]).between(0.75, 1.2).all()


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
