"""The software behind a result."""

import platform

from countzoo._version import __version__
from countzoo.engine import source
from countzoo.engine.runtime import version_of

_LIBRARIES = ("jax", "jaxlib", "numpyro", "numpy", "scipy", "pandas", "anndata", "formulaic")


def versions(*optional: str) -> dict[str, str]:
    ours = {
        "countzoo": __version__,
        "countzoo_source": source.checksum(),
        "python": platform.python_version(),
    }
    return ours | {name: version_of(name) for name in (*_LIBRARIES, *optional)}
