"""The folder of programs: who may use it, what it holds, and what is removed from it."""

import os
import stat
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from jax._src import compilation_cache
from typer.testing import CliRunner

import countzoo as cz
from countzoo.cli import app
from countzoo.engine import cache
from countzoo.engine.chunks import map_units

USERS_OWN = ["notes.txt", "run.trace", f"jit_call-{'a' * 64}-cache", f"below/{'a' * 64}.trace"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("COUNTZOO_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compilations(monkeypatch):
    """Gains an entry whenever XLA is asked to compile."""
    seen, original = [], jax._src.compiler.backend_compile_and_load
    map_units(lambda unit, _: unit, np.ones(2))  # The first of a process also tries the compiler's options.
    monkeypatch.setattr(
        "jax._src.compiler.backend_compile_and_load", lambda *given: seen.append(1) or original(*given)
    )
    return seen


def thirds():
    """With a new kernel each time, as in a new process."""
    assert map_units(lambda unit, _: unit / 3, np.ones(2))[0] == 1 / 3


def test_a_program_is_compiled_once_and_kept_for_its_owner_alone(compilations, folder):
    thirds(), thirds()
    (program,) = folder.iterdir()
    assert len(compilations) == 1
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, program)] == [0o700, 0o600]


@pytest.mark.parametrize(
    "spoil",
    [lambda path: path.write_bytes(path.read_bytes()[:-9]), lambda path: path.chmod(0o666)],
    ids=["damaged", "open"],
)
def test_a_doubtful_program_is_replaced(compilations, folder, spoil):
    thirds()
    spoil(*folder.iterdir())
    thirds(), thirds()
    assert len(compilations) == 2


@pytest.mark.parametrize("mode", [0o770, 0o1707])
def test_a_folder_that_others_can_write_to_is_not_used(compilations, folder, mode):
    thirds()
    folder.chmod(mode)
    with pytest.warns(cz.CountzooWarning, match="Other users can write"):
        thirds()
    assert len(compilations) == 2
    assert "Other users can write" in CliRunner().invoke(app, ["cache"]).stdout


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.write_text("a file")
    thirds()


def test_the_least_recently_used_go_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    a, b, c, d = (cache.usable_folder() / f"{letter * 64}.program" for letter in "abcd")
    (folder / "notes.txt").write_bytes(bytes(9000))
    for age, path in enumerate([c, b, a]):
        cache.write(path, bytes(1000))
        os.utime(path, (1000 - age,) * 2)
    assert cache.read(a) == bytes(1000)
    cache.write(d, bytes(1000))
    assert set(folder.iterdir()) == {a, c, d, folder / "notes.txt"}


def test_clearing_removes_only_our_files(compilations, folder):
    assert "0 files" in CliRunner().invoke(app, ["cache"]).stdout
    thirds()
    (folder / f".0123abcd.{'a' * 64}.trace").write_text("left by a kill")
    (folder / "below").mkdir()
    for name in USERS_OWN:
        (folder / name).write_text("mine")
    assert CliRunner().invoke(app, ["cache"]).stdout.startswith(f"{folder}\n2 files")
    assert "Removed 2 files" in CliRunner().invoke(app, ["cache", "--clear"]).stdout
    assert {path for path in folder.rglob("*") if path.is_file()} == {folder / name for name in USERS_OWN}


def test_what_another_thread_compiles_meanwhile_is_not_kept(compilations, folder, monkeypatch):
    write = cache.write

    def write_while_another_compiles(*given):
        monkeypatch.setattr(cache, "write", write)

        def compile_own():
            with jax._src.config.persistent_cache_min_compile_time_secs(0.0):
                jax.jit(lambda x: x + 17)(1)

        (thread := threading.Thread(target=compile_own)).start()
        thread.join()
        write(*given)

    monkeypatch.setattr(cache, "write", write_while_another_compiles)
    before = compilation_cache._cache
    thirds()
    assert (len(compilations), len(list(folder.iterdir()))) == (2, 1)
    assert compilation_cache._cache is before


@pytest.mark.parametrize("has_own", [False, True])
def test_a_new_process_keeps_its_settings_and_its_own_cache(folder, tmp_path, has_own):
    script = """
import os, jax, numpy as np
from countzoo.engine.chunks import map_units
before = jax.config.values
assert map_units(lambda unit, shared: unit / 3, np.ones(2)).dtype == "float64"
ours = os.listdir(os.environ["COUNTZOO_CACHE_DIR"])
assert jax.jit(lambda x: x / 7)(np.ones(2)).dtype == "float32"
assert before.items() <= jax.config.values.items()
assert ours and ours == os.listdir(os.environ["COUNTZOO_CACHE_DIR"])
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "1e-9"
    if has_own:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "own")
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert len(list(tmp_path.glob("own/*"))) == has_own
