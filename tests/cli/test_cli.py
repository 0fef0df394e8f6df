import errno
import hashlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import countzoo as cz
from countzoo.cli import app
from countzoo.results.csv_files import write_csv

ODD_IDS = ["001", "NA", "=1+1", 'a,"b"', "[red]β"]


def countzoo(*arguments, status=0):
    outcome = CliRunner().invoke(app, [str(argument) for argument in arguments])
    assert outcome.exit_code == status, outcome.output
    return outcome


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def outputs(folder):
    """Without the progress that a broken run keeps."""
    return {name: held for name, held in contents(folder).items() if not name.startswith("unfinished")}


def raising(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """Of simulated counts with odd ids, and a row that reading warns of."""
    folder = tmp_path_factory.mktemp("data")
    countzoo("simulate", "nb_glm", "--out", folder, "--features", 300)
    counts = pd.read_csv(folder / "counts.tsv", sep="\t", index_col=0)
    counts.index = [*ODD_IDS, *counts.index[len(ODD_IDS) : -1], "__no_feature"]
    counts.to_csv(folder / "counts.tsv", sep="\t")
    return folder / "config.toml"


@pytest.fixture(scope="module")
def first_run(config):
    out = config.parent / "new" / "[bold]results"
    return out, countzoo("run", config, "--out", out, "--set", "model.outliers=downweight")


@pytest.fixture
def earlier(first_run, tmp_path):
    return shutil.copytree(first_run[0], tmp_path / "out")


def test_a_run_writes_its_files_and_says_where(first_run):
    out, outcome = first_run
    tables = {f"estimates/{name}.csv" for name in ("samples", "dispersions", "weights")}
    assert (
        set(contents(out)) == {"results.csv", "report.html", "fit.countzoo", "run.json", "estimates"} | tables
    )
    assert str(out / "report.html") in outcome.stdout
    assert f"treated vs control: {(cz.load(out).results()['fdr'] <= 0.05).sum()} of" in outcome.stdout


def test_the_table_keeps_ids_and_every_digit(first_run):
    out, _ = first_run
    table = pd.read_csv(
        out / "results.csv",
        dtype={"feature": str},
        keep_default_na=False,
        na_values=[""],
        float_precision="round_trip",
    )
    assert list(table["feature"][: len(ODD_IDS)]) == ODD_IDS
    pd.testing.assert_frame_equal(table, cz.load(out).results(), check_exact=True, check_dtype=False)


@pytest.mark.parametrize("rows", [0, 1, 5])
def test_special_numbers_are_written_as_pandas_writes_them(tmp_path, rows):
    table = pd.DataFrame({"id": "NaN", "x": [np.nan, np.inf, -np.inf, 5e-324, 1.0], "n": 3}).head(rows)
    write_csv(table, tmp_path / "table.csv", index=True)
    assert (tmp_path / "table.csv").read_text() == table.to_csv(lineterminator="\n")


def test_the_simulated_truth_is_recovered(config, first_run):
    truth = pd.read_csv(config.parent / "truth.csv").query("abs(log2_fc) > 0.5")
    both = truth.merge(cz.load(first_run[0]).results(), on="feature")
    assert both["log2_fc_x"].corr(both["log2_fc_y"]) > 0.9


def test_the_record(config, first_run):
    record = json.loads((first_run[0] / "run.json").read_text(), parse_constant=pytest.fail)
    assert record["config"]["model"].items() >= {"outliers": "downweight", "min_total": 10}.items()
    assert record["config"]["inference"]["backend"] == "laplace"
    assert record["versions"]["numpy"] == np.__version__
    assert record["inputs"] == {
        str(path): {"sha256": hashlib.sha256(path.read_bytes()).hexdigest()}
        for path in (config, config.with_name("counts.tsv"), config.with_name("samples.csv"))
    }


def test_a_warning_from_reading_is_printed_once_and_kept_everywhere(first_run):
    out, outcome = first_run
    assert len(re.findall("(?m)^warning: .*__no_feature", outcome.stderr)) == 1
    assert "__no_feature" in cz.load(out).warnings[0]
    for name in ("run.json", "report.html"):
        assert "__no_feature" in (out / name).read_text(encoding="utf-8")


def test_an_unusable_folder_is_found_before_fitting(config, earlier, monkeypatch):
    monkeypatch.setattr("countzoo.cli.run.fit_data", raising(AssertionError))
    before = contents(earlier)
    assert "--overwrite" in countzoo("run", config, "--out", earlier, status=2).stderr
    assert "Cannot write" in countzoo("run", config, "--out", earlier / "run.json/below", status=2).stderr
    assert contents(earlier) == before


def test_overwriting_removes_what_is_stale_and_nothing_else(config, earlier):
    for name in ("notes.txt", "estimates/mine.csv"):
        (earlier / name).write_text("mine")
    before = contents(earlier)
    countzoo("run", config, "--out", earlier, "--overwrite", "--no-report")
    assert before.keys() - contents(earlier).keys() == {"report.html", "estimates/weights.csv"}
    assert cz.load(earlier).model.outliers == "keep"


def test_a_folder_of_other_files_is_fine(config, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    countzoo("run", config, "--out", tmp_path, "--no-report")
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("step", "error", "status"),
    [
        ("countzoo.cli.run.fit_data", OSError(errno.ENOSPC, "Full"), 1),
        ("countzoo.cli.run_folder.write_csv", OSError(errno.ENOSPC, "Full"), 2),
        ("countzoo.cli.run.fit_data", KeyboardInterrupt(), 130),
        ("countzoo.cli.run_folder.write_csv", KeyboardInterrupt(), 130),
    ],
)
def test_a_failed_run_leaves_the_earlier_one_whole(config, earlier, monkeypatch, step, error, status):
    monkeypatch.delenv("COUNTZOO_DEBUG", raising=False)
    monkeypatch.setattr(step, raising(error))
    before = contents(earlier)
    outcome = countzoo("run", config, "--out", earlier, "--overwrite", status=status)
    assert outputs(earlier) == before
    assert "Traceback" not in outcome.output
    assert ("error:" in outcome.stderr) == (status != 130)


def test_a_move_that_fails_halfway_is_undone(config, earlier, monkeypatch):
    replace = Path.replace

    def replace_unless_locked(source, target):
        if source.parent.name == "new" and target == earlier / "run.json":
            raise PermissionError("open in another program")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_unless_locked)
    before = contents(earlier)
    countzoo("run", config, "--out", earlier, "--overwrite", "--no-report", status=2)
    assert outputs(earlier) == before


