"""A model zoo for sequencing counts: each model declared once in NumPyro, fitted by any backend."""

import importlib
from typing import TYPE_CHECKING, Any

from countzoo import models
from countzoo._version import __version__
from countzoo.engine import imported  # noqa: F401
from countzoo.errors import CountzooWarning, InputError

if TYPE_CHECKING:
    from countzoo.api import fit, load
    from countzoo.checks.calibration.rounds import calibrate
    from countzoo.checks.comparison import compare
    from countzoo.numerics.negative_binomial import NegativeBinomial
    from countzoo.readers.read import read
    from countzoo.results.fit import Fit

# Imported on first use, so that `countzoo --help` does not wait for JAX.
_MODULES = {
    "fit": "api",
    "load": "api",
    "compare": "checks.comparison",
    "calibrate": "checks.calibration.rounds",
    "read": "readers.read",
    "Fit": "results.fit",
    "NegativeBinomial": "numerics.negative_binomial",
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
