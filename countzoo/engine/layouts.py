"""The shape of a tree of arrays as JSON, so that it can be kept on disk without pickle."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

from countzoo.numerics.trees import Tree


def layout_of(node: Tree, name_leaf: Callable[[Any], str]) -> Any:
    """The tree as JSON, with a name in place of each leaf."""
    if node is None:
        return None
    if isinstance(node, dict):
        return ["dict", {key: layout_of(item, name_leaf) for key, item in node.items()}]
    if not isinstance(node, tuple | list) and not dataclasses.is_dataclass(node):
        return name_leaf(node)
    kind = type(node)
    items = node if isinstance(node, tuple | list) else vars(node).values()
    return [f"{kind.__module__}:{kind.__qualname__}", [layout_of(item, name_leaf) for item in items]]


def rebuilt(layout: Any, leaf_named: Callable[[str], Any]) -> Tree:
    """The inverse of `layout_of`. Raises ValueError or KeyError for a record that is not ours."""
    match layout:
        case str():
            return leaf_named(layout)
        case ["dict", items]:
            return {key: rebuilt(item, leaf_named) for key, item in items.items()}
        case ["builtins:tuple" | "builtins:list" as kind, items]:
            return (tuple if kind.endswith("tuple") else list)(rebuilt(item, leaf_named) for item in items)
        case [str(kind), items]:
            module, name = kind.split(":")
            # Only our own records, and only those already loaded: a file must not be able to run code.
            record = vars(sys.modules[module])[name] if module.startswith("countzoo.") else None
            if not isinstance(record, type) or not (
                hasattr(record, "_fields") or dataclasses.is_dataclass(record)
            ):
                raise ValueError(kind)
            return record(*(rebuilt(item, leaf_named) for item in items))
    return None
