import pytest

from countzoo.numerics.runtime import double_precision


@pytest.fixture
def float64():
    with double_precision():
        yield
