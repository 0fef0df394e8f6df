"""Nothing of a caller's context reaches a result or a kept program, and all of it is left as it was."""

import importlib
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from jax._src.config import config_states
from numpyro import distributions as dist
from numpyro import handlers
from scipy import special

import countzoo as cz
from countzoo.engine import programs
from countzoo.engine.chunks import map_units
from countzoo.engine.runtime import JAX_SETTINGS
from countzoo.inference.density import Density
from countzoo.models import MODELS

UNITS = {"data": {"counts": np.array([[3.0, 0, 7]])}, "start": {}}


def mixture(counts):
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    with numpyro.plate("sample", 3):
        high = numpyro.sample("high", dist.Bernoulli(0.3))
        numpyro.sample("counts", dist.Poisson(rate * (1 + high)), obs=counts)


def probe(unit, _):
    """Something of all that a context could change."""
    density = Density(unit, {"declaration": mixture, "updates": None, "integrated": (), "data": {}})
    counts = unit["data"]["counts"]
    return {
        "potential": density.potential(density.start),
        "noise": jax.random.normal(jax.random.PRNGKey(0), (3,)),
        "outside": dist.Exponential(1.0).log_prob(-counts),
        "promoted": jnp.ones((2, 3), int) * counts,
        "undefined": counts / counts,
    }


def probed():
    return map_units(lambda *given: probe(*given), UNITS)


@contextmanager
def globally(**settings):
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def funsor_module(name="numpyro.contrib.funsor"):
    return importlib.import_module(name)


CONTEXTS = {
    "scale": lambda: handlers.scale(scale=0.25),
    "mask": lambda: handlers.mask(mask=False),
    "condition": lambda: handlers.condition(data={"rate": 9.0, "coef": 0.0}),
    "substitute": lambda: handlers.substitute(data={"rate": 9.0, "coef": 0.0}),
    "seed": lambda: handlers.seed(rng_seed=1),
    "plate": lambda: numpyro.plate("sample", 5),
    "enumeration": lambda: funsor_module().enum(first_available_dim=-4),
    "validation": lambda: numpyro.validation_enabled(False),
    "loops": numpyro.util.control_flow_prims_disabled,
    "interpretation": lambda: funsor_module("funsor").interpretations.lazy,
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "generator": lambda: jax.default_prng_impl("rbg"),
    "no_jit": jax.disable_jit,
    "transfers": lambda: jax.transfer_guard("disallow"),
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("block",))),
    "global": lambda: globally(
        jax_threefry_partitionable=False,
        jax_random_seed_offset=3,
        jax_debug_nans=True,
        jax_debug_infs=True,
        jax_default_matmul_precision="bfloat16",
    ),
    "numpy": lambda: np.errstate(all="raise"),
    "scipy": lambda: special.errstate(all="raise"),
}


def callers_state():
    stack = list(numpyro.primitives._PYRO_STACK)
    return stack, dist.Distribution._validate_args, jax.config.values, np.geterr(), special.geterr()


@pytest.fixture(scope="module")
def plain():
    return probed()


def test_this_jax_has_the_settings_and_they_are_its_defaults():
    assert JAX_SETTINGS.keys() <= config_states.keys()
    changed = {name for name, value in JAX_SETTINGS.items() if jax.config.values[name] not in (value, None)}
    assert changed == {"jax_enable_x64"}


@pytest.mark.parametrize("name", CONTEXTS)
def test_a_kernel_does_not_see_the_context(plain, name):
    with CONTEXTS[name]():
        before = callers_state()
        found = probed()
        assert callers_state() == before
    np.testing.assert_equal(found, plain)


def test_nor_a_transformation(plain):
    jax.jit(lambda: np.testing.assert_equal(probed(), plain))()


def test_the_context_comes_back_after_an_error():
    with handlers.trace() as sites:
        with pytest.raises(ZeroDivisionError):
            map_units(lambda *_: 1 / 0, UNITS)
        numpyro.deterministic("mine", 1)
    assert list(sites) == ["mine"]


def test_fast_math_in_the_environment_is_overruled():
    script = """
import numpy as np
from countzoo.engine.chunks import map_units
assert np.isnan(map_units(lambda x, _: x / x, np.zeros(2))).all()
"""
    flags = "--xla_cpu_enable_fast_math=true --xla_cpu_fast_math_honor_nans=false"
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"XLA_FLAGS": flags}, check=True)


@pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
@pytest.mark.parametrize(
    "name",
    [
        name if name == "nb_glm" else pytest.param(name, marks=pytest.mark.slow)
        for name in MODELS.names
        if not MODELS[name].python_only
    ],
)
def test_a_fit_in_every_context_at_once_is_the_plain_one_as_are_later_ones(name, monkeypatch, request):
    from countzoo.cli.config import read_config

    config = read_config(request.config.rootpath / f"configs/{name}.toml")

    def results():
        programs._program.cache_clear()
        return cz.fit(config.model, config.data.load(needs_counts=config.model.needs_counts)).results()

    expected = results()
    # All is traced anew. If the traces are the same, their compiled programs are found, so this is quick.
    unseen = os.urandom(8).hex()
    monkeypatch.setattr("countzoo.engine.source.checksum", lambda: unseen)
    with ExitStack() as stack:
        for context in CONTEXTS.values():
            stack.enter_context(context())
        sites = stack.enter_context(handlers.trace())
        inside = results()
    assert not sites
    pd.testing.assert_frame_equal(inside, expected, check_exact=True)
    pd.testing.assert_frame_equal(results(), expected, check_exact=True)
