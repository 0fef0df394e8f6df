import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from countzoo.numerics.spline import spline_maximum, spline_values

KNOTS, DENSE = np.arange(11.0), np.linspace(0, 10, 10_001)


@given(st.lists(st.floats(-5, 5), min_size=4, max_size=4))
def test_a_cubic_is_reproduced(coefficients):
    spline = spline_values(np.polyval(coefficients, KNOTS)[None], DENSE)
    np.testing.assert_allclose(spline[0], np.polyval(coefficients, DENSE), atol=1e-9)


def test_is_the_spline_whose_ends_follow_the_four_nearest_values():
    values = np.random.default_rng(0).normal(size=11)
    near = np.array([0, 0.25, 0.5, 0.75])
    start, end = (np.polyfit(at, spline_values(values[None], at)[0], 3) for at in (near, 10 - near))
    np.testing.assert_allclose(6 * np.array([start[0], end[0]]), np.diff(values, 3)[[0, -1]], rtol=1e-7)
    slopes = (1, np.polyval(np.polyder(start), 0)), (1, np.polyval(np.polyder(end), 10))
    expected = CubicSpline(KNOTS, values, bc_type=slopes)(DENSE)
    np.testing.assert_allclose(spline_values(values[None], DENSE)[0], expected, atol=1e-7)


def test_maximum_matches_a_dense_search_inside_and_at_the_ends():
    distance = KNOTS - np.linspace(-2, 12, 200)[:, None]
    values = np.vstack([distance / 2 - np.exp(distance / 2), -(distance**2)])
    expected = DENSE[spline_values(values, DENSE).argmax(axis=1)]
    np.testing.assert_allclose(spline_maximum(values), expected, atol=1e-3)


def test_a_level_row_has_a_maximum_on_the_grid():
    assert 0 <= spline_maximum(np.zeros((1, 11)))[0] <= 10
