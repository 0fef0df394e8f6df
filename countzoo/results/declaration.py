"""One feature's declaration, for stock NumPyro."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from countzoo.engine.chunks import take
from countzoo.errors import InputError
from countzoo.results.arviz import feature_rows
from countzoo.results.fit_data import FitData


def declaration_of(fit: FitData, feature: str) -> tuple[Callable[..., None], dict[str, Any]]:
    """The arrays are copies, so that changing them leaves the fit as it is."""
    if not isinstance(feature, str):
        raise InputError(f"A declaration is of one feature. Give its id as text, not {feature!r}.")
    problem = fit.model.declared(fit.state, fit.posterior, fit.features())
    rows = feature_rows(problem.names, feature)
    own = jax.tree.map(lambda leaf: np.array(leaf)[0], take(problem.units, rows))
    shared = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, problem.shared)
    return problem.declaration, own | shared
