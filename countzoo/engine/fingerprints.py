"""One name for all that goes into a call. Kept programs and saved progress are found by it."""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

_FOREIGN = b"foreign"
_CONTAINERS = (type(None), tuple, list, dict)


class Fingerprint(NamedTuple):
    digest: str
    complete: bool
    """False if anyone else's code or objects took part. They count by name, which does not settle what
    they do. Our own code counts by name too, so the caller must account for the source."""


def fingerprint(value: Any) -> Fingerprint:
    digest, complete = hashlib.sha256(), True
    for part in _parts(value):
        digest.update(f"{part}\0".encode() if isinstance(part, str) else part)
        complete &= part is not _FOREIGN
    return Fingerprint(digest.hexdigest(), complete)


def _parts(value: Any) -> Iterator[str | bytes | memoryview]:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        yield f"{value.dtype}{value.shape}"
        yield np.ascontiguousarray(value).data
    elif value is None or isinstance(value, int | float | str | bytes):
        yield repr(value)
    elif type(value) in (tuple, list):
        yield f"{len(value)} items"
        for item in value:
            yield from _parts(item)
    elif isinstance(value, jax.tree_util.PyTreeDef):
        kind, extra = value.node_data() or (None, None)
        yield from _parts((repr(kind) if kind in _CONTAINERS else kind, extra, value.children()))
    elif type(value) is functools.partial and _is_ours(value.func):
        yield from _parts(("partial", value.func, value.args, value.keywords))
    elif dataclasses.is_dataclass(value) and _is_ours(type(value)):
        yield from _parts((type(value), [getattr(value, each.name) for each in dataclasses.fields(value)]))
    elif not jax.tree_util.all_leaves([value]):
        yield from _parts(jax.tree.flatten(value))
    else:
        yield _name(value)
        if not _is_ours(value):
            yield _FOREIGN


def _name(code: Any) -> str:
    return f"{getattr(code, '__module__', '')}:{getattr(code, '__qualname__', type(code).__qualname__)}"


def _is_ours(code: Any) -> bool:
    """Whether it is the very function or class of ours that its name leads to, and so holds no values."""
    module, _, name = _name(code).partition(":")
    return module.startswith("countzoo.") and getattr(sys.modules.get(module), name, None) is code
