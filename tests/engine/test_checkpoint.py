import errno
from types import SimpleNamespace

import numpy as np
import pytest

import countzoo as cz
from countzoo.engine.checkpoint import Journal, checkpointing
from countzoo.engine.chunks import Execution, executing, lazily_taken, map_units
from countzoo.models.rnaseq.glm import GLMFit

VALUES = np.arange(40.0)


@pytest.fixture(autouse=True)
def save_at_once(monkeypatch):
    monkeypatch.setenv("COUNTZOO_CHECKPOINT_SECONDS", "0")


def shifted(unit, shift):
    return {"record": GLMFit(*[unit + shift] * 5), "pair": (unit, unit > 3)}


def run(folder, values=VALUES, shift=1.0, stop_at=None):
    """The results, and the units that were computed."""
    computed = []

    def note(block):
        if stop_at is not None and block["pair"][0][0] >= stop_at:
            raise KeyboardInterrupt
        computed.extend(block["pair"][0])
        return block

    with checkpointing(folder), executing(Execution(workers=1)):
        units = lazily_taken(values, np.arange(len(values)))
        return map_units(shifted, units, np.float64(shift), widest=4, reduce=note, label="Test"), computed


def test_only_the_unfinished_blocks_are_computed_again(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, stop_at=24)
    results, computed = run(tmp_path)
    # Blocks that ended together with the interruption may be lost.
    assert 16 <= len(computed) <= 24
    assert isinstance(results["record"], GLMFit)
    np.testing.assert_array_equal(results["record"].root, VALUES + 1)
    np.testing.assert_array_equal(results["pair"][1], VALUES > 3)
    assert run(tmp_path)[1] == []


@pytest.mark.parametrize("change", [{"shift": 2.0}, {"values": VALUES[::-1]}], ids=["shared", "units"])
def test_blocks_of_other_inputs_are_not_used(tmp_path, change):
    run(tmp_path)
    assert len(run(tmp_path, **change)[1]) == 40


def test_a_damaged_part_is_computed_again(tmp_path):
    run(tmp_path)
    part = min(tmp_path.iterdir())
    part.write_bytes(part.read_bytes()[:-100])
    results, computed = run(tmp_path)
    assert len(computed) == 4
    np.testing.assert_array_equal(results["record"].coef, VALUES + 1)


def test_a_damaged_header_cannot_get_round_the_checksum(tmp_path):
    with checkpointing(tmp_path):
        journal = Journal(VALUES, wanted=True)
        journal.add((np.arange(5000), np.ones(5000)))
        (part,) = tmp_path.iterdir()
        part.write_bytes(part.read_bytes().replace(b"'<f8'", b"'<f4'"))
        assert not list(journal.saved())


@pytest.mark.parametrize(("ends_well", "blocks"), [(True, 20), (False, 4)], ids=["ended", "killed"])
def test_long_blocks_that_end_together_are_all_saved(tmp_path, monkeypatch, ends_well, blocks):
    clock = [0.0]
    monkeypatch.delenv("COUNTZOO_CHECKPOINT_SECONDS")
    monkeypatch.setattr("countzoo.engine.checkpoint.time", SimpleNamespace(monotonic=lambda: clock[0]))
    with checkpointing(tmp_path):
        journal = Journal(VALUES, wanted=True)
        clock[0] = 60.0
        for row in range(blocks):
            journal.add((np.array([row]), np.ones(1)))
        if ends_well:
            journal.flush()
        assert sorted(row for rows, _ in journal.saved() for row in rows) == list(range(blocks))
    assert len(list(tmp_path.iterdir())) <= 7


def test_a_full_disk_does_not_end_the_fit(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(cz.CountzooWarning, match="can no longer be saved"):
        assert len(run(tmp_path)[1]) == 40
    assert not list(tmp_path.iterdir())
