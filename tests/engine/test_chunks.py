import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import countzoo as cz
from countzoo.engine.chunks import Execution, executing, map_units
from countzoo.engine.compiler import compiler_options
from countzoo.engine.workers import Threads

UNITS = np.random.default_rng(0).normal(size=(1500, 7))
SHARED = {"weights": np.linspace(1, 2, 7), "power": 2}


def kernel(unit, shared):
    return {"total": (jnp.exp(unit) * shared["weights"]).sum() ** shared["power"], "unit": unit}


def test_maps_in_double_precision():
    results = map_units(kernel, UNITS, SHARED)
    np.testing.assert_allclose(results["total"], (np.exp(UNITS) @ SHARED["weights"]) ** 2, rtol=1e-14)
    np.testing.assert_array_equal(results["unit"], UNITS)


@given(st.integers(1, len(UNITS)), st.none() | st.integers(1, 2000), st.integers(1, 4))
def test_a_result_depends_on_its_unit_alone(count, chunk_size, workers):
    rows = np.random.default_rng(count).permutation(len(UNITS))[:count]
    with executing(Execution(chunk_size, workers)):
        found = map_units(kernel, UNITS[rows], SHARED)
    np.testing.assert_array_equal(found["total"], map_units(kernel, UNITS, SHARED)["total"][rows])


def test_one_trace_serves_other_units_and_other_shared_arrays():
    traces = []

    def counted(unit, shared):
        traces.append(1)
        return unit * shared

    for count, factor in [(1500, 2.0), (3, 5.0)]:
        np.testing.assert_array_equal(
            map_units(counted, UNITS[:count], np.float64(factor)), UNITS[:count] * factor
        )
    assert len(traces) == 1


def test_an_error_in_a_kernel_reaches_the_caller():
    def broken(unit, shared):
        raise LookupError("in the kernel")

    with pytest.raises(LookupError, match="in the kernel"):
        map_units(broken, UNITS)
    assert not jax.config.jax_enable_x64


def test_an_error_in_a_later_block_reaches_the_caller():
    def reduce(block):
        if (block["unit"] == UNITS[-1]).all(axis=1).any():
            raise LookupError("in a worker")
        return block

    with pytest.raises(LookupError, match="in a worker"):
        map_units(kernel, UNITS, SHARED, reduce=reduce)


def test_constants_that_are_only_equal_get_their_own_program():
    def typed(unit, shared):
        return jnp.asarray(shared)

    assert [map_units(typed, UNITS, each).dtype.kind for each in (1, 1.0, True)] == ["i", "f", "b"]


def test_work_after_the_fit_keeps_to_its_workers(simulation, monkeypatch, tmp_path):
    counts, run = [], Threads.run
    monkeypatch.setattr("countzoo.engine.chunks.usable_cores", lambda: 7)
    monkeypatch.setattr(Threads, "run", lambda self, *given: counts.append(self.count) or run(self, *given))
    fit = cz.fit(cz.models.NBGLM(**simulation.options), simulation.data, workers=1)
    fit.save(tmp_path / "fit")
    for work in [
        lambda: fit.results(test="wald"),
        lambda: cz.load(tmp_path / "fit").results(test="wald"),
        lambda: fit.diagnose(predictive=True),
        lambda: fit.to_arviz("gene00001", log_likelihood=True),
        lambda: cz.compare({"a": fit, "b": fit}, "gene00001", loo=True),
    ]:
        counts.clear()
        work()
        assert set(counts) == {1}


def test_this_xla_knows_our_compiler_options():
    """Without them everything still works, several times slower."""
    assert compiler_options()
