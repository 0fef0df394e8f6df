import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pydantic import TypeAdapter, ValidationError

from countzoo.design.contrast_forms import ContrastSpec, named_factors
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.formula import build_design
from countzoo.errors import CountzooWarning, InputError


def estimates(spec, formula, samples, response):
    """Each contrast's value in a least-squares fit."""
    design = build_design(formula, samples, named_factors(spec))
    fitted = np.linalg.lstsq(design.matrix, response)[0]
    return {each.name: (each.weights @ fitted).item() for each in resolve_contrasts(spec, design)}


@pytest.fixture
def response(samples):
    return samples.group.map({"a": 1, "b": 3, "c": 8}) + 4 * (samples.sex == "q") + 0.25 * samples.x


@pytest.mark.parametrize("start", ["group", "0 + group", "C(group, contr.sum)"])
@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (("group", "b", "c"), {"b vs c": -5}),
        ({"factor": "group", "control": "b"}, {"a vs b": -2, "c vs b": 5}),
        ({"all_pairs": "group"}, {"b vs a": 2, "c vs a": 7, "c vs b": 5}),
        ("x", {"x": 0.25}),
        (np.array([0, 0, 0, -2, 1]), {"sex[T.q] - 2*x": 3.5}),
        ({"weights": {"x": 10}, "name": "per ten"}, {"per ten": 2.5}),
        ([["sex", "p", "q"], "x"], {"p vs q": -4, "x": 0.25}),
        (None, {"q vs p": 4}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_form_gives_the_known_effect(samples, response, start, spec, expected):
    assert estimates(spec, f"~ {start} + x + sex", samples, response) == pytest.approx(expected)


def test_a_slope_is_in_the_users_units(samples):
    raw = samples.assign(x=1e9 + 1e3 * samples.x)
    assert estimates(None, "~ sex + x", raw, samples.x) == pytest.approx({"x": 1e-3}, rel=1e-9)


def test_levels_as_numbers_and_booleans(samples):
    sheet = samples.assign(flag=np.where(samples.sex == "q", "TRUE", "FALSE"))
    found = estimates([["batch", 3.0, 1], ["flag", True, False]], "~ batch + flag", sheet, sheet.batch**2)
    assert found == pytest.approx({"3 vs 1": 8, "TRUE vs FALSE": 0})


def test_shared_level_names_get_their_factor(samples):
    sheet = samples.assign(first=samples.sex == "q", second=samples.group == "a")
    found = estimates([{"all_pairs": "first"}, {"all_pairs": "second"}], "~ first + second", sheet, sheet.x)
    assert list(found) == ["first: True vs False", "second: True vs False"]


def test_under_an_interaction_cells_count_equally(samples):
    means = samples.groupby(["group", "sex"]).z.mean()
    with pytest.warns(CountzooWarning, match="'group' interacts with 'sex', so its contrast is an average"):
        found = estimates(("group", "c", "a"), "~ group * sex", samples, samples.z)
    assert found == pytest.approx({"c vs a": (means["c"] - means["a"]).mean()})
    with pytest.warns(CountzooWarning, match="only where those are at their reference"):
        found = estimates("sex[T.q]", "~ group * sex", samples, samples.z)
    assert found == pytest.approx({"sex[T.q]": means["a", "q"] - means["a", "p"]})


@pytest.mark.parametrize(
    ("formula", "spec", "null"),
    [
        ("~ 0 + group + x", {"across": "group"}, "~ x"),
        ("~ group * sex", {"across": "sex:C(group)"}, "~ group + sex"),
        ("~ group * sex", None, "~ group + sex"),
        ("~ (group + sex)**2", None, "~ group + sex"),
        ("~ group * x", None, "~ group + x"),
        ("~ group * sex + poly(x, 2)", None, "~ group * sex"),
    ],
)
def test_a_joint_test_is_the_comparison_with_the_smaller_model(samples, formula, spec, null):
    design = build_design(formula, samples)
    (joint,) = resolve_contrasts(spec, design)
    fitted, residual, *_ = np.linalg.lstsq(design.matrix, samples.z)
    effect = joint.weights @ fitted
    covariance = joint.weights @ np.linalg.inv(design.matrix.T @ design.matrix) @ joint.weights.T
    null_residual = np.linalg.lstsq(build_design(null, samples).matrix, samples.z)[1]
    assert_allclose(effect @ np.linalg.solve(covariance, effect), null_residual - residual)


@pytest.mark.parametrize(
    ("formula", "spec", "message"),
    [
        ("~ group", ("grup", "a", "b"), "Did you mean 'group'"),
        ("~ group", ("group", "a", "d"), "Unknown level of 'group': 'd'.*'a', 'b', 'c'"),
        ("~ group", ("group", "a", "a"), "with itself"),
        ("~ x", ("x", 1, 2), "not a factor with levels"),
        ("~ group", "group", r"\['group', 'b', 'a'\]"),
        ("~ group", "b", r"Unknown coefficient.*'group\[T.b\]'"),
        ("~ group", [0, 1], "2 weights, but the design has 3"),
        ("~ group", [0, 0, 0], "Every weight"),
        ("~ group", {"across": "sex"}, "Unknown term"),
        ("~ x", ["x", "x"], "more than once"),
        ("~ 1", None, "no term to test"),
        ("~ group:center(x)", ("group", "a", "b"), "cannot differ on average"),
        ("~ 0 + bs(x, df=4, include_intercept=True)", None, "stands in for the intercept"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*interacts with")
def test_contrasts_that_do_not_fit_the_design(samples, formula, spec, message):
    with pytest.raises(InputError, match=message):
        resolve_contrasts(spec, build_design(formula, samples))


@pytest.mark.parametrize(
    "spec",
    [
        [],
        3,
        [0, np.nan],
        {"factor": "f"},
        {"all_pairs": "f", "control": "a"},
        {"weights": {"x": "1"}},
        ["x", 1],
    ],
)
def test_malformed_specs_fail_validation(spec):
    with pytest.raises(ValidationError, match="Write one of"):
        TypeAdapter(ContrastSpec).validate_python(spec)


def test_a_spec_survives_json():
    adapter = TypeAdapter(ContrastSpec)
    spec = adapter.validate_python(
        [("dose", 1, 0.5), ("flag", True, False), {"across": "a"}, {"across": "a:b"}]
    )
    assert repr(adapter.validate_python(json.loads(adapter.dump_json(spec)))) == repr(spec)
    assert named_factors(spec) == {"dose", "flag", "a"}


def test_importing_contrasts_stays_cheap():
    code = (
        "import sys, countzoo.design.contrasts; print({'pandas', 'formulaic', 'anndata'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
