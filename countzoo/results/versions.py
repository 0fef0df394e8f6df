"""The software behind a result."""

import platform
from functools import cache
from importlib.metadata import version

from countzoo._version import __version__

_LIBRARIES = ("jax", "jaxlib", "numpyro", "numpy", "scipy", "pandas", "anndata", "formulaic")
_installed = cache(version)


def versions(*optional: str) -> dict[str, str]:
    ours = {"countzoo": __version__, "python": platform.python_version()}
    return ours | {name: _installed(name) for name in (*_LIBRARIES, *optional)}
