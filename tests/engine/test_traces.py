import functools
import os
import time

import jax
import numpy as np
import pytest

from countzoo.engine import traces
from countzoo.engine.source import _files, checksum
from countzoo.models.rnaseq.glm import GLMFit
from countzoo.numerics.special import log, stirling_error

SHAPES = (jax.ShapeDtypeStruct((3,), np.float32),)
VALUES = np.arange(3, dtype=np.float32)


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A source file that stands for the package's, and an empty cache."""
    source = tmp_path / "model.py"
    source.write_text("old")
    monkeypatch.setattr("countzoo.engine.source._IMPORTED_AT", time.time() + 60)
    monkeypatch.setattr("countzoo.engine.source._ROOT", tmp_path)
    monkeypatch.setattr("countzoo.engine.source._files", _files.__wrapped__)
    monkeypatch.setattr("countzoo.engine.source.checksum", checksum.__wrapped__)
    monkeypatch.setenv("COUNTZOO_CACHE_DIR", str(tmp_path))
    return source


def run(factor, identity=("same",), shapes=SHAPES):
    """The factor is not in the identity, so a result shows whether a kept trace was used."""
    flat, structure = traces.traced(lambda x: {"fit": GLMFit(factor * x, x, x, None, (x,))}, shapes, identity)
    leaves = flat(VALUES[: shapes[0].shape[0]])
    return structure().unflatten(leaves)["fit"].coef[1]


def test_a_trace_is_kept_with_its_records(package):
    assert [run(2), run(3)] == [2, 2]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (1, True),
        (1, 1.0),
        ("1", 1),
        (log, stirling_error),
        (functools.partial(log, x=1), functools.partial(log, x=2)),
        (jax.tree.structure({"a": 0}), jax.tree.structure({"b": 0})),
        (jax.tree.structure((0, None)), jax.tree.structure((None, 0))),
    ],
    ids=["bool", "float", "text", "function", "partial", "key", "none"],
)
def test_other_constants_get_their_own_trace(package, one, other):
    assert [run(2, (one,)), run(3, (other,)), run(4, (one,))] == [2, 3, 2]


def test_other_shapes_settings_and_source_get_their_own_trace(package):
    run(2)
    assert run(3, shapes=(jax.ShapeDtypeStruct((2,), np.float32),)) == 3
    with jax.default_matmul_precision("float32"):
        assert run(4) == 4
    package.write_text("new")
    assert run(5) == 5


@pytest.mark.parametrize(
    "foreign",
    [run, lambda: 0, object(), functools.partial(run, {1: 0, "a": np.datetime64("2020")})],
    ids=["function", "closure", "object", "partial"],
)
def test_a_users_code_is_traced_every_time(package, foreign):
    assert [run(2, (foreign,)), run(3, (foreign,))] == [2, 3]


def test_nothing_is_kept_or_used_once_the_source_is_edited_under_the_process(package, monkeypatch):
    run(2)
    before = checksum.__wrapped__()
    monkeypatch.setattr("countzoo.engine.source._IMPORTED_AT", time.time() - 60)
    os.utime(package, (0, 0))  # As a copy that keeps the original's time would.
    assert [run(3), run(4)] == [3, 4]
    assert len({before, checksum.__wrapped__(), checksum.__wrapped__()}) == 3


def test_an_editors_lock_is_no_edit(package):
    run(2)
    package.with_name(".#model.py").symlink_to("nowhere")
    assert run(3) == 2


def test_a_damaged_trace_is_made_again(package):
    run(2)
    (path,) = package.parent.glob("*.trace")
    path.write_bytes(path.read_bytes()[:-20] + bytes(20))
    assert [run(3), run(4)] == [3, 3]
