"""The Gamma density on the log scale."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special


def log_gamma_density(log_value: Any, shape: Any, rate: Any) -> Any:
    """Of the logarithm of a Gamma variable: in JAX inside a kernel, and otherwise in NumPy."""
    in_kernel = any(isinstance(values, jax.Array) for values in (log_value, shape, rate))
    arrays, special = (jnp, jax.scipy.special) if in_kernel else (np, scipy.special)
    constant = shape * arrays.log(rate) - special.gammaln(shape)
    return shape * log_value - rate * arrays.exp(log_value) + constant
