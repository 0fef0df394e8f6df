import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import countzoo as cz
from countzoo.checks.calibration.thinning import LARGEST_IMBALANCE, with_effects

TESTED = np.arange(400) % 2 == 1


def thinned(means, **columns):
    random = np.random.default_rng(0)
    features = pd.DataFrame(columns, [f"f{number}" for number in range(len(means))])
    data = AnnData(random.poisson(means, (len(TESTED), len(means))), var=features)
    return data.X, *with_effects(data, TESTED, 0.4, 1.0, random)


def test_the_effects_are_the_stated_ones_and_spare_the_library_sizes():
    means = np.r_[1e7, np.geomspace(100, 1e5, 199), 0]
    before, after, truth = thinned(means)
    effect = truth["log2_fc"].reindex([f"f{number}" for number in range(201)]).to_numpy()
    observed = np.log2(after[TESTED, :-1].mean(axis=0) / after[~TESTED, :-1].mean(axis=0))
    error = np.sqrt((1 + 2 ** abs(effect[:-1])) / (200 * means[:-1])) / np.log(2)
    assert (abs(observed - effect[:-1]) < 4.5 * error).all()
    assert (after[:, effect == 0] == before[:, effect == 0]).all()
    assert (effect > 0).sum() == (effect < 0).sum() >= 39
    assert effect[0] == effect[-1] == 0
    assert abs(after[TESTED].sum() - after[~TESTED].sum()) < LARGEST_IMBALANCE * before[TESTED].sum()


def test_under_geomx_only_the_signal_changes():
    signal = np.r_[np.repeat(np.linspace(60, 100, 40), 2), np.zeros(60)]
    target, negative = np.repeat([f"t{number}" for number in range(70)], 2), np.arange(140) >= 100
    before, after, truth = thinned(50 + signal, target=target, negative=negative)
    assert (after[:, 80:] == before[:, 80:]).all()
    effect = truth.loc[target[:80], "log2_fc"].to_numpy()
    assert np.count_nonzero(effect) == 32
    for side in (False, True):
        expected = 50 + signal[:80] * 2 ** (side * effect - np.maximum(effect, 0))
        assert (abs(after[side == TESTED, :80].mean(axis=0) - expected) < 4.5 * np.sqrt(expected / 200)).all()


def test_too_few_features_are_refused():
    with pytest.raises(cz.InputError, match="Only 1 features"):
        thinned(np.array([50.0, 0]))
