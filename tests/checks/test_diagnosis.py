import html
import re
import tomllib

import numpy as np
import pytest

import countzoo as cz
from countzoo.inference import BACKENDS
from countzoo.protocol import Posterior
from tests.helpers import altered

HEALTHY = {
    "nuts": {"r_hat": 1.003, "ess_bulk": 1500.0, "divergences": 0},
    "svi": {"pareto_k": 0.3, "iterations": 200},
    "mcem": {"mc_error": 0.03, "iterations": 5},
    "laplace": {"iterations": 4},
}


def as_if_by(fit, backend, units=(7,), converged=True, options=None, **faults):
    """The fit with another backend's diagnostics, which are healthy but for the `faults` of some units."""
    count, units = len(fit._data.posterior.converged), list(units)
    diagnostics = {name: np.full(count, value) for name, value in HEALTHY[backend].items()}
    for name, value in faults.items():
        diagnostics[name][units] = value
    flags = np.ones(count, bool)
    flags[units] = converged
    method = BACKENDS[backend](**options or {})
    draws = {"coef": np.zeros((count, 4, 30))} if method.bayesian else {}
    mode = None if draws else fit._data.posterior.mode
    posterior = Posterior(flags, diagnostics, mode, draws, approximate=backend == "svi")
    return altered(fit, backend=method, posterior=posterior)


@pytest.mark.parametrize(
    ("backend", "basis"),
    [("laplace", "is approximate"), ("svi", "approximation"), ("nuts", "posterior itself")],
)
def test_a_healthy_fit_is_good_and_names_an_approximation(fit, backend, basis):
    diagnosis = as_if_by(fit, backend).diagnose()
    assert diagnosis.verdict == "good" and not diagnosis.advice and not diagnosis.checks["failing"].any()
    assert basis in diagnosis.basis


@pytest.mark.parametrize(
    ("backend", "faults", "remedy"),
    [
        ("nuts", {"r_hat": 1.05}, "num_samples = 1000"),
        ("nuts", {"ess_bulk": 90}, "num_warmup = 400"),
        ("nuts", {"divergences": 1}, "target_accept = 0.95"),
        ("svi", {"pareto_k": 0.9}, 'backend = "nuts"'),
        ("svi", {"pareto_k": np.inf, "options": {"guide": "diagonal"}}, 'guide = "full_rank"'),
        ("svi", {"iterations": 5000, "converged": False}, "max_iterations = 20000"),
        ("mcem", {"mc_error": 0.4, "converged": False}, "max_draws = 262144"),
        ("laplace", {"iterations": 200, "converged": False}, "max_iterations = 800"),
        ("laplace", {"converged": False}, "min_total"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_bad_unit_is_found_and_the_advice_is_valid(fit, backend, faults, remedy):
    diagnosis = as_if_by(fit, backend, **faults).diagnose()
    assert diagnosis.verdict == "caution" and "1 of " in diagnosis.headline
    assert diagnosis.worst["unit"][0] == fit._data.features().problem.names[7]
    advice = " ".join(diagnosis.advice)
    assert remedy in advice and remedy in " ".join(repr(diagnosis).split())
    options = tomllib.loads("\n".join(re.findall(r'\w+ = (?:"\w+"|[\d.]*\d)', advice)))
    assert options.pop("backend", "nuts") in fit.model.backends
    BACKENDS[backend](**options)


def test_chains_that_have_not_met_are_bad_even_if_a_short_run_let_them_pass(fit):
    diagnosis = as_if_by(fit, "nuts", units=range(100), r_hat=1.3).diagnose()
    assert diagnosis.verdict == "bad" and len(diagnosis.worst) == 10


def test_statuses_that_only_the_results_have_count(fit):
    results = fit.results()
    rows = results.index[results["status"] == "ok"][[3, 5]]
    results.loc[rows, "status"] = ["no_separation", "not_converged"]
    diagnosis = altered(fit, results=results).diagnose()
    assert list(diagnosis.worst["unit"]) == list(results["feature"][rows[::-1]])
    assert diagnosis.verdict == "caution" and "1 of 300 rows cannot be estimated" in diagnosis.headline
    assert altered(fit, results=results.assign(status="no_separation")).diagnose().verdict == "bad"


def test_following_the_advice_mends_a_real_fit(fit, simulation):
    with pytest.warns(cz.CountzooWarning, match="not_converged"):
        cut_short = cz.fit(fit.model, simulation.data, max_iterations=1).diagnose()
    assert cut_short.verdict == "bad"
    steps = int(re.search(r"max_iterations = (\d+)", cut_short.advice[0])[1])
    assert cz.fit(fit.model, simulation.data, max_iterations=steps).diagnose().verdict == "good"


def test_notebook_displays_escape_names(fit):
    name = "<script>$x$"
    odd = altered(fit, warnings=[name], results=fit.results().assign(feature=name, status="not_converged"))
    for display in (odd._repr_html_(), odd.diagnose()._repr_html_()):
        assert "<script" not in display and display.count(html.escape(name)) >= 2


def test_predictive_checks_pass_the_true_model_and_catch_a_poisson(fit, simulation):
    assert fit.diagnose(predictive=True).verdict == "good"
    with pytest.warns(cz.CountzooWarning, match="rest on one or two samples"):
        poisson = cz.fit(cz.models.NBGLM(**simulation.options, dispersion=1e-6), simulation.data)
    assert "overdispersed" not in " ".join(poisson.diagnose().warnings)
    diagnosis = poisson.diagnose(predictive=True)
    assert diagnosis.verdict == "caution" and "overdispersed" in " ".join(diagnosis.warnings)
    assert "leaving dispersion to be estimated" in " ".join(diagnosis.advice)
