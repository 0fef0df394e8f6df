import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from countzoo.engine.chunks import Execution, executing, map_units
from countzoo.engine.runtime import compiler_options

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


def test_a_new_process_keeps_its_precision_and_writes_the_cache(tmp_path):
    script = """
import jax, numpy as np
import countzoo.api, countzoo.inference.laplace, countzoo.numerics.negative_binomial
from countzoo.numerics.chunks import map_units
assert jax.numpy.ones(1).dtype == "float32"
assert map_units(lambda unit, shared: unit / 3, np.ones(2)).dtype == "float64"
assert jax.numpy.ones(2).dtype == "float32"
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["COUNTZOO_CACHE_DIR"] = str(tmp_path / "cache")
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert list((tmp_path / "cache").glob("jit_*"))


def test_this_xla_knows_our_compiler_options():
    """Without them everything still works, several times slower."""
    assert compiler_options()
