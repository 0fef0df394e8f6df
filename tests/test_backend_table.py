"""Every pair of a model and a backend: it gives the default backend's answers, or it is refused."""

import functools
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from countzoo.cli.config import read_config
from countzoo.engine.chunks import take
from countzoo.inference import BACKENDS
from countzoo.models import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
GENERIC = ("svi", "nuts", "pyro")
TABLE = {
    "robust_glm": ("laplace", *GENERIC),
    "nb_glm": ("laplace", *GENERIC),
    "background": ("laplace", "gibbs", *GENERIC),
    "threshold": ("laplace", *GENERIC),
    "threshold_norm": ("laplace", *GENERIC),
    "threshold_de": ("laplace", *GENERIC),
    "threshold_mixed": ("laplace", "mcem", *GENERIC),
    "nb_mixed": ("laplace", "mcem", *GENERIC),
    "glm_eiv": ("em", "laplace", "gibbs", "mcem", *GENERIC),
    "poisson_mash": ("em", *GENERIC),
    "amap": ("em", *GENERIC),
    "dp_fold_change": ("gibbs", *GENERIC),
}
"""Each model's backends, the default first."""
MIXTURES = ("poisson_mash", "amap", "dp_fold_change")
"""The models whose default is a posterior, with a point mass on no change."""
QUICK = {("nb_glm", "pyro"), ("glm_eiv", "laplace")}
"""Cells that no other quick test reaches, and that are cheap enough for every run."""


class Slack(NamedTuple):
    effect: float
    """The largest difference in an estimate, in the default's standard errors."""
    sd: float
    """The largest factor between two standard errors."""


SAME_MAXIMUM = Slack(0.2, 1.15)
SAME_POSTERIOR = Slack(0.3, 1.25)
# A mean is not a mode, and a posterior sd carries the uncertainty of dispersions and variances.
MODE_AND_MEAN = Slack(0.5, 1.5)
# A normal guide holds one arrangement of the Dirichlet process's clusters, and its Pareto k warns of that.
ONE_ARRANGEMENT = Slack(1.0, 1.5)


def slack(name, backend):
    if backend in ("laplace", "mcem"):
        return SAME_MAXIMUM
    if name == "dp_fold_change" and backend != "nuts":
        return ONE_ARRANGEMENT
    return SAME_POSTERIOR if name in (*MIXTURES, "robust_glm") else MODE_AND_MEAN


@functools.cache
def case(name):
    """The example config's model, with a part of its data."""
    config = read_config(CONFIGS / f"{name}.toml")
    model, data = config.model, cz.read(config.data.counts, config.data.samples, config.data.features)
    changes = {}
    if name == "poisson_mash":
        changes = {"learnt_patterns": 2, "grid": [0.25, 1.0], "only_features": list(data.var_names[:16])}
    elif name == "glm_eiv":
        changes = {"pairs": pd.read_csv(model.pairs)[:4]}
    elif name.startswith("threshold_"):
        negative = (data.var["negative"].astype(str) == "True").to_numpy()
        kept = negative | (np.cumsum(~negative) <= 32)
        if name != "threshold_norm":
            # Some clear changes, and no target at the background, where only the prior holds an estimate.
            by_region = np.log1p(data.to_df()).groupby(data.obs["region"].to_numpy()).mean()
            kept |= (by_region.diff().iloc[-1].abs().rank(ascending=False) <= 8).to_numpy()
            changes = {"max_background_p": 1e-8}
        data = data[:, kept].copy()
    elif name == "robust_glm":
        # Enough genes to learn the hidden factor from, and among them the clearest changes.
        p_values = cz.fit(model, data).results()["p_value"]
        data = data[:, ((p_values.index < 56) | (p_values.rank() <= 8)).to_numpy()].copy()
    elif "negative" not in data.var:
        data = data[:, : 32 if name == "nb_mixed" else 64].copy()
    return type(model)(**model.stored_options() | changes), data


@functools.cache
def fitted(name, backend):
    if backend == "pyro":
        pytest.importorskip("pyro", reason="needs the pyro extra: make pyro")
    return cz.fit(*case(name), backend)


def estimates(fit):
    """What the model is fitted for, and its standard errors."""
    match fit.model.name:
        case "background":
            columns = fit.estimates()["rois"][["size_factor", "size_factor_se"]]
        case "threshold":
            columns = fit.results()[["signal", "signal_se"]]
        case "threshold_norm":
            return [fit.to_anndata().layers[layer].ravel() for layer in ("log2_expression", "se")]
        case _:
            columns = fit.results()[["log2_fc", "se"]]
    return columns.to_numpy().T


def cells():
    for name, (_, *others) in TABLE.items():
        for backend in others:
            yield pytest.param(name, backend, marks=() if (name, backend) in QUICK else pytest.mark.slow)


