"""The installed package, with the dependencies of the running environment."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
pytestmark = pytest.mark.slow


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *arguments, "--no-deps"], check=True)


def wheel(folder):
    pip("wheel", ROOT, "--wheel-dir", folder)
    return next(folder.glob("countzoo-*.whl"))


def repository(folder):
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, repository])
def test_an_installation_runs_the_main_job_outside_the_checkout(source, tmp_path):
    site = tmp_path / "site"
    pip("install", source(tmp_path), "--target", site)

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert run(sys.executable, "-c", "import countzoo; print(countzoo.__file__)").startswith(str(site))
    assert (site / "countzoo/py.typed").exists()
    run(site / "bin/countzoo", "simulate", "robust_glm", "--out", "demo", "--features", "200")
    run(site / "bin/countzoo", "run", "demo/config.toml", "--out", "out")
    assert len((tmp_path / "out/results.csv").read_text().splitlines()) == 201
    assert (tmp_path / "out/report.html").read_text(encoding="utf-8").count("<img") == 9
