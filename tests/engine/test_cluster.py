"""Chunks on real Dask worker processes, on loopback."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import countzoo as cz
from countzoo.cli import app
from countzoo.cli.config import read_config
from countzoo.engine.chunks import Execution, executing, map_units
from countzoo.engine.cluster import Cluster, connected

distributed = pytest.importorskip("distributed", reason="the distributed extra is not installed")
pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
CONFIGS = Path(__file__).resolve().parents[2] / "configs"


@pytest.fixture(scope="module")
def client():
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def results(name, backend=None, **options):
    config = read_config(CONFIGS / f"{name}.toml")
    data = cz.read(config.data.counts, config.data.samples, config.data.features)
    return cz.fit(config.model, data, backend, **options).results()


def test_the_results_are_the_same_though_a_worker_is_killed(client, monkeypatch):
    expected, killed, original = results("amap"), [], Cluster.run

    def killing(self, job, units, rows, chunk_size):
        for finished in original(self, job, units, rows, chunk_size):
            if job.kernel.__name__ == "gene_curves" and not killed:
                busy = max(client.processing().items(), key=lambda worker: len(worker[1]))[0]
                killed.append(client.run(os.getpid, workers=[busy])[busy])
                os.kill(killed[0], signal.SIGKILL)
            yield finished

    monkeypatch.setattr(Cluster, "run", killing)
    found = results("amap", cluster=client.scheduler.address, chunk_size=8)
    assert killed
    assert killed[0] not in client.run(os.getpid).values()
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("poisson_mash", "em"),
        ("glm_eiv", "em"),
        ("dp_fold_change", "gibbs"),
        ("nb_glm", "nuts"),
        ("threshold_de", "laplace"),
        ("nb_mixed", "laplace"),
    ],
)
def test_every_kind_of_work_gives_the_same_results(client, name, backend):
    found = results(name, backend, cluster=client.scheduler.address)
    pd.testing.assert_frame_equal(found, results(name, backend), check_exact=True)


@pytest.mark.slow
def test_a_local_cluster_leaves_the_environment_as_it_was(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    with connected("local", 1) as cluster:
        assert list(cluster.client.run(os.getenv, "MKL_NUM_THREADS").values()) == ["1"]
    assert os.environ["OMP_NUM_THREADS"] == "7" and "MKL_NUM_THREADS" not in os.environ


@pytest.mark.slow
def test_a_config_starts_a_local_cluster(tmp_path):
    for name, flags in {"plain": [], "cluster": ["--set", "inference.cluster=local"]}.items():
        command = ["run", str(CONFIGS / "nb_glm.toml"), "--out", str(tmp_path / name), "--no-report", *flags]
        assert CliRunner().invoke(app, command).exit_code == 0
    assert (tmp_path / "plain/results.csv").read_bytes() == (tmp_path / "cluster/results.csv").read_bytes()


def test_workers_of_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr("countzoo.engine.cluster.__version__", "0.0.1")
    with pytest.raises(cz.InputError, match="A worker has the versions"):
        results("amap", cluster=client.scheduler.address)


def test_workers_with_other_source_are_refused(client, edit_source):
    edit_source()
    with pytest.raises(cz.InputError, match="A worker has the versions"):
        results("amap", cluster=client.scheduler.address)


@pytest.mark.slow
def test_a_scheduler_that_goes_is_explained():
    with connected("local", 1) as cluster, executing(Execution(cluster=cluster)):
        scheduler = cluster.client.cluster.scheduler
        threading.Timer(0.5, scheduler.loop.add_callback, [scheduler.close]).start()
        with pytest.raises(ConnectionError, match="scheduler has gone"):
            map_units(lambda unit, _: unit, np.ones(400), widest=4, reduce=lambda _: time.sleep(1))


def test_a_mistaken_address_and_a_missing_extra_are_explained(monkeypatch):
    with pytest.raises(cz.InputError, match="Cannot reach a Dask scheduler"):
        results("amap", cluster="nonsense://")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(cz.InputError, match=r"\[distributed\]"):
        results("amap", cluster="local")
