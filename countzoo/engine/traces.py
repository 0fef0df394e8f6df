"""Traced programs, kept on disk. A compiled program can be looked up only after tracing anew.

A trace is found by all that went into it: our source, the libraries' versions, JAX's settings, and the
call's constants and shapes. A call that involves anyone else's code is always traced.
"""

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from countzoo.engine import cache, source
from countzoo.engine.fingerprints import fingerprint
from countzoo.engine.layouts import layout_of, rebuilt
from countzoo.engine.runtime import version_of
from countzoo.numerics.trees import Tree

Flat = Callable[..., list[jax.Array]]

_LIBRARIES = ("countzoo", "jax", "jaxlib", "numpyro", "funsor", "optax", "numpy", "scipy")


def traced(
    function: Callable[..., Tree], shapes: tuple[jax.ShapeDtypeStruct, ...], identity: tuple
) -> tuple[Flat, Callable[[], Any]]:
    """`function` with a list for its output, and the output's structure once that has been traced.

    `identity` holds everything that `function` closes over.
    """
    structures = []

    def flat(*inputs: jax.Array) -> list[jax.Array]:
        leaves, structure = jax.tree.flatten(function(*inputs))
        structures.append(structure)
        return leaves

    path = _path((identity, [(each.shape, str(each.dtype)) for each in shapes]))
    if path is None:
        return flat, structures.pop
    if kept := cache.read(path):
        with suppress(ValueError, KeyError):
            layout, program = kept.split(b"\n", 1)
            structure = _structure(layout)
            return jax.export.deserialize(bytearray(program)).call, lambda: structure
    # It goes through the export now too, so that a first run and a later one compile the very same program.
    exported = jax.export.export(jax.jit(flat))(*shapes)
    with suppress(ValueError, KeyError):
        _write(path, exported, structures[-1])
    return exported.call, structures.pop


def _write(path: Path, exported: jax.export.Exported, structure: Any) -> None:
    layout = json.dumps(layout_of(structure.unflatten(range(structure.num_leaves)), str)).encode()
    if _structure(layout) == structure and source.is_as_imported():
        cache.write(path, layout + b"\n" + exported.serialize())


def _structure(layout: bytes) -> Any:
    return jax.tree.structure(rebuilt(json.loads(layout), int))


def _path(identity: tuple) -> Path | None:
    call = fingerprint(identity)
    if not (call.complete and (folder := cache.usable_folder()) and source.is_as_imported()):
        return None
    software = (source.checksum(), sys.version, *map(version_of, _LIBRARIES), jax.default_backend())
    settings = repr(sorted(jax.config.values.items()))
    return folder / f"{fingerprint((software, settings, call.digest)).digest}.trace"
