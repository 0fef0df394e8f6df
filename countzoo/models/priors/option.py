"""The option itself: its checks, and its values in words."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

from numpyro.distributions import Distribution
from pydantic import Field, PlainValidator

from countzoo.errors import InputError, unknown
from countzoo.models.priors.prior import OWN, Prior, check

Priors = dict[str, Any]
"""Each value may be given as a distribution, and is text once the options are made."""

FLAT, LEARNT = "flat", "learnt"
FLAT_IN_LOGS = Prior("LogUniform(0.0001, 100)")
"""For a "flat" dispersion or variance. Without bounds its posterior could slide to zero for ever."""

_MEANINGS = {"effect": "each tested log2 fold change", "dispersion": "each feature's dispersion"}
_ON_EFFECTS = '"Normal(0, 1)", "StudentT(3, 0, 1)" or "Horseshoe(0.1)"'
_ON_POSITIVES = '"LogNormal(-3, 1)", "Gamma(2, 10)" or "HalfNormal(0.5)"'


class _OwnName(str):
    """A user's own distribution. Whatever stores or shows options sees only its name."""

    distribution: Distribution


def priors_field(*keys: str, **meanings: str) -> Any:
    """A key's meaning follows "the prior of". Those of `effect` and `dispersion` need not be given."""
    meanings = {key: _MEANINGS[key] for key in keys} | meanings
    field: Any = Field(
        default_factory=dict,
        description=f"The prior of {', '.join(f'{words} ({key})' for key, words in meanings.items())}. For "
        'example, {effect = "StudentT(3, 0, 1)"}. Each is "flat", "learnt" from all features, '
        '"Horseshoe(0.1)", or any NumPyro distribution with its numbers. With any prior given, all backends '
        "fit the same posterior.",
    )
    field.metadata.append(PlainValidator(partial(_checked, tuple(meanings))))
    return field


def prior_for(priors: Priors, key: str) -> Prior | None:
    """None unless a distribution was given for it."""
    value = priors.get(key, LEARNT)
    if value in (FLAT, LEARNT):
        return None
    return Prior(str(value), value.distribution if isinstance(value, _OwnName) else None)


def positive_prior(priors: Priors, key: str) -> Prior | None:
    """Of a dispersion or a variance. None stands for the model's own."""
    return FLAT_IN_LOGS if priors.get(key) == FLAT else prior_for(priors, key)


def in_words(priors: Priors, key: str, *, learnt: str, default: str = LEARNT) -> str:
    """For `priors_in_force`. `learnt` describes the model's own prior."""
    value = str(priors.get(key, default))
    if value == LEARNT:
        return learnt
    if key == "effect":
        return value if value == FLAT else f"{value} for each tested log2 fold change"
    return "flat in the logarithm, from 0.0001 to 100" if value == FLAT else value


def _checked(keys: tuple[str, ...], given: object) -> Priors:
    if not isinstance(given, Mapping):
        raise InputError(
            f'priors must say what each prior is for, as in {{{keys[0]} = "{FLAT}"}}, and is {given!r}. '
            f"Its keys are {', '.join(keys)}."
        )
    for key in given.keys() - keys:
        raise unknown("key of priors", key, keys)
    return {key: _as_text(key, given[key]) for key in keys if key in given}


def _as_text(key: str, value: object) -> str:
    positive = key != "effect"
    if isinstance(value, str) and (value in (FLAT, LEARNT) or value.endswith(OWN)):
        return value
    shown = repr(value)
    try:
        if isinstance(value, str):
            return _checked_text(value.strip(), positive)
        if not isinstance(value, Distribution):
            raise InputError("it is neither text nor a NumPyro distribution")
        shown = type(value).__name__
        check(Prior(shown, value), positive=positive)
    except InputError as error:
        raise InputError(
            f'The prior for {key!r} cannot be {shown}: {error}. Give "{FLAT}", "{LEARNT}", or a NumPyro '
            f"distribution such as {_ON_POSITIVES if positive else _ON_EFFECTS}."
        ) from None
    return text_of(value)


def text_of(distribution: Distribution) -> str:
    """As the value of an option, from which `prior_for` gets it back."""
    if (prior := Prior.of(distribution)).own is None:
        return prior.text
    name = _OwnName(prior.text)
    name.distribution = distribution
    return name


@cache
def _checked_text(text: str, positive: bool) -> str:
    check(Prior(text), positive=positive)
    return text
