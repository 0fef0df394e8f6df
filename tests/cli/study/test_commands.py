import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import countzoo as cz
from countzoo.cli import app
from countzoo.inference.fitting import fit_model

CONFIGS = Path(__file__).resolve().parents[3] / "configs"


def countzoo(command, study, out, *more, status=0):
    outcome = CliRunner().invoke(app, [command, str(study), "--out", str(out), *more])
    assert outcome.exit_code == status, outcome.output
    return outcome


def outcomes(out):
    return {
        name: each["outcome"]
        for name, each in json.loads((out / "study.json").read_text())["candidates"].items()
    }


@pytest.fixture
def study(tmp_path):
    """The example without leave-one-out, beside a copy of its data."""
    shutil.copytree(CONFIGS / "data/nb_glm", tmp_path / "data")
    text = (CONFIGS / "studies/nb_glm.toml").read_text().replace("../data/nb_glm", "data")
    (tmp_path / "study.toml").write_text(text + "[compare]\nloo = false\n")
    return tmp_path / "study.toml"


def test_the_example_prefers_the_negative_binomial(tmp_path):
    outcome = countzoo("compare", CONFIGS / "studies/nb_glm.toml", tmp_path)
    assert list(pd.read_csv(tmp_path / "loo.csv")["fit"]) == ["nb", "near_poisson"]
    assert "predicts best" in outcome.stdout
    assert "[candidates.near_poisson]" in (tmp_path / "report.html").read_text()
    assert cz.load(tmp_path / "fits/near_poisson").model.dispersion == 0.001


def test_the_example_exposes_the_overconfident_candidate(tmp_path):
    countzoo("calibrate", CONFIGS / "studies/nb_glm.toml", tmp_path)
    table = pd.read_csv(tmp_path / "calibration.csv", index_col=0)
    assert table.loc["near_poisson", "control"] == "exceeds" != table.loc["nb", "control"]
    record = json.loads((tmp_path / "study.json").read_text())
    assert record["outputs"] == ["calibration.csv", "curves.csv", "report.html", "rounds.csv"]
    assert record["calibrate"]["rounds"] == 6


def test_a_study_in_windows_text_gets_its_report(study):
    study.write_bytes(("# Für Jörg\n" + study.read_text()).encode("cp1252"))
    countzoo("compare", study, out := study.parent / "out")
    assert "Für Jörg" in (out / "report.html").read_text(encoding="utf-8")


def test_a_fit_is_reused_only_if_its_options_and_inputs_are_the_same(study):
    out = study.parent / "out"
    countzoo("compare", study, out)
    assert "--overwrite" in countzoo("compare", study, out, status=2).stderr
    study.write_text(study.read_text().replace("0.001", "0.002"))
    countzoo("compare", study, out, "--overwrite")
    assert outcomes(out) == {"nb": "reused", "near_poisson": "fitted"}

    counts = study.parent / "data/counts.tsv"
    (pd.read_csv(counts, sep="\t", index_col=0) + 1).to_csv(counts, sep="\t")
    study.write_text(study.read_text() + "[candidates.old]\nfit = 'out/fits/nb'\n")
    assert "different observations" in countzoo("compare", study, study.parent / "new", status=2).stderr
    study.write_text(study.read_text().partition("[candidates.old]")[0])
    countzoo("compare", study, out, "--overwrite")
    assert set(outcomes(out).values()) == {"fitted"}


def test_a_fit_is_made_again_after_an_edit_of_a_declaration(study, edit_source):
    countzoo("compare", study, out := study.parent / "out")
    edit_source()
    countzoo("compare", study, out, "--overwrite")
    assert set(outcomes(out).values()) == {"fitted"}


def test_an_interrupted_study_resumes_and_a_failure_spares_the_rest(study, monkeypatch):
    out = study.parent / "out"
    study.write_text(study.read_text() + "[candidates.bad]\nmodel.min_total = 1e12\n")

    def interrupted(model, *arguments, **options):
        if model.dispersion:
            raise KeyboardInterrupt
        return fit_model(model, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr("countzoo.cli.study.commands.fit_model", interrupted)
        countzoo("compare", study, out, status=130)
    assert "'bad' failed: No gene" in countzoo("compare", study, out, status=2).stderr
    assert outcomes(out) == {"nb": "reused", "near_poisson": "fitted", "bad": "failed"}

    study.write_text("[candidates]\na.fit = 'out/fits/nb'\nb.fit = 'out/fits/nb/fit.countzoo'\n")
    assert "'b' agrees with 'a'" in countzoo("compare", study, study.parent / "stored").stdout


@pytest.mark.slow
def test_the_example_grid_measures_backends_against_the_sampler(tmp_path):
    countzoo("compare", CONFIGS / "studies/backends.toml", tmp_path)
    assert "one posterior" in json.loads((tmp_path / "study.json").read_text())["verdict"]
    assert pd.read_csv(tmp_path / "priors.csv").groupby("on")["prior"].nunique().max() == 1
    agreement = pd.read_csv(tmp_path / "agreement.csv", index_col=0)
    assert set(agreement["reference"]) == {"nb/nuts"}
    assert (agreement["shift"] < 0.1).all()
    assert list(pd.read_csv(tmp_path / "fits.csv").dropna(subset="ess_per_second")["fit"]) == ["nb/nuts"]
