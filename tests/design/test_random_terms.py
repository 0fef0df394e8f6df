import numpy as np
import pandas as pd
import pytest

from countzoo.design.random_terms import build_mixed_design
from countzoo.errors import CountzooWarning, InputError

SAMPLE = np.arange(48)
SHEET = pd.DataFrame(
    {
        "slide": [f"s{number}" for number in SAMPLE // 8],
        "core": [f"c{number}" for number in SAMPLE // 4 % 2],
        "run id": SAMPLE % 3,
        "region": np.where(SAMPLE % 2, "y", "x"),
        "group": np.where(SAMPLE < 24, "a", "b"),
        "area": 3e6 + 1e5 * np.sin(SAMPLE),
        "site": "here",
    },
    pd.Index([f"roi{number}" for number in SAMPLE], name="roi"),
)


def build(formula, sheet=SHEET):
    return build_mixed_design(formula, sheet, fixed_model="plain_model")


@pytest.mark.parametrize(
    ("formula", "fixed", "columns", "terms"),
    [
        ("~ region + (1 | slide)", ["Intercept", "region[T.y]"], ["Intercept|slide"], [0]),
        ("~(1|slide) + region", ["Intercept", "region[T.y]"], ["Intercept|slide"], [0]),
        ("~ (1 | slide)", ["Intercept"], ["Intercept|slide"], [0]),
        ("~ region + (1 | slide) - 1", ["region[x]", "region[y]"], ["Intercept|slide"], [0]),
        ("~ (region | slide)", ["Intercept"], ["Intercept|slide", "region[T.y]|slide"], [0, 0]),
        ("~ (1 + region || slide)", ["Intercept"], ["Intercept|slide", "region[T.y]|slide"], [0, 1]),
        ("~ (0 + region | slide)", ["Intercept"], ["region[x]|slide", "region[y]|slide"], [0, 0]),
        ("~ (0 + log(area) | slide)", ["Intercept"], ["log(area)|slide"], [0]),
        ("~ (1 | slide/core)", ["Intercept"], ["Intercept|slide:core", "Intercept|slide"], [0, 1]),
        ("~ (1 | slide:core)", ["Intercept"], ["Intercept|slide:core"], [0]),
        ("~ (1 | `run id`) + (1 | slide)", ["Intercept"], ["Intercept|slide", "Intercept|run id"], [0, 1]),
    ],
)
def test_terms_are_read_as_lme4_reads_them(formula, fixed, columns, terms):
    design, random = build(formula)
    assert (design.coefficients, random.column_names(), random.terms.tolist()) == (fixed, columns, terms)


def test_nested_levels_are_combinations():
    random = build("~ (1 | slide/core)")[1]
    named = np.array(random.levels["slide:core"])[random.codes["slide:core"]]
    assert named.tolist() == (SHEET["slide"] + ":" + SHEET["core"]).tolist()


@pytest.mark.parametrize("term", ["(1 + area | slide)", "(1 + area || slide)"])
def test_columns_are_rescaled_and_the_basis_leads_back(term):
    random = build(f"~ {term}")[1]
    assert np.abs(random.matrix).max() < 2
    np.testing.assert_allclose(np.column_stack([np.ones(48), SHEET["area"]]) @ random.basis, random.matrix)


def test_uncorrelated_columns_are_not_mixed():
    assert np.count_nonzero(build("~ (1 + region || slide)")[1].basis) == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ region", "no random term.*plain_model"),
        ("~ region + (1 | site)", "'site' has only one level.*plain_model"),
        ("~ region + (1 | roi)", "own level of 'roi'"),
        ("~ region + (1 | slid)", "Did you mean 'slide'"),
        ("~ slide + (1 | slide)", r"already fit every level's 'Intercept\|slide'"),
        ("~ group + (1 + group | slide)", "cannot be told apart"),
        ("~ (1 | slide) + (1 | slide:group)", "cannot be told apart"),
        ("~ (1 | slide) + (1 + region | slide)", "cannot be told apart"),
        ("~ region + 1 | slide", "own brackets"),
        ("~ region * (1 | slide)", "own brackets"),
        ("~ region - (1 | slide)", "own brackets"),
        ("~ (1 | slide):region", "own brackets"),
        ("~ region + (1 | slide | core)", "own brackets"),
        ("~ region + ( | slide)", "own brackets"),
        ("~ region + (1 | slide", "own brackets"),
        ("~ region + (1 | slide + core)", "cannot be a grouping factor"),
        ("~ region + (open('x') | slide)", "not allowed"),
    ],
)
def test_a_bad_term_is_explained(formula, message):
    with pytest.raises(InputError, match=message):
        build(formula)


def test_a_slope_without_replicates_cannot_be_told_from_the_dispersion():
    with pytest.raises(InputError, match="from the dispersion"):
        build("~ region + (1 + region | slide)", SHEET[SAMPLE % 8 < 2])


def test_missing_and_mistyped_levels_are_not_passed_over():
    with pytest.raises(InputError, match=r"'slide' has missing values.*'roi3'"):
        build("~ (1 | slide)", SHEET.assign(slide=SHEET["slide"].mask(SAMPLE == 3)))
    with pytest.warns(CountzooWarning, match="differ only in case"):
        build("~ (1 | slide)", SHEET.assign(slide=SHEET["slide"].mask(SAMPLE == 3, "S0")))
