"""A contrast's posterior summaries, under the learnt prior on effects."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from countzoo.engine.chunks import map_units
from countzoo.engine.spill import by_pieces
from countzoo.models.nb_glm.priors import EffectPrior
from countzoo.numerics.linalg import times
from countzoo.numerics.mixtures import (
    NULL_BIAS,
    OFF_CENTRE,
    component_probabilities,
    fit_mixture,
    normal_log_likelihoods,
)
from countzoo.numerics.noise import normal
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Mode
from countzoo.results.table import sampled_effect

_MOST_DOUBT = 1 / 3
_PAIRS_OF_DRAWS = 500


def posterior_summary(
    draws: np.ndarray, prior: EffectPrior, contrast: np.ndarray, *, margin: float
) -> Arrays:
    """`draws` is genes x chains x draws x coefficients. With a margin, the null is an effect within it."""
    touched = prior.touched_by(contrast)
    columns = by_pieces(lambda batch: _summarise(batch, prior, touched, contrast, margin), draws)
    null, mean, covariance = (columns.pop(name) for name in ("null", "mean", "covariance"))

    # A factor can matter while two of its levels are alike. How often is learnt from the other genes.
    if len(contrast) < prior.blocks[touched].sum() or len(prior.blocks) - 1 in touched:
        scales = np.r_[0, np.geomspace(np.sqrt(np.median(covariance[:, 0, 0])), 2 * np.abs(mean).max(), 8)]
        mixture = fit_mixture(
            mean, covariance, scales, 1 - null, 0 if prior.as_in_first_release else OFF_CENTRE
        )
        likelihoods = normal_log_likelihoods(mean, covariance, mixture.scales, mixture.centres)
        null += (1 - null) * component_probabilities(likelihoods, mixture.weights)[:, 0]

    columns["prob_null"] = 1 - columns["prob_exceeds"] if margin else null
    if len(contrast) == 1:
        columns["lfsr"] = null + (1 - null) * columns.pop("wrong_sign")
    return columns


def draws_about(mode: Mode) -> np.ndarray:
    """Of the coefficients, so that a normal approximation is summarised by the same rules."""
    return map_units(_normal_draws, {"coef": mode.values["coef"], "root": mode.roots["coef"]}, widest=64)


def _normal_draws(gene: Tree, shared: Tree) -> jax.Array:
    noise = normal(jnp.uint64(0), (1, _PAIRS_OF_DRAWS, 1, gene["root"].shape[1]))
    return (gene["coef"] + times(gene["root"], jnp.hstack([noise, -noise]))).astype(jnp.float32)


def fdr_without_doubtful_calls(table: pd.DataFrame) -> pd.Series:
    """A mean over a long list of sure calls has room for rows that are plainly unchanged.

    So a row needs odds of two to one for its change and its sign, also if half the genes were unchanged
    beforehand: its own counts must speak for it. Otherwise its `fdr` is no less than its chance to be wrong.
    """
    null = table["prob_null"]
    prior_odds = (null.sum() + NULL_BIAS) / ((1 - null).sum() + 1)
    doubt = np.fmax(table["lfsr"], null / (null + (1 - null) * min(prior_odds, 1)))
    return table["fdr"].mask(doubt > _MOST_DOUBT, np.maximum(table["fdr"], doubt))


def _summarise(
    batch: np.ndarray, prior: EffectPrior, touched: np.ndarray, contrast: np.ndarray, margin: float
) -> Arrays:
    """With `mean`, `covariance` and `wrong_sign` given that the contrast's terms are not all null."""
    coef = np.nan_to_num(batch.reshape(len(batch), -1, batch.shape[-1])).astype(float)
    null = prior.narrowest_share(coef, touched)
    weights = (1 - null + 1e-12) / (1 - null + 1e-12).sum(axis=1, keepdims=True)

    effect = coef @ contrast.T
    mean = np.einsum("gd,gdi->gi", weights, effect)
    centred = effect - mean[:, None]
    covariance = (weights[..., None] * centred).transpose(0, 2, 1) @ centred + 1e-300 * np.eye(len(contrast))
    columns = {"null": null.mean(axis=1), "mean": mean, "covariance": covariance}
    if len(contrast) == 1:
        positive = np.clip((weights * (effect[..., 0] > 0)).sum(axis=1), 0, 1)
        columns |= sampled_effect(effect[..., 0]) | {"wrong_sign": np.minimum(positive, 1 - positive)}
    if margin:
        columns["prob_exceeds"] = (np.abs(effect[..., 0]) > margin).mean(axis=1)
    return columns
