"""Fits that earlier versions stored must open, whole, in this one. Never change or remove their files."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from countzoo.models import MODELS
from countzoo.results.migrations import migrated
from countzoo.results.storage import read_manifest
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


def test_every_model_has_a_stored_fit():
    present = {path.stem.split("-")[0] for path in STORED}
    assert present == set(MODELS.names), "Add one to tests/stored/make.py, and run that."


@each_fit
def test_no_option_is_left_to_a_later_default(path):
    manifest, fit = read_manifest(path), cz.load(path)
    record = migrated(manifest["contents"], manifest["format_version"])
    for part, settings in {"model": fit.model, "backend": fit.backend}.items():
        assert set(record[part]) == {"name", *settings.stored_options()}, "Set it in results/migrations.py."
    assert set(record["state"]) == {each.name for each in dataclasses.fields(fit.model.state_type)}


@each_fit
def test_it_opens_with_its_results(path, tmp_path):
    fit = cz.load(path)
    assert (fit.model.name, fit.backend.name) == tuple(path.stem.split("-"))
    assert (fit.results()["status"] == "ok").any()
    assert_has_the_stored_results(fit.results(), path)
    assert all(isinstance(table, pd.DataFrame) for table in fit.estimates().values())
    assert len(fit._data.features().problem.names)
    fit.save(tmp_path / "again")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "again").results(), fit.results())


@pytest.mark.slow
@each_fit
def test_its_state_still_gives_those_results_and_draws(path):
    fit = cz.load(path, declaration=one_rate if "custom" in path.stem else None)
    assert_has_the_stored_results(fit.model.summarise(fit._data.state, fit._data.posterior), path)
    features = fit._data.features()
    draws = fit.to_arviz(features.problem.names[features.converged][:1], num_draws=20).posterior
    assert all(values.notnull().any() for values in draws.data_vars.values())
