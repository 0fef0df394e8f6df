from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import countzoo as cz
from countzoo.cli.config import read_config
from countzoo.data.size_factors import tmm_factors
from countzoo.design.offsets import gene_offsets

CONFIGS = Path(__file__).parents[2] / "configs"
ANNOUNCED = "offsets include each gene's effective length"


def test_sizes_come_from_the_counts_without_their_lengths():
    random = np.random.default_rng(0)
    lengths = random.lognormal(7, 0.4, (300, 4))
    counts = random.poisson(lengths * random.lognormal(-2, 1, (300, 1)) * [1, 2, 3, 4]).astype(float)
    data, every = AnnData(counts.T, layers={"effective_length": lengths.T}), np.ones(300, bool)
    relative = lengths / np.prod(lengths, axis=1, keepdims=True) ** (1 / 4)
    corrected = counts / relative
    with pytest.warns(cz.CountzooWarning, match=ANNOUNCED):
        sizes = np.exp(gene_offsets("tmm", counts, data, every))
    np.testing.assert_allclose(sizes, relative * tmm_factors(corrected) * corrected.sum(axis=0))

    with pytest.warns(cz.CountzooWarning, match="lengths are ignored"):
        assert (
            np.ptp(gene_offsets(pd.DataFrame(1.0, data.var_names, data.obs_names), counts, data, every)) == 0
        )
    data.layers["effective_length"][1, 2] = 0
    with pytest.raises(cz.InputError, match="gene '2' in sample '1' is 0"):
        gene_offsets("tmm", counts, data, every)


@pytest.mark.parametrize(
    "name",
    [
        "nb_glm",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("nb_mixed", "amap", "dp_fold_change")),
    ],
)
def test_a_change_of_length_is_no_change_of_expression(name):
    config = read_config(CONFIGS / f"{name}.toml")
    data = config.data.load(needs_counts=True)
    before = cz.fit(config.model, data).results()
    steady = np.flatnonzero((before["log2_fc"].abs() < 0.5) & (data.X.mean(axis=0) > 30))[:6]
    lengths = np.full(data.shape, 500.0)
    lengths[np.ix_(data.obs[config.model.contrast[0]] == "treated", steady)] *= 4
    data.X = data.X * lengths / 500
    misled = cz.fit(config.model, data).results()
    data.layers["effective_length"] = lengths
    with pytest.warns(cz.CountzooWarning, match=ANNOUNCED):
        after = cz.fit(config.model, data).results()
    assert len(steady) == 6 and (misled["log2_fc"] - before["log2_fc"])[steady].mean() > 1
    np.testing.assert_allclose(after["log2_fc"][steady], before["log2_fc"][steady], atol=0.15)


def test_another_model_says_that_it_ignores_lengths():
    data = AnnData(np.ones((2, 2)), layers={"effective_length": np.ones((2, 2))})
    with (
        pytest.warns(cz.CountzooWarning, match="background ignores"),
        pytest.raises(cz.InputError, match="probe"),
    ):
        cz.fit(cz.models.Background(), data)
