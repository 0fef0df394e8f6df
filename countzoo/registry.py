"""A table of classes by name, each imported only when asked for, so that a run loads what it uses."""

import importlib
from typing import Any

from countzoo.errors import unknown


class Registry:
    def __init__(self, kind: str, package: str, entries: dict[str, str]) -> None:
        """`entries` maps a name to "module.Class" within `package`."""
        self._kind, self._package, self._entries = kind, package, entries
        self.names = tuple(entries)

    def __getitem__(self, name: object) -> Any:
        if name not in self.names:
            raise unknown(self._kind, name, self.names)
        module, _, attribute = self._entries[str(name)].rpartition(".")
        return getattr(importlib.import_module(f"{self._package}.{module}"), attribute)

    def by_class_name(self, class_name: str) -> Any:
        for name, path in self._entries.items():
            if path.endswith(f".{class_name}"):
                return self[name]
        raise AttributeError(f"module {self._package!r} has no attribute {class_name!r}")
