import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import false_discovery_control

from countzoo.results.error_rates import benjamini_hochberg, expected_false_share

probabilities = st.lists(st.floats(0, 1) | st.sampled_from([0, 0.01, 1, np.nan]), max_size=40).map(np.array)


@given(probabilities)
def test_benjamini_hochberg_matches_scipy_on_the_rows_with_a_value(p_values):
    known, expected = ~np.isnan(p_values), p_values.astype(float)
    expected[known] = false_discovery_control(p_values[known])
    np.testing.assert_allclose(benjamini_hochberg(p_values), expected, atol=1e-300)


@given(probabilities)
def test_expected_false_share_matches_its_definition(prob_null):
    expected = [np.nan if np.isnan(cut) else prob_null[prob_null <= cut].mean() for cut in prob_null]
    np.testing.assert_allclose(expected_false_share(prob_null), expected, atol=1e-300)
