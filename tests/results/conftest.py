import pytest

import countzoo as cz


@pytest.fixture(scope="session")
def simulation():
    return cz.models.NBGLM.simulate(seed=0, features=300)


@pytest.fixture(scope="session")
def fit(simulation):
    return cz.fit(cz.models.NBGLM(**simulation.options), simulation.data)
