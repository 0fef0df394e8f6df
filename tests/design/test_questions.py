"""Contrasts by names, designs that are not of full rank, and the warnings about doubtful questions."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from countzoo.design.contrast_forms import named_factors
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.formula import build_design
from countzoo.design.random_terms import build_mixed_design
from countzoo.errors import CountzooWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*For information only")
POST_VS_PRE = {"factor": "visit", "tested": "post", "reference": "pre"}


def ask(spec, formula, sheet):
    design = build_design(formula, sheet, named_factors(spec))
    return design, resolve_contrasts(spec, design)


def value(spec, formula, sheet, response):
    design, (contrast,) = ask(spec, formula, sheet)
    return (contrast.weights @ np.linalg.lstsq(design.matrix, response)[0]).item(), contrast.direction


def explained(spec, formula, sheet, response):
    """The sum of squares of the contrast's F test, and its degrees of freedom."""
    design, (contrast,) = ask(spec, formula, sheet)
    effect = contrast.weights @ np.linalg.lstsq(design.matrix, response)[0]
    covariance = contrast.weights @ np.linalg.inv(design.matrix.T @ design.matrix) @ contrast.weights.T
    return effect @ np.linalg.solve(covariance, effect), len(effect)


def within_cells(sheet, columns, response):
    return ((response - response.groupby([sheet[each] for each in columns]).transform("mean")) ** 2).sum()


