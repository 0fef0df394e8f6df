import contextlib
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from countzoo.results import storage

CONTENTS = {"numbers": np.arange(5.0), "nested": {"array": [np.inf, None, Path("a/b"), np.int64(3), "é"]}}


@pytest.fixture
def path(tmp_path):
    storage.write(tmp_path / "fit", CONTENTS, overwrite=False)
    return tmp_path / "fit"


def replace_member(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def test_values_come_back(path):
    np.testing.assert_equal(storage.read_manifest(path)["contents"], CONTENTS)


def test_a_table_keeps_text_as_text_and_numbers_as_numbers(path):
    table = pd.DataFrame(
        {"id": ["01", "nan"], "x": [np.nan, 2], "boxed": np.array([0.5, 2], object)}, ["a", "b"]
    )
    storage.write(path, {"table": table}, overwrite=True)
    pd.testing.assert_frame_equal(
        storage.read_manifest(path)["contents"]["table"], table.astype({"boxed": float})
    )


def test_a_pickled_member_is_refused(path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    replace_member(path, "arrays/0.npy", lambda _: pickled.getvalue())
    with pytest.raises(cz.InputError, match="damaged"):
        storage.read_manifest(path)["contents"]


def test_a_newer_format_asks_for_an_upgrade(path):
    newer = {"format_version": storage.FORMAT_VERSION + 1, "written_by": "99.0"}
    replace_member(path, "manifest.json", lambda text: json.dumps(json.loads(text) | newer))
    with pytest.raises(cz.InputError, match=r"countzoo 99\.0 .* Upgrade"):
        cz.load(path)


@pytest.mark.parametrize(
    ("writer", "message"),
    [(cz.__version__, "is damaged"), ("99.0", r"countzoo 99\.0, .* does not know")],
    ids=["this-version", "newer"],
)
@pytest.mark.parametrize(
    ("part", "change"),
    [("model", {"name": "novel"}), ("backend", {"novel": 1}), ("state", {"novel": 1}), ("results", None)],
    ids=["model", "option", "field", "type"],
)
def test_contents_that_make_no_fit_are_explained(path, part, change, writer, message):
    def changed(text):
        manifest = json.loads(text) | {"written_by": writer}
        contents = manifest["contents"]["dict"]
        contents[part] = {"dict": contents[part]["dict"] | change} if change else "text"
        return json.dumps(manifest)

    path.write_bytes((Path(__file__).parents[1] / "stored/format_1/amap-em.countzoo").read_bytes())
    replace_member(path, "manifest.json", changed)
    with pytest.raises(cz.InputError, match=message):
        cz.load(path)


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_file_is_called_damaged(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(cz.InputError, match="is damaged"):
        cz.load(path)


@pytest.mark.parametrize("bit", [1, 8])
def test_a_flipped_bit_is_reported_or_changes_nothing(path, bit):
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ bit]) + whole[place + 1 :])
        with contextlib.suppress(cz.InputError):
            np.testing.assert_equal(storage.read_manifest(path)["contents"], CONTENTS)


def test_something_else_than_a_fit_is_named(path):
    with pytest.raises(cz.InputError, match="fit is not a stored fit"):
        cz.load(path)
    with pytest.raises(cz.InputError, match=r"Cannot read .*fit\.countzoo"):
        cz.load(path.parent)
