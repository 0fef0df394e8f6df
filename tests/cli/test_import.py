"""`--import`: a config that names a user's model."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import countzoo as cz
from countzoo.cli import app
from countzoo.cli.config import read_config
from countzoo.cli.imported import importing
from countzoo.engine.checkpoint import saved_parts

CODE = """\
from os import system
from pathlib import Path

import numpyro
from numpyro.distributions import Normal

import countzoo as cz
from their_helpers import DISPERSION, borrowed

Path(__file__).with_name("ran").touch()


def gene(counts, design, log_size, scale=5.0):
    coef = numpyro.sample("coef", Normal(0, scale).expand([design.shape[1]]).to_event(1))
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", cz.NegativeBinomial(log_size + design @ coef, DISPERSION), obs=counts)


def faulty(counts, design, log_size):
    return undefined


mine = cz.models.Custom(declaration=gene, shared={"scale": 3.0}, min_total=5)
"""
HELPERS = "import countzoo as cz\nDISPERSION = 0.1\nborrowed = cz.models.Custom(effect='x')\n"
CONFIG = '[data]\ncounts = "counts.csv"\nsamples = "samples.csv"\n[model]\ndesign = "~ condition"\n'
DATA = cz.models.NBGLM.simulate(seed=0, features=40, samples=8).data
RUN = ("run", "config.toml", "--out", "out", "--no-report")
IMPORT = ("--import", "my_model.py")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_df().T.to_csv("counts.csv")
    DATA.obs.to_csv("samples.csv")
    (tmp_path / "my_model.py").write_text(CODE)
    (tmp_path / "their_helpers.py").write_text(HELPERS)
    (tmp_path / "config.toml").write_text(CONFIG + 'name = "mine"\n')
    yield tmp_path
    sys.modules.pop("their_helpers", None)


def countzoo(*arguments, status=0):
    outcome = CliRunner().invoke(app, arguments)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_a_config_overrides_the_options_of_the_object_that_it_names(folder):
    with importing(folder / "my_model.py"):
        config = read_config(folder / "config.toml", overrides=["model.min_total=7"])
    assert (config.model.shared, config.model.min_total) == ({"scale": 3.0}, 7)
    assert config.resolved()["model"]["name"] == "mine"


@pytest.mark.parametrize("keys", ['name = "mine"', 'name = "custom"\ndeclaration = "my_model.gene"'])
def test_a_config_alone_runs_no_code_and_says_what_to_add(folder, keys):
    (folder / "config.toml").write_text(CONFIG + keys)
    assert "--import" in countzoo(*RUN, status=2)
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('name = "custom"\ndeclaration = "system"', "Valid choices: 'gene', 'faulty'."),
        ('name = "custom"\ndeclaration = "numpyro.sample"', "Valid choices: 'gene', 'faulty'."),
        ('name = "borrowed"', "that my_model.py defines"),
        ('name = "gene"', 'declaration = "gene"'),
        ('name = "custom"', "'gene', 'faulty'. Or set name to one of its models, 'mine'."),
        (
            'name = "custom"\ndeclaration = "faulty"',
            "error: my_model.py, line 20: NameError: name 'undefined'",
        ),
    ],
)
def test_only_the_files_own_names_are_reached_and_mistakes_are_explained(folder, keys, message):
    (folder / "config.toml").write_text(CONFIG + keys)
    assert message in countzoo(*RUN, *IMPORT, status=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("def (", "SyntaxError"),
        ("import not_installed", "ModuleNotFoundError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("cz.models.Custom(desing='~ x')", "Unknown custom option"),
    ],
)
def test_a_fault_in_the_file_gets_its_line(folder, line, message):
    (folder / "my_model.py").write_text(f"import countzoo as cz\n{line}\n")
    assert countzoo(*RUN, *IMPORT, status=2).startswith(f"error: my_model.py, line 2: {message}")


@pytest.mark.slow
def test_a_run_resumes_unless_its_code_has_changed_and_gets_its_function_again(folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(cz.models.Custom, "summarise", interrupt)
        countzoo(*RUN, *IMPORT, status=130)
    assert saved_parts(folder / "out/unfinished")
    for file, old, new in [("my_model.py", "3.0", "4.0"), ("their_helpers.py", "0.1", "0.2")]:
        edit(folder / file, old, new)
        assert "'--import'" in countzoo(*RUN, *IMPORT, "--resume", status=2)
        edit(folder / file, new, old)
    countzoo(*RUN, *IMPORT, "--resume")
    assert str(folder / "my_model.py") in json.loads((folder / "out/run.json").read_text())["inputs"]
    with importing(folder / "my_model.py"):
        direct = cz.fit(read_config(folder / "config.toml").model, DATA).results()
    np.testing.assert_allclose(pd.read_csv("out/results.csv")["log2_fc"], direct["log2_fc"])

    countzoo("report", "out", *IMPORT)
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    assert "Predictive spread" in page and "def gene(" in page
    edit(folder / "my_model.py", "Normal(0, scale)", "Normal(1, scale)")
    assert "as it was then" in countzoo("report", "out", "--overwrite", *IMPORT, status=2)


@pytest.mark.slow
def test_a_local_cluster_gets_the_function():
    countzoo(*RUN, *IMPORT)
    alone = pd.read_csv("out/results.csv")
    countzoo(*RUN, *IMPORT, "--overwrite", "--set", "inference.cluster=local", "--set", "inference.workers=1")
    pd.testing.assert_frame_equal(pd.read_csv("out/results.csv"), alone)


@pytest.mark.long
def test_a_study_can_name_them_and_reuses_their_fits(folder):
    candidates = '[candidates.a]\nmodel.name = "mine"\n[candidates.b]\nmodel.name = "custom"\n'
    (folder / "study.toml").write_text(
        f'{CONFIG}{candidates}model.declaration = "gene"\n[calibrate]\nrounds = 2\n'
    )
    countzoo("compare", "study.toml", "--out", "out", *IMPORT)
    assert "Reusing b" in countzoo("compare", "study.toml", "--out", "out", "--overwrite", *IMPORT)
    countzoo("calibrate", "study.toml", "--out", "calibrated", *IMPORT)
