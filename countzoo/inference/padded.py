"""`laplace` on a padded problem, so that subsets of different sizes share its programs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from countzoo.engine.padding import cropped, padded
from countzoo.inference.laplace import Laplace
from countzoo.protocol import Arrays, Backend, Mode, Model, Posterior, Problem


def with_padding(model: Model, backend: Backend) -> Backend:
    """The same backend, as far as results go. A model allows this with a method `padded`."""
    pad = getattr(model, "padded", None)
    if type(backend) is not Laplace or pad is None or getattr(model, "priors", None):
        return backend
    return _PaddedLaplace(**dict(backend), pad=pad)


class _PaddedLaplace(Laplace):
    pad: Callable[[Problem], Problem]
    """It may lengthen the observed sites, and one latent vector with entries that affect nothing."""

    def fit(self, problem: Problem) -> Posterior:
        if problem.solution:
            return super().fit(problem)
        posterior = super().fit(self.pad(problem))
        return _resized(posterior, problem, cropped)

    def draws(self, problem: Problem, posterior: Posterior, rows: np.ndarray) -> Arrays:
        if problem.solution:
            return super().draws(problem, posterior, rows)
        larger = self.pad(problem)
        draws = super().draws(larger, _resized(posterior, larger, padded), rows)
        return _sites_resized(draws, problem, cropped)

    def predictive(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
        larger = self.pad(problem)
        found = super().predictive(larger, _sites_resized(draws, larger, padded), rows)
        return {site: cropped(values, problem.units[site].shape[1]) for site, values in found.items()}


def _sites_resized(sites: Arrays, like: Problem, resize: Callable[..., np.ndarray]) -> Arrays:
    return sites | {site: resize(sites[site], *start.shape[1:]) for site, start in like.start.items()}


def _resized(posterior: Posterior, like: Problem, resize: Callable[..., np.ndarray]) -> Posterior:
    """For a mode of that one latent vector alone."""
    ((site, start),), mode = like.start.items(), posterior.mode
    assert mode is not None
    position, root = resize(mode.position, start.shape[1]), resize(mode.root, start.shape[1], start.shape[1])
    return replace(posterior, mode=Mode({site: position}, {site: root}, position, root))
