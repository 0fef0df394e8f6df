"""The hand-written steps that a model may offer the `laplace`, `em`, `gibbs` and `mcem` drivers.

`Problem.updates` is called inside a kernel with the declaration's arguments, and returns an object with the
methods that the model's backends need. A *position* is the declaration's continuous latent sites,
unconstrained, flattened and joined in alphabetical order. A *potential* is minus their log density, up to
a constant. Sites in `Problem.integrated` are no part of a position: they are missing data. Each model's tests
tie these steps to its declaration.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    from jax import Array


class MarginalUpdates(Protocol):
    def marginal(self, position: Array) -> tuple[Array, Array, Array]:
        """The potential with `Problem.integrated` integrated out, its gradient and its Hessian."""


class Expectation(NamedTuple):
    potential: Array
    """With the missing data summed out, as are the next two."""
    gradient: Array
    information: Array
    statistics: Any
    """What the M step needs to know of the missing data."""


class EMUpdates(Protocol):
    def e_step(self, position: Array) -> Expectation: ...

    def m_step(self, position: Array, statistics: Any) -> Array:
        """A position whose expected complete-data potential is no higher."""


class GibbsUpdates(Protocol):
    def sweep(self, position: Array, stream: Array) -> Array:
        """One transition that leaves the posterior as it is."""


class Conditional(Protocol):
    """The missing data's distribution at one position."""

    def draw(self, missing: Any, stream: Array) -> Any:
        """An exact draw, or a Markov step from `missing`."""

    def score(self, missing: Any) -> Array:
        """The gradient of the complete-data potential."""

    def statistics(self, missing: Any) -> Any:
        """What `information` and the M step need, once averaged over draws."""

    def information(self, statistics: Any) -> Array:
        """The mean Hessian of the complete-data potential."""


class MCEMUpdates(Protocol):
    def first_missing(self, position: Array) -> Any: ...

    def conditional(self, position: Array) -> Conditional: ...

    def m_step(self, position: Array, statistics: Any) -> Array: ...
