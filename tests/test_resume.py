"""Runs that are interrupted, killed or out of space."""

import errno
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from typer.testing import CliRunner

from countzoo.cli import app
from countzoo.numerics.workers import Job

CONFIGS = Path(__file__).resolve().parents[1] / "configs"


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
        patch.setattr("countzoo.run._write_fit", lambda *_: signal.default_int_handler(0, None))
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

    command = [sys.executable, "-m", "countzoo", "run", config, "--out", broken, "--no-report", *flags]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    while len(list(broken.glob("unfinished/*.npz"))) < 35:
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


def test_a_full_disk_leaves_earlier_results_whole_and_the_run_resumable(config, tmp_path):
    out, flags = tmp_path / "out", ["--set", "model.min_fold_change=2"]
    assert run(config, out).exit_code == 0
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("countzoo.results.storage._write_array", full)
        outcome = run(config, out, "--overwrite", *flags)
    assert outcome.exit_code == 2
    assert f"Cannot write to {out}: No space left on device" in outcome.output
    assert all(path.read_bytes() == contents for path, contents in before.items())
    assert run(config, out, "--resume", *flags).exit_code == 0
    assert (out / "results.csv").read_bytes() != before[out / "results.csv"]


def test_two_runs_cannot_share_a_folder(config, tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "countzoo.run._write_fit", lambda *_: seen.append(run(config, tmp_path / "out", "--resume"))
    )
    run(config, tmp_path / "out")
    assert (seen[0].exit_code, "Another run is writing" in seen[0].output) == (2, True)
