import itertools
import warnings
from unittest import mock

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from countzoo.design.formula import build_design
from countzoo.errors import CountzooWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")

FORMULAS = [
    "~ 1",
    "~ group + sex",
    "~ 0 + x + group",
    "~ 0 + x",
    "~ 0 + group:sex",
    "~ group * sex",
    "~ group / sex",
    "~ sex + group:x",
    "~ group * sex * x",
    "~ x * z + I(x**2) + sex",
    "~ C(group, contr.sum) * poly(x, 2)",
    "~ C(group, levels=['c', 'a', 'b']) * np.log(x)",
    "~ sex * bs(x, df=4)",
    "~ 0 + bs(x, df=5, include_intercept=True) + sex",
    "~ sex + cr(x, df=3, constraints='center')",
]


def priors(design):
    """For each term, the covariance between samples that a standard normal on its block implies."""
    return {term: design.matrix[:, at] @ design.matrix[:, at].T for term, at in design.terms.items()}


def assert_same_priors(first, second, atol=1e-12):
    assert priors(first).keys() == priors(second).keys()
    for term, covariance in priors(first).items():
        assert_allclose(priors(second)[term], covariance, atol=atol)


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_basis_leads_back_to_the_users_model(samples, formula):
    design = build_design(formula, samples)
    user = formulaic.model_matrix(formula, samples)
    assert design.coefficients == list(user.columns)
    assert_allclose(design.matrix @ np.linalg.inv(design.basis), user, atol=1e-10)
    has_constant = formula != "~ 0 + x"
    assert (design.matrix[:, 0] == 1).all() == has_constant
    assert sorted(itertools.chain(*design.terms.values())) == list(range(has_constant, user.shape[1]))


@pytest.mark.parametrize("formula", [formula for formula in FORMULAS if "group" in formula])
def test_level_rows_are_averages_over_a_balanced_population(samples, formula):
    design = build_design(formula, samples)
    spec = formulaic.model_matrix(formula, samples).model_spec
    for level, row in design.levels["group"].items():
        population = pd.concat([samples.assign(group=level, sex=sex) for sex in "pq"], ignore_index=True)
        assert_allclose(row, np.mean(spec.get_model_matrix(population), axis=0) @ design.basis, atol=1e-10)


@pytest.mark.parametrize("start", ["", "0 +"])
def test_scales(samples, start):
    design = build_design(f"~ {start} sex * group + x", samples)
    for first, second in itertools.combinations(design.levels["group"].values(), 2):
        assert_allclose(np.linalg.norm(first - second), 1)
    assert_allclose(design.matrix[:, design.terms["sex"][0]], np.where(samples.sex == "p", -0.5, 0.5))
    assert_allclose(
        design.matrix[:, design.terms["x"][0]], (samples.x - samples.x.mean()) / samples.x.std(ddof=0) / 2
    )
    cell = dict(zip(samples.group + samples.sex, design.matrix[:, design.terms["sex:group"]], strict=True))
    assert_allclose(np.linalg.norm(cell["aq"] - cell["ap"] - cell["bq"] + cell["bp"]), 1)


@pytest.mark.parametrize(
    "shape", ["~ {} * sex * x", "~ 0 + {} * sex", "~ sex / {}", "~ {}:sex", "~ x + {}:x"]
)
@pytest.mark.parametrize("coding", ["contr.treatment('c')", "contr.sum", "contr.helmert", "contr.poly"])
def test_the_prior_does_not_depend_on_coding(samples, shape, coding):
    assert_same_priors(
        build_design(shape.format("group"), samples),
        build_design(shape.format(f"C(group, {coding})"), samples),
    )


def test_the_prior_does_not_depend_on_how_the_constant_is_written(samples):
    assert_same_priors(build_design("~ group * sex", samples), build_design("~ 0 + group * sex", samples))


@given(unit=st.sampled_from([1e-9, 1e-100, 1e3, 1e200]), shift=st.sampled_from([0, -40, 1e6]))
def test_the_prior_does_not_depend_on_units(samples, unit, shift):
    raw = samples.assign(x=(samples.x + shift) * unit)
    assert_same_priors(build_design("~ group * x", samples), build_design("~ group * x", raw), atol=1e-8)


