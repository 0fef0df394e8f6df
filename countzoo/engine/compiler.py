"""Compiling with our options and our cache, while JAX's own cache stays the caller's."""

import functools
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache

from countzoo.engine import cache
from countzoo.engine.runtime import jax_settings, swapped


def compiled(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Only one thread at a time may call this."""
    return _compiled(lowered, compiler_options())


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
    if "XLA_FLAGS" in os.environ:
        options["xla_cpu_enable_fast_math"] = False  # It would undo every test for NaN and infinity.
    try:
        _compiled(jax.jit(lambda: 0).lower(), options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    folder = cache.usable_folder()
    # JAX has one cache for the process, and no public way to give a compilation another.
    if not folder or not {"_cache", "_cache_checked", "_cache_used"} <= vars(compilation_cache).keys():
        return lowered.compile(options)
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_min_entry_size_bytes": 0,
    }
    programs = _Programs(folder, threading.get_ident())
    with (
        jax_settings(settings),
        swapped(compilation_cache, _cache=programs, _cache_checked=True, _cache_used=True),
    ):
        return lowered.compile(options)


@dataclass(frozen=True)
class _Programs:
    """Stands in for JAX's cache. What the caller's other threads compile meanwhile is not ours to keep."""

    _path: Path
    thread: int

    def get(self, key: str) -> bytes | None:
        return cache.read(self._file(key)) if threading.get_ident() == self.thread else None

    def put(self, key: str, program: bytes) -> None:
        if threading.get_ident() == self.thread:
            cache.write(self._file(key), program)

    def _file(self, key: str) -> Path:
        """The key ends in a checksum of the program, the compiler, its options and the processor."""
        return self._path / f"{key[-64:]}.program"
