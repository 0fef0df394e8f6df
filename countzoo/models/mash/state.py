"""From the data to the fitted prior: what a fit of `poisson_mash` keeps."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError, unknown, warn
from countzoo.models.mash.conditions import Layout, contrast_weights
from countzoo.models.mash.e_step import Genes
from countzoo.models.mash.final_fit import integrated
from countzoo.models.mash.goodness_of_fit import goodness_of_fit
from countzoo.models.mash.inputs import read_inputs
from countzoo.models.mash.options import Options
from countzoo.models.mash.pattern_learning import learn_patterns, strong_genes, z_scores
from countzoo.models.mash.patterns import Pattern, Prior, canonical_patterns, joined, read_patterns
from countzoo.models.mash.prefit import automatic_grid, null_elbo, prefit, with_noise_alone
from countzoo.models.mash.variational_em import Fitted, maximise_elbo
from countzoo.protocol import Arrays

_FEW_STRONG = 100
_NOISY = 0.1


@dataclass(frozen=True)
class State:
    features: np.ndarray
    tested: np.ndarray
    layout: Layout
    log_size: np.ndarray
    loadings: np.ndarray
    fitted: Fitted
    rows: np.ndarray
    """The tested genes that get a posterior."""
    descriptions: Arrays
    """Columns of the results with an entry for each of those."""
    sampled: bool
    reference: str | None
    contrast: dict[str, dict[str, float]] | None
    """Those of the fit, which tell what `Fit.results` has changed."""

    @property
    def names(self) -> np.ndarray:
        return self.features[self.tested][self.rows]


def fit_prior(options: Options, data: AnnData, *, sampled: bool) -> State:
    layout, tested, counts, log_size, loadings = read_inputs(options, data)
    # A mistake in these should not wait for the fit.
    contrast_weights(layout, options.reference, options.contrast)
    given = [] if options.covariances is None else read_patterns(options.covariances, layout.conditions)
    features = data.var_names.to_numpy(str)
    rows = _chosen(options.only_features, features[tested])

    first = prefit(counts, log_size, layout, loadings)
    genes = with_noise_alone(first.genes, layout, bounded=options.noise_floor)
    _warn_of_noise(genes, layout)
    canonical = canonical_patterns(layout.conditions, independent=layout.replicated)
    canonical = canonical if options.canonical_patterns else []
    learnt = _learnt_patterns(genes, canonical, options.learnt_patterns)
    if not (patterns := joined(given, learnt + canonical)):
        raise InputError(
            "The prior has no pattern but the null. Give covariances, or allow canonical_patterns."
        )
    prior = Prior.of(len(layout.conditions), patterns, options.grid or automatic_grid(genes))
    fitted = maximise_elbo(
        genes,
        replace(prior, noise_variance=math.log(options.noise_fold_change) ** 2),
        loadings,
        first.unwanted_effects,
        fit_psi2=layout.has_own_noise,
        tolerance=options.tolerance,
        max_iterations=options.max_iterations,
    )
    if not fitted.converged:
        warn(f"The ELBO was still rising after {options.max_iterations} iterations. Raise max_iterations.")

    if options.point_estimates:
        without_effects = null_elbo(fitted.genes, first.genes, fit_psi2=layout.has_own_noise)
    else:
        fitted, without_effects = integrated(fitted, np.isin(prior.names, [each.name for each in learnt]))
    descriptions = {
        "log10_bayes_factor": (fitted.elbo - without_effects)[rows] / math.log(10),
        "elbo": fitted.elbo[rows],
        "psi2": fitted.genes.psi2[rows],
    }
    if options.goodness_of_fit:
        names = features[tested][rows]
        descriptions["goodness_of_fit"] = goodness_of_fit(fitted, rows, names, options.goodness_of_fit)
    return State(
        features,
        tested,
        layout,
        log_size.max(axis=0),
        loadings,
        fitted,
        rows,
        descriptions,
        sampled,
        options.reference,
        options.contrast,
    )


def _chosen(features: list[str] | None, tested: np.ndarray) -> np.ndarray:
    rows = pd.Index(tested).get_indexer(features or tested)
    if features and (rows < 0).any():
        raise unknown("tested gene in `only_features`", features[rows.argmin()], tested)
    return np.unique(rows)


def _warn_of_noise(genes: Genes, layout: Layout) -> None:
    if not layout.replicated and not layout.has_own_noise:
        warn(
            f"With {len(layout.conditions)} conditions and no replicates, effects can hardly be told from "
            "noise, and little will be found. If there are replicates, name their column in `replicate`."
        )
    if layout.has_own_noise and (noise := math.sqrt(np.median(genes.least_psi2))) > _NOISY:
        warn(
            f"Genes typically vary between conditions by {noise:.0%} beyond counting noise, and no "
            "replicates tell that from effects. Changes that few genes share will be missed, and "
            "noise that many share can pass for effects: use unwanted_factors or replicates."
        )


def _learnt_patterns(genes: Genes, canonical: list[Pattern], number: int) -> list[Pattern]:
    if not number:
        return []
    z = z_scores(genes)
    strong = strong_genes(z)
    few = f"Only {len(strong)} genes have effects strong enough to learn patterns from"
    if len(strong) < 2 * number + 10:
        warn(f"{few}, so none were.")
        return []
    if len(strong) < _FEW_STRONG:
        warn(f"{few}, so they are uncertain, and so is which conditions a gene changes in.")
    return learn_patterns(genes, z, strong, canonical, number)
