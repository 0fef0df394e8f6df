"""The "learnt" prior on effects: normals about zero, whose weights are fitted to all genes' estimates."""

from dataclasses import dataclass

import numpy as np

from countzoo.models.priors.notation import written
from countzoo.models.priors.prior import Prior
from countzoo.numerics.mixtures import fit_mixture

_COMPONENTS = 8


@dataclass(frozen=True)
class EffectMixture:
    weights: np.ndarray
    log2_sds: np.ndarray

    def prior(self) -> Prior:
        return Prior(f"Mixture(Categorical({written(self.weights)}), Normal(0, {written(self.log2_sds)}))")


def fit_effect_mixture(estimates: np.ndarray, errors: np.ndarray) -> EffectMixture:
    """Both are in log2. As in `nb_glm`, no component is much finer than the best genes' errors."""
    narrowest = np.quantile(errors, 0.1) / 2
    widest = max(np.abs(estimates).max(initial=0, where=errors < 10), 4 * narrowest, 2)
    scales = np.geomspace(narrowest, widest, _COMPONENTS)
    mixture = fit_mixture(estimates.reshape(-1, 1), errors.reshape(-1, 1, 1) ** 2, scales, off_centre=0)
    return EffectMixture(mixture.weights, mixture.scales)