def said(call):
    """The warnings that cast doubt."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return " ".join(str(each.message) for each in caught if "For information" not in str(each.message))


@pytest.fixture
def patients():
    """Four patients in one group and three in the other, each seen twice."""
    numbers = [("X", 1), ("X", 2), ("X", 3), ("X", 4), ("Y", 1), ("Y", 2), ("Y", 3)]
    rows = [
        (group, f"{group}{number}", number, visit) for group, number in numbers for visit in ("pre", "post")
    ]
    sheet = pd.DataFrame(rows, columns=["group", "patient", "number", "visit"])
    return sheet.assign(y=np.random.default_rng(0).normal(size=len(sheet)))


def course(first_arm):
    rows = [(first_arm, 0)] * 3 + list(itertools.product(["sham", "injury"], [1, 3, 7])) * 2
    sheet = pd.DataFrame(rows, columns=["arm", "day"])
    return sheet.assign(y=np.random.default_rng(0).normal(size=len(sheet)))


@pytest.mark.parametrize("formula", ["~ group * sex", "~ 0 + C(group, contr.sum):sex", "~ sex / group"])
def test_contrasts_by_names_are_those_of_the_cells_means(samples, formula):
    m = samples.groupby(["group", "sex"]).z.mean()
    asked = {"factor": "Group", "tested": ["b", "c"], "reference": "a"}
    for extra, expected, words in [
        ({}, ((m["b"] + m["c"]) / 2 - m["a"]).mean(), "mean(b, c) vs a"),
        ({"tested": "b", "within": {"sex": "q"}}, m["b", "q"] - m["a", "q"], "b vs a within sex = q"),
        ({"tested": "b", "between": ["sex", "q", "p"]}, (m["b"] - m["a"]).diff()["q"], "(b vs a) in q vs p"),
    ]:
        assert value(asked | extra, formula, samples, samples.z) == (pytest.approx(expected), words)


def test_slopes_and_values_of_a_covariate(samples):
    lines = {sex: np.polyfit(rows.x, rows.z, 1) for sex, rows in samples.groupby("sex")}
    apart = lines["q"] - lines["p"]
    for spec, expected in [
        ({"slope": "x", "within": {"sex": "q"}}, lines["q"][0]),
        ({"slope": "x", "between": ["sex", "q", "p"]}, apart[0]),
        ({"factor": "sex", "tested": "q", "reference": "p", "within": {"x": 7}}, np.polyval(apart, 7)),
    ]:
        assert value(spec, "~ sex * x", samples, samples.z)[0] == pytest.approx(expected)


def test_several_terms_jointly_are_the_comparison_with_the_reduced_model(samples):
    gain = within_cells(samples, ["sex"], samples.z) - within_cells(samples, ["sex", "group"], samples.z)
    spec = {"across": ["group", "SEX : factor(group)"]}
    assert explained(spec, "~ group * sex", samples, samples.z) == (pytest.approx(gain), 4)


def test_a_joint_test_within_a_level(samples):
    own = samples[samples.sex == "q"]
    gain = own.z.var(ddof=0) * len(own) - within_cells(own, ["group"], own.z)
    spec = {"across": "group", "within": {"sex": "q"}}
    assert explained(spec, "~ group * sex", samples, samples.z) == (pytest.approx(gain), 2)


def test_a_term_is_found_however_it_is_spaced(samples):
    assert ask({"across": "Poly(x,2)"}, "~ poly(x, 2) + sex", samples)[1][0].weights.shape[0] == 2


@pytest.mark.parametrize(
    "factor",
    ['C(sex, levels=["q", "p"])', 'C(sex, contr.treatment("q"))', "C(sex, contr.SAS)", 'relevel(sex, "q")'],
)
@pytest.mark.parametrize("spec", [None, {"all_pairs": "sex"}, {"across": "sex"}, [0, 1]], ids=str)
def test_the_reference_level_is_the_users(samples, factor, spec):
    assert value(spec, f"~ {factor}", samples, 2.0 * (samples.sex == "p")) == (pytest.approx(2), "p vs q")


@pytest.mark.parametrize(
    ("formula", "spec", "words"),
    [
        ("~ group", "group[T.c]", "c vs a"),
        ("~ 0 + group", [-1, 0.5, 0.5], "mean(b, c) vs a"),
        ("~ group + x", None, "per unit of x"),
        ("~ group + x", {"weights": {"x": 10}}, "per 10 units of x"),
        ("~ sex * x", None, "per unit of x, q vs p"),
        ("~ group * sex", "group[T.b]:sex[T.q]", "a:p + b:q vs a:q + b:p"),
        ("~ group", {"across": "group"}, "any difference"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*only where those are at their reference")
def test_every_contrast_says_what_is_over_what(samples, formula, spec, words):
    assert ask(spec, formula, samples)[1][0].direction == words


@pytest.mark.parametrize(
    "formula",
    ["~ group + group:C(number) + group:visit", "~ patient + visit + group:visit", "~ patient + group:visit"],
)
def test_patients_nested_in_unequal_groups(patients, formula):
    changes = (
        patients.pivot_table("y", ["group", "patient"], "visit").eval("post - pre").groupby("group").mean()
    )
    with pytest.warns(CountzooWarning, match="had to be dropped"):
        found, _ = value(POST_VS_PRE | {"between": ["group", "Y", "X"]}, formula, patients, patients.y)
    assert found == pytest.approx(changes["Y"] - changes["X"])
    assert value(POST_VS_PRE | {"within": {"group": "X"}}, formula, patients, patients.y)[0] == pytest.approx(
        changes["X"]
    )
    with pytest.raises(InputError, match=r"'Y vs X' cannot be estimated.*\(1 \| donor\)"):
        ask(["group", "Y", "X"], formula, patients)


def test_what_is_left_of_an_interaction_is_a_fold_change(patients):
    formula = "~ patient + C(visit, levels=['pre', 'post']) + group:C(visit, levels=['pre', 'post'])"
    expected, _ = value(POST_VS_PRE | {"between": ["group", "Y", "X"]}, formula, patients, patients.y)
    found = value({"across": "group:visit"}, formula, patients, patients.y)
    assert found == (pytest.approx(expected), "X:pre + Y:post vs X:post + Y:pre")


def test_the_kept_coefficients_are_those_of_the_kept_columns(patients):
    design = build_design("~ patient + visit + group:visit", patients)
    dummies = pd.get_dummies(patients[["patient", "visit"]], drop_first=True)
    columns = np.column_stack([np.ones(14), dummies, (patients.group == "Y") & (patients.visit == "post")])
    assert design.coefficients[-1] == "group[T.Y]:visit[post]"
    np.testing.assert_allclose(columns.astype(float) @ design.basis, design.matrix, atol=1e-10)


@pytest.mark.parametrize("formula", ["~ arm * C(day)", "~ C(day) + arm:C(day)"])
@pytest.mark.parametrize("first_arm", ["none", "sham"])
def test_a_time_course_with_a_shared_baseline(formula, first_arm):
    sheet = course(first_arm)
    gain = within_cells(sheet, ["day"], sheet.y) - within_cells(sheet, ["day", "arm"], sheet.y)
    with pytest.warns(
        CountzooWarning, match="no sample has .*'(arm = injury and day = 0|day = 0 and arm = injury)'"
    ):
        assert explained({"across": "arm:day"}, formula, sheet, sheet.y) == (pytest.approx(gain), 3)
    means = sheet[sheet.day > 0].groupby("arm").y.mean()
    assert value(["arm", "injury", "sham"], formula, sheet, sheet.y)[0] == pytest.approx(
        means["injury"] - means["sham"]
    )


def test_an_empty_cell_costs_only_what_needs_it(samples):
    sheet = samples[(samples.group != "c") | (samples.sex == "p")]
    spec = {"factor": "group", "tested": "c", "reference": "a"}
    assert len(ask({"across": "group:sex"}, "~ group * sex", sheet)[1][0].weights) == 1
    ask(spec | {"within": {"sex": "p"}}, "~ group * sex", sheet)
    with pytest.raises(InputError, match="no sample has 'group = c and sex = q'"):
        ask(spec | {"within": {"sex": "q"}}, "~ group * sex", sheet)


def test_a_confounded_term_spoils_only_its_own_contrasts(samples):
    sheet, formula = samples.assign(twin=samples.group == "b"), "~ sex + group + twin"
    assert value(["sex", "q", "p"], formula, sheet, sheet.z) == pytest.approx(
        value(["sex", "q", "p"], "~ sex + group", sheet, sheet.z)
    )
    for spec in (["group", "b", "a"], "group[T.b]", {"across": "twin"}):
        with pytest.raises(InputError, match="'twin' is confounded with 'group'"):
            ask(spec, formula, sheet)


@pytest.mark.parametrize(
    ("formula", "spec", "is_level"),
    [
        ("~ 0 + group", [-1, 1, 1], True),
        ("~ group", [-1, 1, 0], True),
        ("~ 0 + group", "group[b]", True),
        ("~ 0 + group", [-1, 0.5, 0.5], False),
        ("~ group", [0, 1, 1], False),
    ],
)
def test_weights_must_cancel_the_baseline(samples, formula, spec, is_level):
    assert ("do not cancel each gene's baseline" in said(lambda: ask(spec, formula, samples))) == is_level


def test_positions_that_r_would_read_otherwise(samples):
    sheet = samples.assign(strain=samples.sex.map({"p": "WT", "q": "mutant"}))
    assert "without regard to capitals" in said(lambda: ask([0, 1], "~ strain", sheet))
    assert "after all main effects" in said(lambda: ask([0, 0, 0, 0, 1], "~ sex * x + z", sheet))
    assert not said(lambda: ask([0, 0, 0, 1, 0], "~ z + sex * x", sheet))
    assert not said(lambda: ask([0, 1], "~ C(strain, levels=['WT', 'mutant'])", sheet))


def test_a_later_contrast_that_a_new_fit_would_answer_otherwise(samples):
    sheet = samples.assign(time=samples.batch.map({1: 0, 2: 6, 3: 24}))
    with pytest.warns(CountzooWarning, match="takes it as a factor"):
        recoded = build_design("~ group + time", sheet, {"time"})
    assert "would give 'time' one slope" in said(lambda: resolve_contrasts(["group", "b", "a"], recoded))
    slope = build_design("~ group + time", sheet)
    assert "would take 'time' as a factor" in said(lambda: resolve_contrasts({"across": "time"}, slope))
    assert not said(lambda: resolve_contrasts({"across": "time"}, build_design("~ C(time)", sheet, {"time"})))


@pytest.mark.parametrize(
    ("formula", "columns", "cure"),
    [
        ("~ visit + group", ["patient"], "~ visit + group + (1 | patient)"),
        ("~ group + group:C(number) + group:visit", ["patient"], "~ group + group:visit + (1 | patient)"),
        ("~ group + group:C(number) + group:visit", [], "~ group + group:visit + (1 | group:number)"),
    ],
)
def test_groups_of_patients_compared_as_if_samples_were_independent(patients, formula, columns, cure):
    sheet = patients[patients.number < 4][["group", "number", "visit", *columns]]
    assert f'design = "{cure}"' in said(lambda: ask(["group", "Y", "X"], formula, sheet))
    assert not said(lambda: ask(["visit", "post", "pre"], formula, sheet))
    mixed, _ = build_mixed_design(cure, sheet, fixed_model="")
    assert not said(lambda: resolve_contrasts(["group", "Y", "X"], mixed))


def test_cells_of_one_sample():
    rows = list(itertools.product(["d1", "d2", "d3", "d4"], ["ctl", "stim"])) * 30
    cells = pd.DataFrame(rows, columns=["donor", "condition"]).eval(
        "sample = donor + condition", engine="python"
    )

    def of_mixed(formula):
        return said(lambda: resolve_contrasts(None, build_mixed_design(formula, cells, fixed_model="")[0]))

    message = said(lambda: ask(None, "~ donor + condition", cells))
    assert re.search(r'\(1 \| sample\)", or .* pseudobulk = \["sample"\]', message)
    assert "~ condition + (1 | donor) + (1 | sample)" in of_mixed("~ condition + (1 | donor)")
    assert not of_mixed("~ condition + (1 + condition | donor)")
    assert not of_mixed("~ condition + (1 | donor) + (1 | sample)")


def test_a_column_that_names_the_designs_own_groups_is_no_unit(samples):
    sheet = samples.assign(both=samples.group + samples.sex)
    assert not said(lambda: ask(["sex", "q", "p"], "~ group + sex", sheet))


@pytest.mark.parametrize(
    ("formula", "spec", "message"),
    [
        ("~ group + visit", POST_VS_PRE | {"between": ["group", "Y", "X"]}, r"group \* visit"),
        ("~ group * visit", POST_VS_PRE | {"within": {"visit": "pre"}}, "names a column twice"),
        ("~ group * visit", POST_VS_PRE | {"within": {"group": "Z"}}, "Unknown level of 'group'"),
        ("~ group * visit", {"slope": "visit"}, "Unknown untransformed covariate"),
        ("~ group * visit", POST_VS_PRE | {"inside": {}}, "Cannot understand"),
        ("~ visit * y", POST_VS_PRE | {"within": {"y": "high"}}, "takes a number"),
    ],
)
def test_questions_that_cannot_be_answered(patients, formula, spec, message):
    with pytest.raises(InputError, match=message):
        ask(spec, formula, patients)