def test_a_constant_spread_over_two_covariates(samples):
    design = build_design("~ 0 + x + rest", samples.assign(rest=10 - samples.x))
    assert_allclose(design.basis[:, 0], [0.1, 0.1])
    assert design.terms == {"x": [1], "rest": []}


def test_kinds_of_factor(samples):
    sheet = samples.assign(
        **{"cell type": pd.Categorical(samples.group, ["unused", "c", "b", "a"])},
        flag=samples.sex == "p",
        dose=samples.batch.map({1: 10.0, 2: 2.0, 3: 0.5}),
    )
    with pytest.warns(CountzooWarning, match=r"takes it as a factor with 3 levels.*Write C\(dose\)"):
        design = build_design("~ `cell type` + flag + dose", sheet, factors=["dose"])
    assert {factor: list(levels) for factor, levels in design.levels.items()} == {
        "cell type": ["c", "b", "a"],
        "flag": ["False", "True"],
        "dose": ["0.5", "2", "10"],
    }


def test_nearly_confounded_terms_get_a_warning(samples):
    with pytest.warns(CountzooWarning, match="'x', 'near' are almost confounded"):
        build_design("~ x + near", samples.assign(near=samples.x + 1e-5 * samples.z))


def test_a_saturated_design_is_allowed(samples):
    assert build_design("~ sample", samples.rename_axis("sample")).matrix.shape == (24, 24)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2, 3], r"write C\(odd\)"),
        (["a", "b", "NA"], "'NA' counts as a level"),
        (["wt", "WT", "ko"], "differ only in case"),
        (["1.5", "2", "?"], r"looks numeric but is text \('\?'\)"),
        (["1,5", "2,5", "3"], "looks numeric"),
    ],
)
def test_likely_mistakes_get_a_warning(samples, values, message):
    with pytest.warns(CountzooWarning, match=message):
        build_design("~ odd", samples.assign(odd=values * 8))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ grop", "Did you mean 'group'"),
        ("~ gap", "missing values for the samples 's0'"),
        ("~ same", "'same' has only one level"),
        ("~ sex + one", "'one' cannot be estimated, because it has the same value"),
        ("~ cr(x, df=3)", "constraints='center'"),
        ("~ Intercept", "Duplicate coefficient names"),
        ("~ group +", "Cannot parse"),
        ("~ (group", "Cannot parse"),
        ("~ cell type", "backticks"),
        ("~ 0", "no terms"),
        ("y ~ group", "write '~ group'"),
        ("~ group + (1 | sex)", "this model has none"),
        ("~ x + x^2", r"I\(x\*\*2\)"),
        ("~ group + C(group):x", "in two forms"),
        ("~ log(group)", "needs numbers"),
        ("~ log(x - x)", "not a finite number for the samples 's0'"),
        ("~ C(group, contr.treatment('d'))", "Cannot evaluate"),
        ("~ C(group, levels=['a', 'b'])", "Cannot evaluate"),
        ("~ id:C(x):group", "at least 1,728 columns"),
        ("~ bs(x, df=1000000)", "above 1,000"),
        ("~ I(x * 9**9999)", "above 1,000"),
    ],
)
def test_bad_designs(samples, formula, message):
    sheet = samples.assign(
        gap=samples.x.mask(samples.index == "s0"),
        same="a",
        one=1.5,
        id=samples.index,
        Intercept=samples.z,
    )
    with pytest.raises(InputError, match=message):
        build_design(formula, sheet)


