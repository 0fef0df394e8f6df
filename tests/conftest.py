import gzip
from pathlib import Path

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


def pytest_collection_modifyitems(items):
    """The notebooks take longest. Started last, they would leave a core idle."""
    items.sort(key=lambda item: item.path.name != "test_notebooks.py")
