import numpy as np
import pandas as pd
import pytest

from countzoo.design.formula import build_design
from countzoo.design.new_samples import new_offsets, new_rows
from countzoo.errors import CountzooWarning, InputError

SHEET = pd.DataFrame(
    {
        "group": list("abc") * 6,
        "batch": np.repeat([1, 2], 9),
        "treated": [True, False] * 9,
        "the age": np.random.default_rng(0).uniform(20, 70, 18),
    },
    index=[f"s{number}" for number in range(18)],
)


@pytest.mark.parametrize(
    "formula",
    [
        "~ 1",
        "~ 0 + group + treated",
        "~ C(batch) * C(group, contr.sum)",
        "~ group * scale(`the age`)",
        "~ poly(`the age`, 2) + center(log(`the age`))",
        "~ bs(`the age`, df=4, include_intercept=True) + group",
        "~ cr(`the age`, df=3, constraints='center') * treated",
    ],
)
def test_some_of_the_fitted_samples_get_their_own_rows(formula):
    design = build_design(formula, SHEET)
    for some in ([7], [11, 2, 5]):
        np.testing.assert_allclose(new_rows(design, SHEET.iloc[some]), design.matrix[some], atol=1e-9)


def test_a_combination_that_no_sample_has_is_refused():
    with pytest.warns(CountzooWarning, match="redundant"):
        design = build_design("~ C(batch) * group", fitted := SHEET.query("batch == 1 or group != 'b'"))
    np.testing.assert_allclose(new_rows(design, fitted), design.matrix, atol=1e-9)
    with pytest.raises(InputError, match=r"'s10', 's13', 's16'.*no sample has"):
        new_rows(design, SHEET)


def test_faults_of_the_sheet_are_named():
    design = build_design("~ group + `the age`", SHEET)
    with pytest.raises(InputError, match="level of 'group': 'd'"):
        new_rows(design, SHEET.assign(group="d"))
    with pytest.raises(InputError, match="the age"):
        new_rows(design, SHEET[["group"]])
    with pytest.warns(CountzooWarning, match="outside the fit's range"):
        new_rows(design, SHEET.assign(**{"the age": 99}))


def test_offsets_are_own_or_typical_unless_given():
    sizes, fitted = np.array([[1.0, 4], [4, 64]]), np.array(["a", "b"])
    sheet = pd.DataFrame(index=["b", "new"])
    np.testing.assert_allclose(np.exp(new_offsets(np.log(sizes[0]), fitted, sheet)), [4, 2])
    np.testing.assert_allclose(np.exp(new_offsets(np.log(sizes), fitted, sheet)), [[4, 2], [64, 16]])
    given = sheet.assign(library_size=[32, 5])
    np.testing.assert_allclose(np.exp(new_offsets(np.log(sizes[0]), fitted, given)), [32, 5])
    np.testing.assert_allclose(np.exp(new_offsets(np.log(sizes), fitted, given))[:, 0], [8, 128])
    with pytest.warns(CountzooWarning, match="'depth' is not used"):
        new_offsets(np.log(sizes), fitted, sheet.assign(depth=1), "depth")
