"""Every recipe of the manual's page on designs can be asked, and none casts doubt."""

import itertools
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from countzoo.design.contrast_forms import named_factors
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.formula import build_design
from countzoo.design.random_terms import build_mixed_design

PAGE = (Path(__file__).parents[2] / "docs" / "designs.md").read_text()
RECIPES = re.findall(r'^\| ([^|]+\?) \| `"(~.+?)"` \| `(.+)` \|$', PAGE, re.MULTILINE)
LEVELS = {
    "condition": ["control", "treated"],
    "batch": ["first", "second"],
    "drug": ["none", "a", "b"],
    "genotype": ["wt", "ko"],
    "sex": ["female", "male"],
    "arm": ["placebo", "drug"],
    "day": [0, 3, 7],
}


def sheet_for(formula):
    if "patient" in formula:
        rows = itertools.product(range(7), ["before", "after"])
        sheet = pd.DataFrame(
            [(f"p{patient}", "yes" if patient < 3 else "no", visit) for patient, visit in rows],
            columns=["patient", "response", "visit"],
        )
    else:
        used = {name: levels for name, levels in LEVELS.items() if name in formula}
        sheet = pd.DataFrame(list(itertools.product(*used.values())) * 8, columns=list(used))
        sheet["age"] = np.random.default_rng(0).uniform(20, 80, len(sheet))
    return sheet.rename(index=str)


def test_every_question_of_the_page_is_found():
    assert len(RECIPES) == PAGE.count("? |") > 10


@pytest.mark.filterwarnings("error", "ignore:.*For information only")
@pytest.mark.parametrize(("question", "formula", "contrast"), RECIPES, ids=[each[0] for each in RECIPES])
def test_a_recipe_gives_a_contrast_that_says_its_direction(question, formula, contrast):
    formula, spec = formula.replace("\\|", "|"), tomllib.loads(f"contrast = {contrast}")["contrast"]
    sheet, factors = sheet_for(formula), named_factors(spec)
    if "|" in formula:
        design = build_mixed_design(formula, sheet, factors, fixed_model="nb_glm")[0]
    else:
        design = build_design(formula, sheet, factors)
    found = resolve_contrasts(spec, design)
    assert found
    assert all(each.direction and np.abs(each.weights).max() > 0 for each in found)
