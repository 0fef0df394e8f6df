"""Traced programs, kept on disk. JAX's own cache spares the compiling, but only after tracing anew.

A trace is found by all that went into it: our source, the libraries' versions, JAX's settings, and the
call's constants and shapes. A call that involves anyone else's code is always traced.
"""

import dataclasses
import functools
import hashlib
import json
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from countzoo.engine import source
from countzoo.engine.layouts import layout_of, rebuilt
from countzoo.engine.runtime import cache_folder, version_of
from countzoo.numerics.trees import Tree

Flat = Callable[..., list[jax.Array]]

_LIBRARIES = ("jax", "jaxlib", "numpyro", "funsor", "optax", "numpy", "scipy")


class _Foreign(Exception):
    """A value whose meaning its description would not settle."""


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

    path = _path((identity, tuple((each.shape, str(each.dtype)) for each in shapes)))
    if path is None:
        return flat, structures.pop
    with suppress(OSError, ValueError, KeyError):
        exported, structure = _read(path)
        return exported.call, lambda: structure
    # It goes through the export now too, so that a first run and a later one compile the very same program.
    exported = jax.export.export(jax.jit(flat))(*shapes)
    with suppress(OSError, ValueError, KeyError):
        _write(path, exported, structures[-1])
    return exported.call, structures.pop


def _read(path: Path) -> tuple[jax.export.Exported, Any]:
    checksum, body = path.read_bytes().split(b"\n", 1)
    if checksum != _digest(body).encode():
        raise ValueError(f"{path} is damaged")
    layout, program = body.split(b"\n", 1)
    return jax.export.deserialize(bytearray(program)), _structure(layout)


def _write(path: Path, exported: jax.export.Exported, structure: Any) -> None:
    layout = json.dumps(layout_of(structure.unflatten(range(structure.num_leaves)), str)).encode()
    if _structure(layout) == structure and source.is_as_imported():
        body = layout + b"\n" + exported.serialize()
        partial = path.with_name(f"{uuid.uuid4().hex}.partial")
        partial.write_bytes(_digest(body).encode() + b"\n" + body)
        partial.replace(path)


def _structure(layout: bytes) -> Any:
    return jax.tree.structure(rebuilt(json.loads(layout), int))


def _path(identity: tuple) -> Path | None:
    try:
        call = _describe(identity)
    except _Foreign:
        return None
    if not (folder := cache_folder()) or not source.is_as_imported():
        return None
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    whole = json.dumps(
        [source.checksum(), sys.version, *map(version_of, _LIBRARIES), jax.default_backend(), settings, call]
    )
    return folder / f"{_digest(whole.encode())}.trace"


def _describe(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if type(value) in (tuple, list):
        return [_describe(item) for item in value]
    if isinstance(value, jax.tree_util.PyTreeDef):
        kind, extra = value.node_data() or (None, None)
        builtin = kind in (None, type(None), tuple, list, dict)
        return [repr(kind) if builtin else _describe(kind), _describe(extra), _describe(value.children())]
    if type(value) is functools.partial:
        return ["partial", _describe((value.func, value.args, sorted(value.keywords.items())))]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _describe((type(value), [getattr(value, each.name) for each in dataclasses.fields(value)]))
    module, name = str(getattr(value, "__module__", "")), getattr(value, "__name__", "")
    if module.startswith("countzoo.") and getattr(sys.modules.get(module), name, None) is value:
        return f"{module}:{name}"
    raise _Foreign


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
