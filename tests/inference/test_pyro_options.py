"""What the `pyro` backend does without torch."""

from pathlib import Path

from typer.testing import CliRunner

from countzoo.cli import app
from countzoo.inference.pyro.backend import Pyro

CONFIG = Path(__file__).resolve().parents[2] / "configs/nb_glm.toml"


def test_the_method_decides_exactness_and_the_number_of_draws():
    guided, sampled = Pyro(), Pyro(method="nuts")
    assert (guided.exact, guided.num_samples, sampled.exact, sampled.num_samples) == (False, 1000, True, 500)
    chosen = Pyro(method="nuts", num_samples=60)
    assert chosen.num_samples == Pyro(**chosen.stored_options()).num_samples == 60


def test_without_the_extra_a_run_stops_at_once_and_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: iter(()))
    outcome = CliRunner().invoke(
        app, ["run", str(CONFIG), "--backend", "pyro", "--out", str(tmp_path / "out")]
    )
    assert outcome.exit_code == 2
    assert 'pip install ".[pyro]"' in " ".join(outcome.output.split())
    assert not (tmp_path / "out").exists()
