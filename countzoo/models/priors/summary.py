"""A contrast's columns under a prior with no mass at zero, by the same rules from a mode or from draws."""

import numpy as np
from scipy.special import ndtr

from countzoo.engine.spill import by_pieces
from countzoo.protocol import Arrays, Posterior
from countzoo.results.effects import sampled_contrast, wald_test

TEST_AND_TAIL = (
    "The false discovery rate is the Benjamini-Hochberg adjustment of twice the posterior's smaller tail, or "
    "of the p-value of the test without the given priors if that was larger."
)
ESTIMATES = ("log2_fc", "se", "lower", "upper")


def effect_columns(posterior: Posterior, contrast: np.ndarray) -> Arrays:
    """From the site `coef`. A joint test has only `tail`."""
    if not (mode := posterior.mode):
        return sampled_contrast(posterior.draws["coef"], contrast)
    test = wald_test(mode.values["coef"] @ contrast.T, contrast @ mode.roots["coef"])
    tail = {"tail": test["p_value"] / 2}
    return {name: test[name] for name in ESTIMATES} | {"lfsr": tail["tail"]} | tail if "se" in test else tail


def posterior_columns(
    posterior: Posterior, contrast: np.ndarray, p_value: np.ndarray, margin: float | np.ndarray
) -> Arrays:
    """A call needs the model's classical test too, whose `p_value` is not shown.

    A posterior's tail is no error rate if the prior leans one way, or the approximation is too narrow. The
    larger of it and a p-value always is. `margin` is in natural logs.
    """
    columns = effect_columns(posterior, contrast)
    tail = np.maximum(columns["tail"], p_value / 2)
    if np.any(margin):
        columns["prob_exceeds"] = _beyond(posterior, contrast[0], np.broadcast_to(margin, len(tail)))
        tail = np.maximum(tail, (1 - columns["prob_exceeds"]) / 2)
    return columns | {"tail": tail}


def _beyond(posterior: Posterior, weights: np.ndarray, margin: np.ndarray) -> np.ndarray:
    if mode := posterior.mode:
        effect, error = mode.values["coef"] @ weights, np.linalg.norm(weights @ mode.roots["coef"], axis=1)
        return ndtr((effect - margin) / error) + ndtr((-effect - margin) / error)
    return by_pieces(
        lambda piece: (np.abs(piece[0] @ weights) > piece[1][:, None, None]).mean(axis=(1, 2)),
        (posterior.draws["coef"], margin),
    )
