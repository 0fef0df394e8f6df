import gzip
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import countzoo as cz

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which belongs to its authors and is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the reference data (../shared) are not here")
    return folder


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(text.encode(), mtime=0) if ".gz" in name else text.encode())
        return path

    return write


@pytest.fixture(scope="session")
def simulation():
    return cz.models.NBGLM.simulate(seed=0, features=300)


@pytest.fixture(scope="session")
def fit(simulation):
    return cz.fit(cz.models.NBGLM(**simulation.options), simulation.data)


@pytest.fixture
def float64():
    from countzoo.engine.runtime import double_precision

    with double_precision():
        yield


@pytest.fixture
def edit_source(tmp_path_factory, monkeypatch):
    """Call it, and the source's checksum is that of a copy of the package with one declaration changed."""
    from countzoo.engine import source

    def edit():
        copy = tmp_path_factory.mktemp("edited") / "countzoo"
        shutil.copytree(source._ROOT, copy, ignore=shutil.ignore_patterns("__pycache__"))
        with monkeypatch.context() as patch:
            patch.setattr(source, "_ROOT", copy)
            patch.setattr(source, "_files", source._files.__wrapped__)
            patch.setattr(source, "_IMPORTED_AT", time.time() + 600)
            unedited = source.checksum.__wrapped__()
            with (copy / "models/nb_glm/declaration.py").open("a") as declaration:
                declaration.write("gene = numpyro.handlers.scale(gene, 4)\n")
            edited = source.checksum.__wrapped__()
        assert unedited == source.checksum()
        monkeypatch.setattr(source, "checksum", lambda: edited)

    return edit


@pytest.fixture(scope="session")
def samples():
    """An unbalanced 3 x 2 layout with two covariates."""
    replicates = {"ap": 5, "aq": 3, "bp": 3, "bq": 4, "cp": 6, "cq": 3}
    cells = [cell for cell, count in replicates.items() for _ in range(count)]
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "group": [cell[0] for cell in cells],
            "sex": [cell[1] for cell in cells],
            "x": rng.uniform(1, 9, len(cells)),
            "z": rng.normal(size=len(cells)),
            "batch": np.arange(len(cells)) % 3 + 1,
        },
        index=[f"s{index}" for index in range(len(cells))],
    )


def pytest_collection_modifyitems(items):
    """The notebooks take longest. Started last, they would leave a core idle."""
    items.sort(key=lambda item: item.path.name != "test_notebooks.py")
