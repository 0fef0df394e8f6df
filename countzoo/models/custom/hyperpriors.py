"""The option `hyperpriors`: parameters that all features share."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from numpyro.distributions import Distribution
from pydantic import PlainValidator

from countzoo.engine.runtime import double_precision
from countzoo.errors import InputError
from countzoo.models.priors.option import Priors, prior_for, text_of
from countzoo.models.priors.prior import OWN, Prior
from countzoo.protocol import Arrays
from countzoo.protocol.hyperparameters import Shared


def _checked(given: object) -> Priors:
    if not isinstance(given, Mapping):
        raise InputError(
            f'hyperpriors must name each parameter, as in {{"tau": HalfNormal(1)}}, and is {given!r}.'
        )
    return {str(name): _as_text(str(name), value) for name, value in given.items()}


def _as_text(name: str, value: object) -> str:
    if isinstance(value, str) and value.endswith(OWN):
        return value
    try:
        with double_precision():
            distribution = Prior(value).distribution() if isinstance(value, str) else value
        if not isinstance(distribution, Distribution):
            raise InputError("it is no distribution")
    except InputError as error:
        raise InputError(
            f"The hyperprior of {name!r} cannot be {value!r}: {error}. Give a NumPyro distribution, or its "
            'text, such as "HalfNormal(1)".'
        ) from None
    Shared.of(name, distribution)
    return value if isinstance(value, str) else text_of(distribution)


Hyperpriors = Annotated[Priors, PlainValidator(_checked)]


def distributions(hyperpriors: Priors) -> dict[str, Distribution]:
    return {name: prior.distribution() for name in hyperpriors if (prior := prior_for(hyperpriors, name))}


def stand_ins(hyperpriors: Priors, features: int) -> Arrays:
    """Values with which to run the function before they are learnt, with a row for each feature."""
    layout = [Shared.of(*each) for each in distributions(hyperpriors).items()]
    return {
        each.name: np.broadcast_to(each.transform(np.zeros(each.free_shape)), (features, *each.shape))
        for each in layout
    }