def test_a_failed_report_does_not_lose_the_fit(config, earlier, monkeypatch):
    monkeypatch.setattr(cz.Fit, "report", raising(RuntimeError("no fonts")))
    outcome = countzoo("run", config, "--out", earlier, "--overwrite", status=1)
    assert "Only the report failed" in outcome.stderr
    assert cz.load(earlier).model.outliers == "keep"
    assert not (earlier / "report.html").exists()
    assert "no fonts" in (earlier / "run.json").read_text()


def test_debugging_shows_the_traceback(config, tmp_path, monkeypatch):
    monkeypatch.setenv("COUNTZOO_DEBUG", "1")
    monkeypatch.setattr("countzoo.cli.run.fit_data", raising(RuntimeError()))
    assert "Traceback" in countzoo("run", config, "--out", tmp_path, status=1).stderr


def test_bad_input_gets_one_plain_line_and_no_folder(config, tmp_path):
    name = "[/red]" + "long" * 40
    outcome = countzoo("run", config, "--out", tmp_path / "out", "--backend", name, status=2)
    (line,) = outcome.stderr.splitlines()
    assert line.startswith("error: ") and name in line
    assert not contents(tmp_path)


def test_init_prints_or_writes_but_does_not_overwrite(tmp_path):
    path = tmp_path / "config.toml"
    path.write_text("mine")
    assert "--overwrite" in countzoo("init", "nb_glm", "--out", path, status=2).stderr
    assert path.read_text() == "mine"
    countzoo("init", "nb_glm", "--out", path, "--overwrite")
    assert path.read_text() == countzoo("init", "nb_glm").stdout


def test_simulate_follows_its_seed_and_does_not_overwrite(tmp_path):
    def simulate(*options, status=0):
        countzoo("simulate", "nb_glm", "--out", tmp_path, "--features", 20, *options, status=status)
        return contents(tmp_path)

    first = simulate()
    assert simulate("--seed", 1, status=2) == first
    assert simulate("--seed", 1, "--overwrite") != first
    assert simulate("--overwrite") == first


@pytest.mark.parametrize("command", ["init", "simulate"])
def test_custom_is_for_python_only(command, tmp_path):
    assert "Python only" in countzoo(command, "custom", "--out", tmp_path / "x", status=2).stderr


def test_models_and_version():
    assert re.search(r"(?s)laplace +svi +nuts.*nb_glm +default +yes +yes", countzoo("models").stdout)
    assert countzoo("--version").stdout == f"countzoo {cz.__version__}\n"


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *map(str, arguments)]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in log.splitlines()}


def test_help_imports_nothing_heavy():
    script = """
from countzoo.cli import app
for command in [[], *([each.callback.__name__] for each in app.registered_commands)]:
    assert app([*command, "--help"], standalone_mode=False) == 0
"""
    assert imported_by("-c", script) & {"typer", "jax", "numpyro", "pandas", "anndata"} == {"typer"}


def test_a_run_without_a_report_imports_only_what_it_needs(config, tmp_path):
    modules = imported_by("-m", "countzoo", "run", config, "--out", tmp_path, "--no-report")
    # Jinja2 cannot stand for the report: anndata imports Dask if that is installed, and Dask imports it.
    unneeded = {"matplotlib", "countzoo.report.fit_page", "arviz_base", "arviz_stats", "scipy.stats"}
    assert modules & {"jax", "distributed", *unneeded} == {"jax"}
