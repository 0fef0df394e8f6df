"""What a fit of `custom` keeps. A stored fit has no code, so this includes what was read off the function."""

from dataclasses import dataclass, field

import numpy as np

from countzoo.design.design import Design
from countzoo.protocol import Arrays
from countzoo.protocol.hyperparameters import Hyperposterior


@dataclass(frozen=True)
class State:
    features: np.ndarray
    """Those that were fitted."""
    samples: np.ndarray
    units: Arrays
    shared: Arrays
    observed: Arrays
    """What the declaration gives as `obs`, by site."""
    all_features: np.ndarray | None = None
    """With those that the filter left out. None in a fit from before there was a filter."""
    design: Design | None = None
    log_size: np.ndarray | None = None
    """Log effective library sizes, not centred."""
    supplied: list[str] = field(default_factory=list)
    """The arguments that came from the options, and not from `shared` or `per_feature`."""
    effect: str = ""
    """The site that was named or found."""
    start: Arrays = field(default_factory=dict)
    priors: dict[str, str] = field(default_factory=dict)
    per_sample: list[str] = field(default_factory=list)
    """The latent and deterministic sites that have a value for each sample."""
    code: str = ""
    hyperposterior: Hyperposterior | None = None
