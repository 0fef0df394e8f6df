import numpy as np
import pandas as pd
import pytest
from anndata import AnnData


def _as_data(counts, **columns):
    """Genes x samples and sample columns, as an AnnData."""
    counts = np.asarray(counts)
    sheet = pd.DataFrame(columns, [f"s{number}" for number in range(counts.shape[1])])
    return AnnData(
        counts.T, obs=sheet, var=pd.DataFrame(index=[f"g{number}" for number in range(len(counts))])
    )


@pytest.fixture(scope="session")
def as_data():
    return _as_data


@pytest.fixture(scope="session")
def three_groups():
    """Nine samples. Genes 0-199 are four times higher in c; a and b are alike throughout."""
    random = np.random.default_rng(1)
    group = np.repeat(["a", "b", "c"], 3)
    mean = np.exp(random.uniform(2, 8, (2000, 1))) * np.ones(9)
    mean[:200, group == "c"] *= 4
    dispersion = 0.03 * random.lognormal(0, 0.4, (2000, 1))
    counts = random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape))
    return _as_data(counts, group=group, size=np.ones(9))
