"""JAX's settings while countzoo computes: double precision, compiler options and a cache on disk."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache


@contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64 in this thread, leaving the caller's precision as it was."""
    _use_cache_on_disk()
    with jax.enable_x64(True):
        yield


@functools.cache
def compiler_options() -> dict[str, Any]:
    """XLA settings that suit many small arrays, or none if this XLA does not know them."""
    options: dict[str, Any] = {
        # The library that XLA calls for reductions is several times slower than its own loops on short axes.
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
        # The cores are already busy with other blocks, so a program gains nothing by spreading out.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@functools.cache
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


@functools.cache
def cache_folder() -> Path | None:
    """None without a home to write to: then everything works, but compiles anew."""
    try:
        usual = os.environ.get("XDG_CACHE_HOME")
        folder = Path(
            os.environ.get("COUNTZOO_CACHE_DIR") or Path(usual or Path.home() / ".cache", "countzoo")
        )
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


@functools.cache
def _use_cache_on_disk() -> None:
    # The caller's own cache settings stand.
    if not jax.config.values["jax_compilation_cache_dir"] and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        # JAX decides at its first compilation whether there is a cache; the caller may be past that.
        compilation_cache.reset_cache()
