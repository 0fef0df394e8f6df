"""Each gene's baseline and random-effect variance before any effect is fitted, and the grid of scales."""

from dataclasses import replace

import numpy as np
import pandas as pd

from countzoo.models.mash.conditions import Layout
from countzoo.models.mash.e_step import Genes
from countzoo.models.mash.patterns import Prior
from countzoo.models.mash.variational_em import Fitted, maximise_elbo
from countzoo.models.rnaseq.dispersion import Profile, average_log_cpm, estimate_dispersions
from countzoo.models.rnaseq.glm import Genes as GLMGenes

_NEIGHBOURS = 301
_LEAST_PSI2 = 1e-8
_GRID_RATIO = 2.5
_SMALLEST_SCALE = 0.05**2


def prefit(
    counts: np.ndarray,
    offset: np.ndarray,
    layout: Layout,
    loadings: np.ndarray,
) -> Fitted:
    """The model without effects."""
    subgroups = layout.subgroups
    totals, sizes = (values.sum(axis=1) @ subgroups.T for values in (counts, np.exp(offset)))
    genes = Genes(
        counts,
        offset,
        subgroups,
        np.log((totals + 0.1) / (sizes + 1e-300)).clip(max=50),
        np.full(len(counts), 0.01),
        np.full(len(counts), _LEAST_PSI2),
    )
    null, no_effects = Prior.of(counts.shape[2], [], []), np.zeros((*counts.shape[1:], loadings.shape[1]))
    return maximise_elbo(genes, null, loadings, no_effects, fit_psi2=True, tolerance=1e-4, max_iterations=50)


def with_noise_alone(genes: Genes, layout: Layout, *, bounded: bool) -> Genes:
    """The prefit's variances hold the effects too. These do not, as far as the layout can tell."""
    if layout.has_own_noise:
        psi2 = np.minimum(genes.psi2, _among_most_conditions(genes))
        least = _typical_variances(genes) if bounded else genes.least_psi2
    else:
        groups = np.eye(len(layout.conditions)) if layout.replicated else genes.subgroups.T
        psi2 = least = _shared_variances(genes, groups)
    return replace(genes, psi2=np.maximum(psi2, least), least_psi2=least)


def null_elbo(genes: Genes, prefitted: Genes, *, fit_psi2: bool) -> np.ndarray:
    """Each gene's ELBO at its best parameters without effects: the Bayes factor's denominator."""
    psi2 = np.maximum(prefitted.psi2, genes.least_psi2) if fit_psi2 else genes.psi2
    start, null = (
        replace(genes, baseline=prefitted.baseline, psi2=psi2),
        Prior.of(genes.counts.shape[2], [], []),
    )
    none = np.zeros((0, 0))
    return maximise_elbo(start, null, none, none, fit_psi2=fit_psi2, tolerance=1e-5, max_iterations=50).elbo


def automatic_grid(genes: Genes) -> np.ndarray:
    """Variances from that of a 5% change to that of the largest change in the data."""
    largest = max(np.nanmax(np.abs(_log_ratios(genes))) ** 2, 1.0)
    steps = np.ceil(np.log(largest / _SMALLEST_SCALE) / np.log(_GRID_RATIO))
    return _SMALLEST_SCALE * _GRID_RATIO ** np.arange(steps + 1)


def _log_ratios(genes: Genes) -> np.ndarray:
    expected = np.exp(genes.log_means(slice(None)))
    return np.where(expected > 0, np.log((genes.counts + 0.5) / (expected + 0.5)), np.nan)


def _typical_variances(genes: Genes) -> np.ndarray:
    """The median psi2 of genes of like abundance, allowing for their baselines being fitted.

    A gene's own estimate falls to zero once some pattern fits its noise, and the noise is then called.
    """
    totals, (subgroups, conditions) = genes.counts.sum(axis=(1, 2)), genes.subgroups.shape
    ranked = pd.Series(genes.psi2).iloc[np.lexsort((genes.psi2, totals))]
    medians = ranked.rolling(_NEIGHBOURS, center=True, min_periods=1).median().sort_index().to_numpy()
    return medians * conditions / (conditions - subgroups)


def _among_most_conditions(genes: Genes) -> np.ndarray:
    """From the half of the conditions that lie closest together, less what Poisson noise gives."""
    ratios = np.sort(_log_ratios(genes)[:, 0], axis=1)
    present = np.isfinite(ratios).sum(axis=1)
    # The shortest interval that holds half of normal values is 1.35 sds long; less in a small sample.
    ahead = np.minimum(np.arange(ratios.shape[1]) + (present[:, None] + 1) // 2, ratios.shape[1] - 1)
    lengths = np.take_along_axis(ratios, ahead, axis=1) - ratios
    usable = np.arange(ratios.shape[1]) < np.maximum(present[:, None] // 2, 1)
    spread = np.nan_to_num(np.where(usable, lengths, np.inf).min(axis=1)) / 1.2
    measured = np.where(np.isfinite(genes.offset), genes.counts, np.nan)[:, 0]
    return spread**2 - 1 / (np.nanmedian(measured, axis=1) + 0.5)


def _shared_variances(genes: Genes, groups: np.ndarray) -> np.ndarray:
    """From the shared dispersions of a GLM with a mean for each column of conditions x `groups`."""
    present = np.isfinite(genes.offset)
    samples = present.any(axis=0)
    design = groups[np.nonzero(samples)[1]]
    counts, seen = genes.counts[:, samples], present[:, samples]
    log_size = np.where(seen, genes.offset[:, samples], 0)
    profile = Profile(GLMGenes(counts, log_size, 1.0 * seen, design), average_log_cpm(counts, log_size))
    return np.log1p(estimate_dispersions(profile, prior_df=None).shrunk)
