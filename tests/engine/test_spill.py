import errno
import mmap

import numpy as np
import pytest

import countzoo as cz
from countzoo.engine import spill
from countzoo.engine.chunks import map_units
from countzoo.results import storage


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(spill, "LARGE", 1000)
    monkeypatch.setattr(spill, "_PIECE", 200)


def doubled(unit, _):
    return {"large": 2 * unit, "small": unit.sum()}


def test_large_results_lie_on_disk_and_survive_storage(small_limits, tmp_path):
    values = np.arange(700.0).reshape(100, 7)
    with spill.spilling_to(tmp_path):
        results = map_units(doubled, values, widest=8)
    assert isinstance(results["large"].base, mmap.mmap)
    assert results["small"].base is None
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(results["large"], 2 * values)

    storage.write(tmp_path / "fit", results | {"strided": results["large"].T}, overwrite=False)
    stored = storage.read_manifest(tmp_path / "fit")["contents"]
    assert isinstance(stored["large"].base, mmap.mmap)
    np.testing.assert_array_equal(stored["large"], 2 * values)
    np.testing.assert_array_equal(stored["strided"], 2 * values.T)


def test_no_room_for_a_stored_fit_is_not_called_damage(small_limits, tmp_path):
    storage.write(tmp_path / "fit", {"draws": np.ones((1, 500))}, overwrite=False)
    with spill.spilling_to(tmp_path / "absent"), pytest.raises(cz.InputError, match=r"^Cannot keep"):
        storage.read_manifest(tmp_path / "fit")["contents"]


def test_pieces_give_the_whole_in_its_order(small_limits):
    values = np.arange(700.0).reshape(100, 7)
    assert len(list(spill.pieces(values))) > 10
    found = spill.by_pieces(lambda piece: {"sum": piece.sum(axis=1), "first": piece[:, 0]}, values)
    assert list(found) == ["sum", "first"]
    np.testing.assert_array_equal(found["sum"], values.sum(axis=1))


def test_a_full_disk_is_found_before_any_is_written(small_limits, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.posix_fallocate", full)
    with spill.spilling_to(tmp_path), pytest.raises(cz.InputError, match="No space left"):
        spill.allocate((1000,), float)
