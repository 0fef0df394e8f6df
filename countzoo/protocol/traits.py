"""Facts about a declaration that its sites do not show, stated above its function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

Declaration = TypeVar("Declaration", bound=Callable[..., None])


@dataclass(frozen=True)
class Traits:
    """A decorator. Most declarations need none."""

    identified: tuple[str, ...] = ()
    """For a mixture whose components may swap their labels: the scalar sites that this leaves as they are.
    Convergence is then judged by these. No mode is searched for, as it would say little."""
    tolerable_error: float = 0.0
    """A Monte Carlo error in those sites that is good enough, even if their draws are strongly correlated."""
    separate_estimates: bool = False
    """Whether its latent values are only ever reported one by one, so that no covariance need be kept."""

    def __call__(self, declaration: Declaration) -> Declaration:
        vars(declaration)["countzoo_traits"] = self
        return declaration


def traits_of(declaration: Callable[..., None]) -> Traits:
    return getattr(declaration, "countzoo_traits", Traits())