@pytest.mark.parametrize(("name", "backend"), list(cells()))
def test_a_backend_gives_the_answers_of_the_default(name, backend):
    other, default = fitted(name, backend), fitted(name, None)
    assert (default.backend.name, other.backend.name) == (TABLE[name][0], backend)
    ours, theirs = other.results(), default.results()
    pd.testing.assert_frame_equal(ours[["feature", "status"]], theirs[["feature", "status"]])

    (estimate, sd), (expected, se) = estimates(other), estimates(default)
    compared, allowed = se > 0, slack(name, backend)
    np.testing.assert_allclose(estimate[se == 0], expected[se == 0], atol=1e-6)
    if name == "threshold_norm":
        # Near the background the posterior has a long lower tail, and its mean lies well below its mode.
        compared &= se < 0.5
    if name == "nb_glm":
        # Only the posterior is shrunk: a weak effect lies between zero and its maximum-likelihood estimate.
        between = np.clip(estimate, np.minimum(expected, 0), np.maximum(expected, 0))
        assert (np.abs(estimate - between) / se)[compared].max() < SAME_POSTERIOR.effect
        compared &= np.abs(expected) > 5 * se
    assert compared.sum() >= 3
    assert (np.abs(estimate - expected) / se)[compared].max() < allowed.effect
    if name in MIXTURES:
        # The sd of an effect that is almost surely zero rests on a handful of draws.
        compared &= theirs["prob_null"].to_numpy() < 0.9
    assert np.exp(np.abs(np.log(sd / se)))[compared].max() < allowed.sd

    if "fdr" in theirs:
        assert (theirs["fdr"] < 0.005).any()
        assert (ours["fdr"][theirs["fdr"] < 0.005] < 0.1).all()
        assert (theirs["fdr"][ours["fdr"] < 0.005] < 0.1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nb_glm", "background", "glm_eiv"])
def test_pyros_nuts_samples_the_posterior_that_nuts_does(name):
    """On one unit, since it takes seconds for each."""
    pytest.importorskip("pyro", reason="needs the pyro extra: make pyro")
    model, data = case(name)
    whole, first = model.problem(model.prepare(data, bayesian=True)), np.array([0])
    names, units, start = take((whole.names, whole.units, whole.start), first)
    problem = replace(whole, names=names, units=units, start=start)
    ours = BACKENDS["pyro"](method="nuts", num_chains=2, num_samples=250).fit(problem)
    theirs = BACKENDS["nuts"]().fit(problem)
    assert ours.converged.all() and theirs.converged.all()
    error = np.sqrt(sum(1 / run.diagnostics["ess_bulk"][0] for run in (ours, theirs)))
    for site, draws in theirs.draws.items():
        for level in (0.16, 0.5, 0.84):
            below = (ours.draws[site] < np.quantile(draws, level, axis=(0, 1, 2))).mean(axis=(0, 1, 2))
            np.testing.assert_allclose(below, level, atol=4 * error * np.sqrt(level * (1 - level)))


def test_the_table_has_every_model():
    assert set(TABLE) == {name for name in MODELS.names if not MODELS[name].python_only}


@pytest.mark.parametrize("name", TABLE)
def test_any_other_backend_is_refused_with_the_list_of_those_that_work(name):
    model, data = case(name)
    assert model.backends[0] == TABLE[name][0]
    for backend in sorted(set(BACKENDS.names) - set(TABLE[name])):
        with pytest.raises(cz.InputError, match=f"'{backend}' cannot fit {name}") as refusal:
            cz.fit(model, data, backend)
        offered = str(refusal.value).partition("Its backends are")[2]
        assert {each for each in BACKENDS.names if f"'{each}'" in offered} == set(TABLE[name])
    assert set(model.backends) == set(TABLE[name])


def test_only_fitting_by_pyro_imports_torch(tmp_path):
    fit = fitted("nb_glm", "pyro")
    fit.save(tmp_path / "fit")
    script = """
import sys, pathlib, countzoo as cz
from typer.testing import CliRunner
from countzoo.cli import app
from countzoo.cli.config import read_config
assert "pyro" in CliRunner().invoke(app, ["models"]).stdout
read_config(pathlib.Path(sys.argv[1]), "pyro")
fit = cz.load(sys.argv[2])
print(fit.results()["log2_fc"].sum(), fit.backend.exact, "torch" in sys.modules)
"""
    command = [sys.executable, "-c", script, CONFIGS / "nb_glm.toml", tmp_path / "fit"]
    printed = subprocess.check_output(command, text=True)
    assert printed.split() == [str(fit.results()["log2_fc"].sum()), "False", "False"]
