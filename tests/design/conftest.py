import numpy as np
import pandas as pd
import pytest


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
