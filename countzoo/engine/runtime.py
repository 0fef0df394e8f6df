"""The conditions under which countzoo computes: the machine's, and the libraries' settings.

A caller may have changed those settings, or be inside an effect handler. None of that may reach a result or
a kept program, and all of it must be as it was afterwards.
"""

import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import metadata
from typing import Any

import jax
import numpy as np
from jax._src.config import config_states
from scipy import special

JAX_SETTINGS = {
    "jax_enable_x64": True,
    # The rest are JAX's defaults. These change numbers,
    "jax_default_matmul_precision": None,
    "jax_default_prng_impl": "threefry2x32",
    "jax_enable_custom_prng": False,
    "jax_high_dynamic_range_gumbel": False,
    "jax_random_seed_offset": 0,
    "jax_softmax_custom_jvp": False,
    "jax_threefry_partitionable": True,
    "jax2tf_associative_scan_reductions": False,
    "eager_constant_folding": False,
    # and these would stop a sound fit, or one in which a unit should only get a status.
    "jax_check_tracer_leaks": False,
    "jax_debug_infs": False,
    "jax_debug_key_reuse": False,
    "jax_debug_nans": False,
    "jax_disable_jit": False,
    "jax_error_checking_behavior_divide": "ignore",
    "jax_error_checking_behavior_nan": "ignore",
    "jax_error_checking_behavior_oob": "ignore",
    "jax_legacy_prng_key": "allow",
    "jax_no_execution": False,
    "jax_no_tracing": False,
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
    "jax_transfer_guard_device_to_device": "allow",
    "jax_transfer_guard_device_to_host": "allow",
    "jax_transfer_guard_host_to_device": "allow",
}
"""Any other setting is left to the caller, and is part of a kept program's name."""


@contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64 in this thread, under `JAX_SETTINGS` and outside any mesh or transformation."""
    with jax_settings(JAX_SETTINGS), jax.core.eval_context(), jax.set_mesh(None):
        yield


@contextmanager
def jax_settings(settings: Mapping[str, Any]) -> Iterator[None]:
    """For this thread. Not all have a public context manager, and another version of JAX may lack some."""
    with ExitStack() as stack:
        for name in settings.keys() & config_states.keys():
            stack.enter_context(config_states[name](settings[name]))
        yield


@contextmanager
def usual_float_errors() -> Iterator[None]:
    """NumPy's and SciPy's defaults, in this thread. Underflow, for one, is no fault."""
    with np.errstate(all="warn", under="ignore"), special.errstate(all="ignore", memory="raise"):
        yield


@contextmanager
def plain_numpyro() -> Iterator[None]:
    """NumPyro and funsor as they are after their import. That state is the process's, so hold a lock."""
    import numpyro
    from numpyro.distributions import distribution

    with ExitStack() as stack:
        stack.enter_context(_emptied(numpyro.primitives._PYRO_STACK))
        stack.enter_context(_emptied(distribution.COERCIONS))
        # Validation gives a value outside the support a density of zero.
        stack.enter_context(swapped(distribution.Distribution, _validate_args=True))
        stack.enter_context(swapped(numpyro.util, _DISABLE_CONTROL_FLOW_PRIM=False))
        if funsor := sys.modules.get("funsor"):
            stack.enter_context(funsor.interpretations.eager)
        if enumeration := sys.modules.get("numpyro.contrib.funsor.enum_messenger"):
            stack.enter_context(swapped(enumeration, _DIM_STACK=enumeration.DimStack()))
        yield


@contextmanager
def swapped(owner: Any, **values: Any) -> Iterator[None]:
    """Give a module's or a class's variables other values for a while."""
    before = {name: getattr(owner, name) for name in values}
    try:
        for name, value in values.items():
            setattr(owner, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(owner, name, value)


@contextmanager
def _emptied(items: list) -> Iterator[None]:
    """In place, since other modules hold the same list."""
    before = items[:]
    try:
        items.clear()
        yield
    finally:
        items[:] = before


@cache
def version_of(package: str) -> str:
    """From the module if it is loaded, which is quicker and cannot have been upgraded since."""
    loaded = vars(sys.modules[package]).get("__version__") if sys.modules.get(package) else None
    return str(loaded or metadata.version(package))


def usable_cores() -> int:
    """The cores this process may run on, which a cluster's scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def physical_memory() -> float:
    """In bytes; without limit where the system does not tell."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