@pytest.mark.parametrize(
    ("values", "are_labels"),
    [
        ([101, 205, 317, 422] * 6, True),
        ([20200115, 20200302, 20200611] * 8, True),
        (np.repeat(np.arange(1001, 1013), 2), True),
        ([17, 42, 88] * 8, True),
        ([0, 6, 24] * 8, False),
        ([10, 20, 50, 100] * 6, False),
        ([1, 10, 100] * 8, False),
        (np.arange(24) * 3 + 20, False),
        ([34, 34, 41, 52, 52, *range(55, 74)], False),
    ],
)
@pytest.mark.parametrize("name", ["kit", "batch"])
def test_labels_are_told_from_quantities_by_their_values(samples, name, values, are_labels):
    with warnings.catch_warnings(record=True, action="always") as caught:
        build_design(f"~ {name} + group", samples[["group"]].assign(**{name: values}))
    assert any("If they are labels" in str(each.message) for each in caught) == are_labels


@pytest.mark.parametrize(
    ("in_r", "ours"),
    [
        ("factor(batch) + as.factor(group)", "C(batch) + C(group)"),
        ('factor(group, levels = c("c", "a", "b"))', 'C(group, levels=["c", "a", "b"])'),
        (
            "relevel(factor(group), ref = 'b') + relevel(batch, 2)",
            "C(group, contr.treatment('b')) + C(batch, contr.treatment(2))",
        ),
        (
            "splines::ns(log(x), df = 3) + ns(z, 2)",
            "cr(log(x), df=3, constraints='center') + cr(z, df=2, constraints='center')",
        ),
        ("x + I(x^2) + poly(z, 2, raw = TRUE)", "x + I(x**2) + poly(z, 2, raw=True)"),
    ],
)
def test_rs_spellings(samples, in_r, ours):
    assert_allclose(build_design(f"~ {in_r}", samples).matrix, build_design(f"~ {ours}", samples).matrix)


def test_a_name_in_backticks_is_not_translated(samples):
    design = build_design("~ `factor(a)`", samples.assign(**{"factor(a)": samples.x}))
    assert design.coefficients == ["Intercept", "factor(a)"]


def test_a_factor_with_too_many_levels():
    with pytest.raises(InputError, match="'barcode' has 10,000 levels"):
        build_design("~ barcode", pd.DataFrame({"barcode": [f"c{index}" for index in range(10_000)]}))


@pytest.mark.parametrize(
    "formula",
    [
        "*".join(f"log(x{index})" for index in range(40)),
        "(x + z + group + sex + batch)**50",
        ":".join(["(x + z + group)"] * 30),
        "I(" + "-" * 9000 + "x)",
        "I(" + "x + " * 3000 + "x)",
        "(" * 3000 + "x",
    ],
    ids=["crossed", "power", "products", "signs", "sum", "brackets"],
)
def test_an_enormous_formula_is_refused_at_once(samples, formula):
    with pytest.raises(InputError, match=r"too many|Cannot parse|not allowed"):
        build_design(f"~ {formula}", samples)


@given(st.lists(st.sampled_from([*"xz01()+-*:/`'{}.,~ ", "group", "C(", "I(", "**2", "print("]), max_size=9))
@settings(max_examples=200)
@pytest.mark.filterwarnings("ignore")
def test_any_formula_is_a_design_or_is_refused(samples, tokens):
    with mock.patch("builtins.print") as called:
        try:
            design = build_design("~" + "".join(tokens), samples)
        except InputError:
            design = None
    assert not called.called
    assert design is None or np.linalg.matrix_rank(design.matrix) == len(design.coefficients)


@pytest.mark.parametrize(
    "expression",
    [
        "print(x)",
        "__import__('builtins').print(x)",
        "I((lambda: print(1))() + x)",
        "I(x.__class__)",
        "C(group, levels=f'{print(1)}')",
        "I(x.sum())",
        "np.save('file', x)",
        "{[value for value in x]}",
        "C(group, print(x))",
        "C(group, contr.treatment(print(x)))",
        "poly(x, degree=len(x))",
        "log(x, 2)",
        "I(x * 9**9**9)",
        "C(group, levels=['`', print(x), '`'])",
    ],
)
def test_only_listed_expressions_are_evaluated(samples, expression, capsys):
    with pytest.raises(InputError, match=r"not allowed|Cannot parse"):
        build_design(f"~ {expression}", samples)
    assert not capsys.readouterr().out
