"""Small versions of the study in benchmarks/error_rates, and a simulation of uneven noise."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

from benchmarks.error_rates.studies.many_conditions import Round, make_round, scores

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


def summed_cells(seed):
    """No effects. Genes differ in how noisy they are, and some burst in a few cells."""
    random = np.random.default_rng(seed)
    noise = 0.05 * random.lognormal(0, 0.6, 600) * random.standard_t(5, (12, 600))
    counts = random.poisson(np.exp(random.normal(4, 1, 600) + noise))
    names, genes = [f"c{number:02}" for number in range(12)], [f"gene{number}" for number in range(600)]
    data = AnnData(counts, pd.DataFrame({"condition": names}, names), pd.DataFrame(index=genes))
    return Round(data, pd.DataFrame(0.0, names, genes))


def test_uneven_noise_is_called_only_with_point_estimates():
    def rounds_with_calls(**options):
        return sum(scores(summed_cells(seed), **options)["Null rounds with calls"] for seed in range(4))

    assert rounds_with_calls() <= 1 < rounds_with_calls(point_estimates=True)


def test_real_replicates_without_effects_are_not_called(shared):
    rounds = (make_round(shared / "data", "Mice", "none", seed) for seed in range(3))
    assert sum(scores(each)["Null rounds with calls"] for each in rounds) <= 1


@pytest.mark.slow
def test_scattered_effects_in_real_cells_keep_the_error_rate(shared):
    rounds = (make_round(shared / "data", "Monocytes", "scattered", seed) for seed in range(3))
    found = pd.DataFrame(map(scores, rounds)).mean()
    assert max(found["FDP"], found["FDP, median"]) <= 0.06
    assert found["Coverage of calls"] >= 0.9
    assert found["Power, shared"] > 0.65
