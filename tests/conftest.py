from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which belongs to its authors and is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the reference data (../shared) are not here")
    return folder


def pytest_collection_modifyitems(items):
    """The notebooks take longest. Started last, they would leave a core idle."""
    items.sort(key=lambda item: item.path.name != "test_notebooks.py")
