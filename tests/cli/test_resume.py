"""Runs that are interrupted, killed or out of space."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from typer.testing import CliRunner

from countzoo.cli import app
from countzoo.cli.config import Config, Data
from countzoo.cli.output_folder import OutputFolder
from countzoo.cli.record import identity_of
from countzoo.engine.checkpoint import saved_parts
from countzoo.engine.workers import Job
from countzoo.inference.laplace import Laplace
from countzoo.models import NBGLM

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
# A job that a shell started in the background ignores Ctrl-C, and so would its children.
AS_FROM_A_TERMINAL = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("countzoo", run_name="__main__")
"""


@pytest.fixture(autouse=True)
def save_at_once(monkeypatch):
    monkeypatch.setenv("COUNTZOO_CHECKPOINT_SECONDS", "0")


@pytest.fixture
def config(tmp_path):
    shutil.copytree(CONFIGS / "data/two_groups", tmp_path / "data/two_groups")
    return Path(shutil.copy(CONFIGS / "amap.toml", tmp_path))


def run(config, out, *flags):
    return CliRunner().invoke(app, ["run", str(config), "--out", str(out), "--no-report", *flags])


def interrupted(config, out, *flags):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("countzoo.cli.run_folder._write_fit", lambda *_: signal.default_int_handler(0, None))
        outcome = run(config, out, *flags)
    assert outcome.exit_code == 130
    assert "--resume" in outcome.output


@pytest.mark.parametrize(
    ("name", "flags", "ending"),
    [
        ("dp_fold_change", [], signal.SIGKILL),
        pytest.param("dp_fold_change", [], signal.SIGTERM, marks=pytest.mark.slow),
        pytest.param("nb_glm", ["--backend", "nuts"], signal.SIGINT, marks=pytest.mark.slow),
        pytest.param("poisson_mash", [], signal.SIGKILL, marks=pytest.mark.slow),
    ],
    ids=["gibbs-kill", "gibbs-term", "nuts-ctrl-c", "mash-kill"],
)
def test_a_resumed_run_gives_the_unbroken_result(name, flags, ending, tmp_path, monkeypatch):
    config, whole, broken, blocks = CONFIGS / f"{name}.toml", tmp_path / "whole", tmp_path / "broken", []
    original = Job._run_block
    monkeypatch.setattr(Job, "_run_block", lambda *given: blocks.append(1) or original(*given))
    assert run(config, whole, *flags).exit_code == 0
    all_blocks = len(blocks)

    command = [
        sys.executable,
        "-c",
        AS_FROM_A_TERMINAL,
        "run",
        config,
        "--out",
        broken,
        "--no-report",
        *flags,
    ]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    while len(saved_parts(broken / "unfinished")) < 35:
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(ending)
    assert process.wait() == (-signal.SIGKILL if ending == signal.SIGKILL else 130)
    assert not (broken / "results.csv").exists()

    blocks.clear()
    assert run(config, broken, *flags, "--resume", "--set", "inference.workers=1").exit_code == 0
    assert len(blocks) <= all_blocks - 35
    assert (broken / "results.csv").read_bytes() == (whole / "results.csv").read_bytes()
    assert {path.name for path in broken.iterdir()} == {path.name for path in whole.iterdir()}


def test_a_changed_config_or_input_is_refused(config, tmp_path):
    out, counts = tmp_path / "out", tmp_path / "data/two_groups/counts.tsv"
    interrupted(config, out)
    saved = sorted((out / "unfinished").iterdir())
    outcome = run(config, out, "--resume", "--set", "model.min_total=20")
    assert (outcome.exit_code, "'model.min_total'" in outcome.output) == (2, True)
    original = counts.read_text()
    counts.write_text(original[:-1] + "1\n")
    outcome = run(config, out, "--resume")
    assert (outcome.exit_code, "'data.counts'" in outcome.output) == (2, True)
    assert sorted((out / "unfinished").iterdir()) == saved

    counts.write_text(original)
    config.write_text("# A comment changes nothing.\n" + config.read_text())
    assert run(config, out, "--resume").exit_code == 0


def test_an_edited_declaration_is_refused(config, tmp_path, edit_source):
    interrupted(config, tmp_path / "out")
    edit_source()
    outcome = run(config, tmp_path / "out", "--resume")
    assert (outcome.exit_code, "countzoo_source" in outcome.output) == (2, True)


def test_progress_is_not_discarded_unasked(config, tmp_path):
    interrupted(config, tmp_path / "out")
    outcome = run(config, tmp_path / "out")
    assert (outcome.exit_code, "holds an unfinished run" in outcome.output) == (2, True)
    assert run(config, tmp_path / "out", "--overwrite", "--set", "model.min_total=20").exit_code == 0


def test_resume_also_starts_a_run_and_leaves_a_finished_one_alone(config, tmp_path):
    out = tmp_path / "out"
    assert run(config, out, "--resume").exit_code == 0
    written = (out / "results.csv").stat().st_mtime_ns
    assert run(config, out, "--resume").exit_code == 0
    assert run(config, out, "--resume", "--set", "inference.seed=1").exit_code == 2
    assert (out / "results.csv").stat().st_mtime_ns == written


