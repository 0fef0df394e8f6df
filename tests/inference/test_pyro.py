"""Pyro's SVI and NUTS on posteriors that are known, and what they leave alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import countzoo as cz
from countzoo.engine.chunks import take
from countzoo.inference.pyro.backend import Pyro
from countzoo.inference.svi import SVI
from tests.inference.problems import BROKEN, COVARIANCE, MEAN, PRECISION, SD, conjugates, gaussians, shapes

pyro = pytest.importorskip("pyro", reason="needs the pyro extra: make pyro")
torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:The variational approximation is poor")

BRIEF_NUTS = Pyro(method="nuts", num_chains=2, num_warmup=20, num_samples=50, max_tree_depth=3, max_reruns=0)


@pytest.mark.parametrize(
    ("guide", "sd"),
    [("full_rank", SD), pytest.param("diagonal", np.diag(PRECISION) ** -0.5, marks=pytest.mark.slow)],
    ids=["full_rank", "diagonal"],
)
def test_svi_finds_the_best_normal_from_a_poor_start(guide, sd, monkeypatch):
    poor = {"position": np.tile(MEAN + 2 * SD, (8, 1)), "root": np.tile(SD.min() * np.eye(3), (8, 1, 1))}
    # The start knows nothing of the scales, so a diagonal guide is given the mode's.
    if guide == "full_rank":
        monkeypatch.setattr("countzoo.inference.svi.starting_points", lambda _: (poor, np.zeros(8, bool)))
    posterior = Pyro(guide=guide).fit(gaussians(8))
    draws = posterior.draws["x"].reshape(-1, 3)
    assert posterior.converged.all() and posterior.approximate
    assert (np.abs(draws.mean(axis=0, dtype=float) - MEAN) < 0.05 * SD).all()
    np.testing.assert_allclose(draws.std(axis=0, dtype=float), sd, rtol=0.05)
    correlation = COVARIANCE / np.outer(SD, SD) if guide == "full_rank" else np.eye(3)
    np.testing.assert_allclose(np.corrcoef(draws.T), correlation, atol=0.05)


def test_svi_agrees_with_the_jax_backend_on_a_skewed_posterior():
    ours, theirs = (backend.fit(conjugates(16)) for backend in (Pyro(), SVI()))
    assert ours.converged.all()
    assert ours.diagnostics.keys() == theirs.diagnostics.keys()
    np.testing.assert_allclose(ours.diagnostics["elbo"], theirs.diagnostics["elbo"], atol=0.02)
    # The best normal for the log of a Gamma(a, b) has variance 1 / a and mean log(a / b) - 1 / (2 a).
    log_rate = np.log(ours.draws["rate"])
    assert log_rate.mean() == pytest.approx(np.log(1.5 / 3) - 1 / 3, abs=0.04)
    assert log_rate.std() == pytest.approx(1.5**-0.5, rel=0.05)


def test_nuts_samples_a_skewed_and_constrained_posterior():
    posterior = Pyro(method="nuts", num_chains=2, num_warmup=100, num_samples=250, max_reruns=1).fit(
        conjugates(1)
    )
    assert posterior.converged.all() and not posterior.approximate
    exact = {"rate": stats.gamma(1.5, scale=1 / 3), "share": stats.beta(0.7, 5)}
    for site, distribution in exact.items():
        assert posterior.draws[site].shape == (1, 2, 250)
        for level in (0.05, 0.5, 0.95):
            error = np.sqrt(level * (1 - level) / posterior.diagnostics["ess_bulk"][0])
            assert (posterior.draws[site] < distribution.ppf(level)).mean() == pytest.approx(
                level, abs=4 * error
            )
    rate, share = posterior.draws["rate"], posterior.draws["share"]
    lp = exact["rate"].logpdf(rate) + exact["share"].logpdf(share) + np.log(rate * share * (1 - share))
    assert np.ptp(posterior.sample_stats["lp"] - lp) < 1e-3
    assert 1 < posterior.sample_stats["n_steps"].mean() < 16


@pytest.mark.parametrize("backend", [Pyro(), BRIEF_NUTS], ids=["svi", "nuts"])
def test_only_the_seed_and_the_name_decide_the_draws_and_the_callers_state_is_kept(backend):
    problem = conjugates(2)
    first = backend.fit(problem).draws["rate"]
    with pyro.get_param_store().scope(), torch.no_grad(), pyro.poutine.trace() as recorder:
        pyro.param("shift", torch.tensor(7.0))
        torch.manual_seed(123)
        before = torch.get_rng_state(), torch.get_num_threads(), pyro.infer.is_validation_enabled()
        last = replace(problem, names=problem.names[1:], units=take(problem.units, slice(1, None)))
        alone = backend.fit(last).draws["rate"]
        assert torch.equal(torch.get_rng_state(), before[0])
        assert (torch.get_num_threads(), pyro.infer.is_validation_enabled()) == before[1:]
        assert dict(pyro.get_param_store().items()) == {"shift": 7.0}
        assert list(recorder.trace.nodes) == ["shift"]
    np.testing.assert_allclose(alone[0], first[1], rtol=1e-6)
    assert (first[0] != first[1]).mean() > 0.99
    assert (backend.model_copy(update={"seed": 1}).fit(last).draws["rate"] != alone).mean() > 0.99


@pytest.mark.long
@pytest.mark.parametrize(
    "backend",
    [Pyro(), Pyro(method="nuts", num_warmup=100, num_samples=100, max_tree_depth=3, max_reruns=0)],
    ids=["svi", "nuts"],
)
def test_an_undefined_or_improper_unit_is_flagged_and_spoils_no_other(backend):
    together, alone = backend.fit(shapes(["normal", *BROKEN])), backend.fit(shapes(["normal"]))
    assert together.converged.tolist() == [True] + [False] * len(BROKEN)
    np.testing.assert_allclose(together.draws["x"][0], alone.draws["x"][0], atol=1e-6)


def test_an_option_of_the_other_method_is_not_dropped_in_silence():
    with pytest.warns(cz.CountzooWarning, match="Ignored 'num_chains'.*method = \"nuts\""):
        Pyro(num_chains=2).fit(conjugates(1))
