from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import countzoo as cz
from countzoo.cli.config import read_config

CONFIGS = Path(__file__).resolve().parents[3] / "configs"


@pytest.fixture(scope="module")
def experiment():
    """Half the genes really change, and strongly: none of that may show among the fake groups."""
    simulation = cz.models.NBGLM.simulate(0, features=1000)
    data = simulation.data
    lowered = np.ix_(data.obs["condition"] == "treated", np.arange(1000) % 2 == 0)
    data.X[lowered] = np.random.default_rng(0).binomial(data.X[lowered], 1 / 8)
    return data, simulation.options


def test_the_true_model_holds_and_an_overconfident_one_is_exposed(experiment):
    data, options = experiment
    before = data.copy()
    candidates = {"nb": cz.models.NBGLM(**options), "sure": cz.models.NBGLM(**options, dispersion=0.001)}
    found = cz.calibrate(candidates, data, rounds=8, changed_share=0.2)
    nb, sure = found.table.loc["nb"], found.table.loc["sure"]
    assert nb["fdr"] < 0.05 + 3 * nb["fdr_se"] < 0.12
    assert nb["coverage"] == pytest.approx(0.95, abs=0.02)
    assert nb["ranked_power"] > sure["ranked_power"] > 0.05
    assert (sure["control"], sure["fdr"] > 0.3, sure["coverage"] < 0.8) == ("exceeds", True, True)
    assert "Do not trust the FDR of 'sure'" in found.verdict
    per_round = found.rounds.query("candidate == 'nb'")["fdr"]
    assert nb["fdr_se"] == pytest.approx(per_round.std() / 8**0.5)
    assert found.plot_titles() == ["Real against nominal FDR", "Power against real FDR"]
    _, drawn, _ = found.plot(ax=Figure().add_subplot()).lines
    assert list(drawn.get_ydata()) == list(found.curves.query("candidate == 'nb'")["fdr"])
    assert (data.X == before.X).all()
    assert data.obs.equals(before.obs)


def test_a_seed_fixes_the_result_and_a_failure_spares_the_other_candidates(experiment):
    data, options = experiment
    good, bad = cz.models.NBGLM(**options), cz.models.NBGLM(**options, size_factors="absent")
    alone = cz.calibrate({"good": good}, data, rounds=2, changed_share=0)
    both = cz.calibrate({"bad": bad, "good": (good, "laplace")}, data, rounds=2, changed_share=0)
    pd.testing.assert_frame_equal(alone.rounds.drop(columns="seconds"), both.rounds.drop(columns="seconds"))
    assert both.table.loc["bad", "control"] == "failed"
    assert "'bad' failed in 2 of 2 rounds" in repr(both)
    with pytest.raises(cz.InputError, match=r"No candidate could be fitted.*absent"):
        cz.calibrate({"bad": bad}, data, rounds=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["amap", "dp_fold_change", "nb_mixed", "threshold_de", "threshold_mixed"])
def test_every_model_of_two_levels_finds_the_known_effects(name):
    config = read_config(CONFIGS / f"{name}.toml")
    data = config.data.load(needs_counts=True)
    row = cz.calibrate({name: config.model}, data, rounds=3, changed_share=0.3, effect_sd=2).table.loc[name]
    assert row["rounds"] == 3
    assert row["fdr"] < 0.2 < row["power"]
    assert row["rmse_changed"] < 2  # Estimates of 0 would give 2, and those of the wrong sign 4.