def test_resume_adds_a_missing_report_and_names_missing_results(config, tmp_path, monkeypatch):
    out = tmp_path / "out"
    assert run(config, out).exit_code == 0
    monkeypatch.setattr("countzoo.cli.run.fit_data", None)
    monkeypatch.setattr("countzoo.Fit.report", lambda fit, path, **_: path.write_text(fit.model.name))
    assert CliRunner().invoke(app, ["run", str(config), "--out", str(out), "--resume"]).exit_code == 0
    assert (out / "report.html").read_text() == "amap"
    (out / "results.csv").unlink()
    outcome = run(config, out, "--resume")
    assert (outcome.exit_code, "no longer has 'results.csv'" in outcome.output) == (2, True)


def test_a_run_that_read_a_pipe_is_not_resumed(config, tmp_path):
    pipe, text = tmp_path / "samples.csv", (tmp_path / "data/two_groups/samples.csv").read_text()
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=[text], daemon=True).start()
    flags = ["--resume", "--set", f"data.samples={pipe}"]
    assert run(config, tmp_path / "out", *flags).exit_code == 0
    outcome = run(config, tmp_path / "out", *flags)
    assert (outcome.exit_code, "'samples' comes through a pipe" in outcome.output) == (2, True)


@pytest.mark.parametrize("pattern", ["{}/{}.txt", "{}/{}/quant.sf"])
@pytest.mark.parametrize("as_list", [True, False], ids=["list", "folder"])
def test_sample_files_may_move_but_not_trade_names(pattern, as_list):
    def identity(folder, samples):
        files = [pattern.format(folder, sample) for sample in samples]
        inputs = {file: {"sha256": str(place)} for place, file in enumerate(files)}
        inputs[f"{folder}/config.toml"] = {"sha256": folder}
        config = Config(Data(counts=files if as_list else folder), NBGLM(design="~ a"), Laplace())
        return identity_of(config, inputs)

    assert identity("/here", "ab") == identity("/over/there", "ab") != identity("/here", "ba")


def test_clearing_up_takes_all_that_a_kill_left_and_nothing_else(config, tmp_path):
    out = tmp_path / "out"
    interrupted(config, out)
    part = min(out.glob("unfinished/*.npz"))
    part.rename(part.with_name(f".0123abcd.{part.name}"))
    (out / ".countzoo-run-killed/new").mkdir(parents=True)
    (out / "unfinished/mine.npz").write_text("mine")
    assert run(config, out, "--resume").exit_code == 0
    assert [path.name for path in out.glob("unfinished/*")] == ["mine.npz"]
    assert not list(out.glob(".*"))

    # The folder that is left gives no leave to replace the results.
    (out / "unfinished/mine.npz").unlink()
    outcome = run(config, out, "--resume", "--set", "model.min_total=20")
    assert (outcome.exit_code, "'model.min_total'" in outcome.output) == (2, True)


@pytest.mark.parametrize("moves", [1, 2])
def test_ctrl_c_during_a_move_loses_no_earlier_file(tmp_path, monkeypatch, moves):
    (tmp_path / "file").write_text("earlier")
    replace, done = Path.replace, []

    def replace_and_interrupt(source, target):
        done.append(replace(source, target))
        if len(done) == moves:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", replace_and_interrupt)
    with pytest.raises(KeyboardInterrupt), OutputFolder(tmp_path, [], overwrite=True).staging() as stage:
        (stage / "file").write_text("new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_a_long_block(config, tmp_path):
    script = (
        "import os, time; from countzoo import cli; from countzoo.engine.workers import Job\n"
        "Job.run = lambda *_: (os.kill(os.getpid(), 15), time.sleep(1000)); cli.main()"
    )
    command = [sys.executable, "-c", script, "run", config, "--out", tmp_path / "out"]
    outcome = subprocess.run([*command, "--set", "inference.workers=1"], capture_output=True, timeout=200)
    assert (outcome.returncode, b"--resume" in outcome.stderr) == (130, True)


def test_a_full_disk_leaves_earlier_results_whole_and_the_run_resumable(config, tmp_path):
    out, flags = tmp_path / "out", ["--set", "model.min_fold_change=2"]
    assert run(config, out).exit_code == 0
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("countzoo.results.archive._write_array", full)
        outcome = run(config, out, "--overwrite", *flags)
    assert outcome.exit_code == 2
    assert f"Cannot write to {out}: No space left on device" in outcome.output
    assert all(path.read_bytes() == contents for path, contents in before.items())
    assert run(config, out, "--resume", *flags).exit_code == 0
    assert (out / "results.csv").read_bytes() != before[out / "results.csv"]


def test_two_runs_cannot_share_a_folder(config, tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "countzoo.cli.run_folder._write_fit",
        lambda *_: seen.append(run(config, tmp_path / "out", "--resume")),
    )
    run(config, tmp_path / "out")
    assert (seen[0].exit_code, "Another run is writing" in seen[0].output) == (2, True)
