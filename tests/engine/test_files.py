import pytest

from countzoo.engine.files import replacing
from countzoo.errors import InputError


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path, overwrite=True) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    path = tmp_path / "file"
    with pytest.raises(InputError, match="exists already"), replacing(path, overwrite=False) as partial:
        partial.write_text("ours")
        path.write_text("theirs")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


def test_a_folder_is_never_replaced(tmp_path):
    with pytest.raises(InputError, match="is a folder"), replacing(tmp_path, overwrite=True):
        pass
