"""A model zoo for sequencing counts: each model declared once in NumPyro, fitted by any backend."""

import importlib
from typing import TYPE_CHECKING, Any

from countzoo import models
from countzoo._version import __version__
from countzoo.engine import source as _source  # noqa: F401 (notes the time of the import)
from countzoo.errors import CountzooWarning, InputError

if TYPE_CHECKING:
    from countzoo.api.distributions import NegativeBinomial
    from countzoo.api.fit import Fit
    from countzoo.api.functions import calibrate, compare, fit, load
    from countzoo.readers.read import read

# Imported on first use, so that `countzoo --help` does not wait for JAX.
_MODULES = {
    "fit": "api.functions",
    "load": "api.functions",
    "compare": "api.functions",
    "calibrate": "api.functions",
    "read": "readers.read",
    "Fit": "api.fit",
    "NegativeBinomial": "api.distributions",
}

__all__ = [
    "CountzooWarning",
    "Fit",
    "InputError",
    "NegativeBinomial",
    "__version__",
    "calibrate",
    "compare",
    "fit",
    "load",
    "models",
    "read",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'countzoo' has no attribute {name!r}")
    return getattr(importlib.import_module(f"countzoo.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
