"""A fit of `poisson_mash` as tables: the results, and the estimates."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from countzoo.errors import listed, warn
from countzoo.models.mash.conditions import Layout, contrast_weights
from countzoo.models.mash.draws import beta_draws
from countzoo.models.mash.options import Options
from countzoo.models.mash.posterior import draw_effects, linear_summary, mixtures, sampled_summary
from countzoo.models.mash.state import State
from countzoo.protocol import Arrays, Posterior
from countzoo.results.table import results_table

_MEDIAN_DRAWS = 1000


def results(options: Options, state: State, posterior: Posterior) -> pd.DataFrame:
    (names, weights), margin = comparisons(options, state), math.log(options.min_fold_change)
    columns = _variational_summary(state, weights, margin)
    if posterior.draws:
        beta = beta_draws(state.fitted, state.rows, state.names, posterior.draws["standard"])
        effects = contrasts(beta.reshape(len(beta), -1, beta.shape[-1]), weights, state.layout)
        beside = {f"variational_{name}": columns[name] for name in ("log2_fc", "se", "lfsr")}
        columns = sampled_summary(effects, margin) | beside
    columns["min_lfsr"] = np.broadcast_to(columns["lfsr"].min(axis=1, keepdims=True), columns["lfsr"].shape)
    if len(ruled_out := names[(columns["se"] < 1e-12).all(axis=0)]):
        warn(
            f"The fitted prior gives no weight to any effect in {listed(ruled_out, 4)}, so all are "
            "exactly 0 there. Either no change stands out from the noise, or the prior lacks its pattern."
        )

    gene = np.tile(np.arange(len(state.rows)), len(names))
    table = results_table(
        np.tile(state.features, len(names)),
        np.tile(np.isin(state.features, state.names), len(names)),
        replace(
            posterior, converged=posterior.converged[gene], diagnostics=_rows(posterior.diagnostics, gene)
        ),
        {name: values.T.ravel() for name, values in columns.items()},
        contrast=names.astype(object).repeat(len(state.features)),
        descriptions=_rows(state.descriptions, gene),
    )
    # The running mean of lfsr would also call doubtful rows, whose lfsr is too small to hold the level.
    return table.assign(fdr=table["lfsr"])


def comparisons(options: Options, state: State) -> tuple[np.ndarray, np.ndarray | None]:
    """A reference given after the fit replaces the fit's contrast, and the other way round."""
    reference = None if options.contrast and options.reference == state.reference else options.reference
    contrast = None if reference and options.contrast == state.contrast else options.contrast
    return contrast_weights(state.layout, reference, contrast)


def contrasts(beta: np.ndarray, weights: np.ndarray | None, layout: Layout) -> np.ndarray:
    """Of draws. Without weights, each condition against its subgroup's median."""
    if weights is not None:
        return beta @ weights.T
    effects, changed = beta.copy(), beta.any(axis=-1)
    drawn = beta[changed]
    medians = np.column_stack([np.median(drawn[:, members > 0], axis=1) for members in layout.subgroups])
    effects[changed] = drawn - medians[:, layout.subgroups.argmax(axis=0)]
    return effects


def estimates(state: State) -> dict[str, pd.DataFrame]:
    layout, fitted = state.layout, state.fitted
    genes, prior = fitted.genes, fitted.prior
    factors = [f"unwanted_{number + 1}" for number in range(state.loadings.shape[1])]
    of_samples = np.dstack([np.exp(state.log_size), fitted.unwanted_effects])[
        layout.replicate, layout.condition
    ]
    baselines = [f"baseline {name}".strip() for name in pd.unique(layout.subgroup)]
    of_genes = np.column_stack([genes.baseline, genes.psi2, genes.least_psi2, state.loadings])
    used = np.unique(prior.pattern[1:][prior.weights[1:] > 0])
    return {
        "samples": pd.DataFrame(
            of_samples, pd.Index(layout.samples, name="sample"), ["size_factor", *factors]
        ),
        "features": pd.DataFrame(
            of_genes,
            pd.Index(state.features[state.tested], name="feature"),
            [*baselines, "psi2", "least_psi2", *factors],
        ),
        "weights": pd.DataFrame(
            {"scale": prior.scale, "weight": prior.weights, "is_effect": prior.is_effect},
            pd.Index(prior.names[prior.pattern], name="pattern"),
        ),
        "covariances": pd.DataFrame(
            np.reshape([prior.covariance(index) for index in used], (-1, len(layout.conditions))),
            pd.Index(prior.names[used].repeat(len(layout.conditions)), name="pattern"),
            layout.conditions,
        ),
        "trace": pd.DataFrame(
            {"elbo": fitted.trace}, pd.RangeIndex(1, len(fitted.trace) + 1, name="iteration")
        ),
    }


def _variational_summary(state: State, weights: np.ndarray | None, margin: float) -> Arrays:
    parts, names = [], state.names
    for batch in mixtures(state.fitted, state.rows):
        own, names = names[: batch.genes], names[batch.genes :]
        if weights is None:
            beta = draw_effects(batch, own, 0, _MEDIAN_DRAWS)
            parts.append(sampled_summary(contrasts(beta, None, state.layout), margin))
        else:
            parts.append(linear_summary(batch, weights, margin))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _rows(columns: Arrays, rows: np.ndarray) -> Arrays:
    return {name: values[rows] for name, values in columns.items()}
