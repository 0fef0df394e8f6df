"""What every backend promises."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from countzoo.engine.chunks import Execution, executing, take
from countzoo.inference.laplace import Laplace
from countzoo.inference.nuts import NUTS
from countzoo.inference.svi import SVI
from tests.inference.problems import BROKEN, QUICK_NUTS, conjugates, shapes

pytestmark = pytest.mark.filterwarnings("ignore:The variational approximation is poor")


def outcome(posterior):
    mode = vars(posterior.mode) if posterior.mode else {}
    return posterior.converged, posterior.diagnostics, posterior.draws, posterior.sample_stats, mode


def assert_identical(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.parametrize(
    ("backend", "count"),
    [(Laplace(), 600), (SVI(), 40), (NUTS(max_reruns=1), 70)],
    ids=["laplace", "svi", "nuts"],
)
def test_order_chunks_workers_and_other_units_change_no_bit(backend, count):
    problem = replace(conjugates(count), units={"events": np.arange(count) % 3.0})
    rows = np.random.default_rng(0).permutation(count)[: count * 2 // 3]
    with executing(Execution(chunk_size=1, workers=3)):
        whole = backend.fit(problem)
    with executing(Execution(chunk_size=1000, workers=1)):
        part = backend.fit(replace(problem, names=problem.names[rows], units=take(problem.units, rows)))
    assert_identical(take(outcome(whole), rows), outcome(part))


@pytest.mark.parametrize("backend", [SVI(), NUTS(max_reruns=0)], ids=["svi", "nuts"])
def test_the_seed_and_the_name_decide_the_draws(backend):
    first, again, other = (
        backend.model_copy(update={"seed": seed}).fit(conjugates(2)).draws["rate"] for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert (first != other).mean() > 0.99
    assert (first[0] != first[1]).mean() > 0.99


@pytest.mark.parametrize(
    ("backend", "copies"), [(Laplace(), 1), (SVI(), 8), (QUICK_NUTS, 4)], ids=["laplace", "svi", "nuts"]
)
def test_an_undefined_or_improper_unit_is_flagged_and_spoils_no_other(backend, copies):
    problem = shapes(["normal", *BROKEN], copies)
    together, alone = backend.fit(problem), backend.fit(shapes(["normal"], copies))
    assert problem.names[together.converged].tolist() == problem.names[:copies].tolist()
    assert_identical(take(outcome(together), slice(copies)), outcome(alone))
