import numpy as np
import pytest
from scipy import stats

from countzoo.protocol import Posterior
from countzoo.results.effects import wald_test
from countzoo.results.table import EFFECT_COLUMNS, results_table, sampled_effect


def test_effects_are_in_log2_with_a_95_percent_interval():
    exact = stats.norm(np.log(8), np.log(2))
    expected = {"log2_fc": 3, "se": 1, "lower": 3 - 1.959964, "upper": 3 + 1.959964}
    tested = wald_test(np.full((1, 1), exact.mean()), np.full((1, 1, 1), exact.std()))
    assert {name: tested[name][0] for name in expected} == pytest.approx(expected)
    draws = exact.ppf(np.arange(0.5, 100_000) / 100_000)[None]
    assert sampled_effect(draws) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("converged", "status"), [(True, "ok"), (False, "not_converged")])
def test_a_single_unit_speaks_for_all_fitted_features(converged, status):
    table = results_table(
        np.array(list("abc")),
        np.array([True, False, True]),
        Posterior(np.array([converged]), {"steps": np.array([7])}),
        {"log2_fc": np.array([1.0, 2])},
        contrast="x",
    )
    assert table["status"].tolist() == [status, "filtered", status]
    np.testing.assert_array_equal(table["steps"], [7, np.nan, 7])


@pytest.mark.parametrize(("evidence", "fdr"), [("p_value", [0.02, 0.5]), ("prob_null", [0.01, 0.255])])
def test_rows_without_an_estimate_stay_and_do_not_count_towards_the_fdr(evidence, fdr):
    table = results_table(
        np.array(list("abcd")),
        np.array([True, False, True, True]),
        Posterior(np.array([True, False, True]), {"steps": np.array([1, 2, 3])}),
        {"log2_fc": np.array([1.0, 2, 3]), evidence: np.array([0.01, 1e-9, 0.5])},
        contrast="x",
    ).set_index("feature")
    assert table["status"].tolist() == ["ok", "filtered", "not_converged", "ok"]
    assert table.loc[["b", "c"], list(EFFECT_COLUMNS)].isna().all(axis=None)
    np.testing.assert_allclose(table.loc[["a", "d"], ["log2_fc", "fdr"]].T, [[1, 3], fdr])
    np.testing.assert_array_equal(table["steps"], [1, np.nan, 2, 3])
