"""The `laplace` backend: each unit's mode, and the normal approximation that its curvature gives."""

from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from countzoo.inference.modes import ModeSearch
from countzoo.inference.normality import checked, widened
from countzoo.inference.point import PointBackend
from countzoo.protocol import Arrays, Mode, Posterior, Problem
from countzoo.protocol.traits import traits_of

_SPREAD_WITHOUT_MODE = 0.1
_SEEMINGLY_FREE = 4


class Laplace(PointBackend):
    """The mode and its curvature, by safeguarded Newton steps."""

    name: ClassVar[str] = "laplace"

    max_iterations: PositiveInt = 200
    """Newton steps after which a unit is given up as not converged."""

    def fit(self, problem: Problem) -> Posterior:
        if problem.solution:
            return problem.solution.posterior()
        search, keep_covariance = ModeSearch(problem), not traits_of(problem.declaration).separate_estimates
        found = search.modes(self.max_iterations, keep_covariance)
        converged, diagnostics = found["converged"] & ~found["improper"], {"iterations": found["iterations"]}
        posterior = Posterior(converged, diagnostics, Mode(**found["mode"]))
        return checked(problem, posterior) if keep_covariance else posterior


def starting_points(problem: Problem) -> tuple[Arrays, np.ndarray]:
    """Where the other backends start, with a root to precondition them; and the units seen to be improper."""
    search = ModeSearch(problem)
    if traits_of(problem.declaration).identified:
        position = search.starts()
        root = np.tile(_SPREAD_WITHOUT_MODE * np.eye(position.shape[1]), (len(position), 1, 1))
        return {"position": position, "root": root}, np.zeros(len(position), bool)
    found = search.modes(Laplace().max_iterations)
    position, root = found["mode"]["position"], found["mode"]["root"]
    identity = np.eye(position.shape[1])
    root = np.where(np.isfinite(root).all(axis=(1, 2), keepdims=True), root, identity)
    if problem.has_priors:
        # Deep in a funnel's neck the scale seems free, though it cannot move. Nothing would find the way out.
        sunk = found["walled_in"][:, None] & (np.linalg.norm(root, axis=2) > _SEEMINGLY_FREE)
        position, root = widened(search, position, root)
        in_neck = sunk.any(axis=1)
        position[in_neck] = np.where(sunk, search.starts(), found["mode"]["position"])[in_neck]
        root[in_neck] = _SPREAD_WITHOUT_MODE * identity
    return {"position": position, "root": root}, found["improper"]
