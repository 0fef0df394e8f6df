"""Small versions of the study in docs/error-rates.md."""

import numpy as np
import pytest

import countzoo as cz
from benchmarks.error_rates.bulk_rounds import CONTRAST, MAIN_DESIGNS, split, stored_yeast
from benchmarks.error_rates.scoring import means, score

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


def scores(rounds):
    model = cz.models.RobustGLM(design="~ group", contrast=CONTRAST)
    found = [score(cz.fit(model, each.data).results(), each.truth) | {"all": ""} for each in rounds]
    return means(found, ["all"]).iloc[0]


def test_real_samples_with_random_labels(shared):
    found = scores(
        split(shared / "data", name, size, ("test", seed), changed=changed)
        for name, size in MAIN_DESIGNS
        for changed in (0, 0.1)
        for seed in range(4)
    )
    # The aims, with the room that 32 rounds need: two standard errors.
    assert found["Null rounds with calls"] <= 0.2
    assert found["FDP"] <= 0.06 and found["Power"] >= 0.31 and found["Coverage"] >= 0.93


def test_thinned_yeast(shared):
    found = scores(stored_yeast(shared / "data"))
    assert found["FDP"] <= 0.06 and found["Ranked power"] >= 0.65


def test_unequal_responses(shared):
    found = scores(
        split(shared / "data", "pickrell", 5, ("test", seed), changed=0.3, unequal=True) for seed in range(40)
    )
    assert found["FDP"] <= 0.06 and found["Power"] >= 0.25


def test_a_knock_down_has_the_fold_changes_of_the_negative_binomial(shared):
    data = cz.read(shared / "data/pasilla/counts.tsv", samples=shared / "data/pasilla/samples.csv")
    options = {"design": "~ type + condition", "contrast": ("condition", "treated", "untreated")}
    ours, theirs = (
        cz.fit(model(**options), data).results() for model in (cz.models.RobustGLM, cz.models.NBGLM)
    )
    sure = (theirs["fdr"] < 1e-3) & (theirs["status"] == "ok")
    assert np.polyfit(theirs["log2_fc"][sure], ours["log2_fc"][sure], 1)[0] == pytest.approx(1, abs=0.1)
    assert (ours["fdr"][sure] < 0.05).mean() > 0.8
