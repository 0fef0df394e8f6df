"""Fits that earlier versions stored must open, whole, in this one. Never change or remove their files."""

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from countzoo.models import MODELS
from countzoo.results.storage import FORMAT_VERSION
from tests.stored.make import FOLDER, one_rate

STORED = sorted(FOLDER.glob("format_*/*.countzoo"))
each_fit = pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


def assert_has_the_stored_results(results, path):
    expected = pd.read_csv(path.with_suffix(".csv"))
    assert list(results["feature"]) == list(expected["feature"])
    assert list(results["status"]) == list(expected["status"])
    for column in expected.select_dtypes("number"):
        np.testing.assert_allclose(
            results[column].astype(float), expected[column], rtol=1e-4, atol=1e-7, err_msg=column
        )


def test_every_model_has_a_fit_in_the_present_format():
    present = {path.stem.split("-")[0] for path in STORED if path.parent.name == f"format_{FORMAT_VERSION}"}
    assert present == set(MODELS.names), "Add one to tests/stored/make.py, and run that."


@each_fit
def test_it_opens_with_its_results(path, tmp_path):
    fit = cz.load(path)
    assert (fit.model.name, fit.backend.name) == tuple(path.stem.split("-"))
    assert (fit.results()["status"] == "ok").any()
    assert_has_the_stored_results(fit.results(), path)
    assert all(isinstance(table, pd.DataFrame) for table in fit.estimates().values())
    assert len(fit._feature_names())
    fit.save(tmp_path / "again")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "again").results(), fit.results())


@pytest.mark.slow
@each_fit
def test_its_state_still_gives_those_results_and_draws(path):
    fit = cz.load(path, declaration=one_rate if "custom" in path.stem else None)
    assert_has_the_stored_results(fit.model.summarise(fit._state, fit._posterior), path)
    features = fit._features()
    draws = fit.to_arviz(features.problem.names[features.converged][:1], num_draws=20).posterior
    assert all(values.notnull().any() for values in draws.data_vars.values())
