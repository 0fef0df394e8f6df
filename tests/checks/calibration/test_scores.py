import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from countzoo.checks.calibration.question import null_of
from countzoo.checks.calibration.scores import score

TRUTH = pd.DataFrame({"log2_fc": [2, 0.3, 0, -1, 1, 0], "expressed": [True] * 5 + [False]}, list("abcdef"))
ESTIMATE = np.array([2, 0.3, 1, -1, np.nan, np.nan])
RESULTS = pd.DataFrame(
    {
        "feature": list("abcdef"),
        "status": ["ok"] * 4 + ["not_converged", "filtered"],
        "log2_fc": ESTIMATE,
        "lower": ESTIMATE - 0.5,
        "upper": ESTIMATE + 0.5,
        "fdr": [0.001, 0.01, 0.02, 0.05, np.nan, np.nan],
    }
)


def scores(**options):
    model = cz.models.AMAP(contrast=("group", "b", "a"), **options)
    return score(RESULTS, TRUTH, null_of(model)).loc[0.05]


def test_a_row_without_a_result_is_a_miss():
    expected = {"called": 4, "fdr": 1 / 4, "power": 3 / 4, "ranked_power": 2 / 4, "missing": 1 / 5}
    expected |= {"rmse": 0.4**0.5, "rmse_changed": 0.5, "coverage": 3 / 5, "coverage_changed": 3 / 4}
    assert scores().to_dict() == pytest.approx(expected)


def test_a_candidate_is_scored_against_its_own_null():
    assert list(scores(min_fold_change=1.5)[["fdr", "power"]]) == pytest.approx([2 / 4, 2 / 3])
    assert list(scores(alternative="less")[["fdr", "power"]]) == pytest.approx([3 / 4, 1])
