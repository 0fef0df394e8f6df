"""Variational EM for given covariances: the weights, each gene's baseline and variance, and unwanted effects.

The paper's M steps for a gene's parameters crawl when its counts are large. These are Newton steps on the
ELBO with the approximation maximised out, and each is kept only if it raises the ELBO.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from countzoo.engine.chunks import put
from countzoo.errors import InputError, listed
from countzoo.models.mash.e_step import Genes, Pairs, baseline_steps, batches, expect
from countzoo.models.mash.patterns import Prior
from countzoo.numerics.mixtures import climb_weights
from countzoo.numerics.trees import Tree

_GENE_SETTLED = 1e-4
"""A gene rests while its next step promises a smaller gain."""
_FEWEST_GENES = 0.02
_HOPELESS = 12.0
_ROUGHLY_SETTLED = 0.1
_STEPS = ("baseline_slope", "baseline_information", "psi2_slope", "psi2_information")


@dataclass(frozen=True)
class Fitted:
    genes: Genes
    prior: Prior
    unwanted_effects: np.ndarray
    """rho, as replicates x conditions x factors."""
    trace: np.ndarray
    """The ELBO after each iteration."""
    converged: bool
    elbo: np.ndarray
    settled: np.ndarray
    """Each gene's ELBO, and whether its approximations settled."""


def maximise_elbo(
    genes: Genes,
    prior: Prior,
    loadings: np.ndarray,
    unwanted_effects: np.ndarray,
    *,
    fit_psi2: bool,
    tolerance: float,
    max_iterations: int,
) -> Fitted:
    """Until an iteration gains less than `tolerance` per gene. The offsets include the unwanted effects."""
    genes, prior, pairs = _screen(genes, prior)
    keep = ("elbo", "unsettled", *_STEPS, *(("pull", "information") if loadings.size else ()))
    found, reach = expect(genes, prior, pairs, keep, label="Fitting the prior"), np.ones(len(genes.psi2))
    trace, constant, converged, moving = [-np.inf], genes.log_factorials(), False, bool(loadings.size)
    while not converged and len(trace) <= max_iterations:
        prior = replace(prior, weights=_weights(pairs, found["elbo"], prior.weights, iterations=50))
        if moving:
            change, promised = _unwanted_step(genes, loadings, pairs, found, prior.weights)
            trial = replace(genes, offset=genes.offset + np.einsum("gd,tcd->gtc", loadings, change))
            tried = expect(trial, prior, pairs, keep, label="Fitting unwanted effects")
            gain = (
                pairs.weigh(tried["elbo"], prior.weights)[0] - pairs.weigh(found["elbo"], prior.weights)[0]
            ).sum()
            if gain > 0:
                genes, found, unwanted_effects = trial, tried, unwanted_effects + change
            moving = min(gain, promised) > tolerance * len(reach) / 10

        elbo, zeta = pairs.weigh(found["elbo"], prior.weights)
        trial, prospects = _gene_steps(genes, pairs, found, zeta, reach, fit_psi2)
        restless = prospects > _GENE_SETTLED
        if restless.any():
            rows = np.flatnonzero(restless[pairs.gene])
            stepping = pairs[rows]
            tried = expect(trial, prior, stepping, keep, label="Fitting genes")
            gains = np.zeros(len(elbo))
            gains[restless] = stepping.weigh(tried["elbo"], prior.weights)[0] - elbo[restless]
            gained = gains > 0
            accepted = gained[pairs.gene[rows]]
            put(found, rows[accepted], {name: values[accepted] for name, values in tried.items()})
            baseline, psi2 = (
                np.where(gained[:, None], trial.baseline, genes.baseline),
                np.where(gained, trial.psi2, genes.psi2),
            )
            genes = replace(genes, baseline=baseline, psi2=psi2)
            # On a parabola, a step that goes this many times too far gains what it did.
            overshoot = np.nan_to_num(2 - gains[restless] / prospects[restless], nan=4).clip(0.5, 4)
            reach[restless] = np.minimum(reach[restless] / overshoot, 1)
        elbo, zeta = pairs.weigh(found["elbo"], prior.weights)
        trace.append((elbo - constant).sum())
        converged = trace[-1] - trace[-2] < tolerance * len(reach)
    settled = np.isfinite(elbo) & (pairs.total(found["unsettled"], zeta) < 1e-3)
    return Fitted(
        genes, prior, unwanted_effects, np.array(trace[1:]), bool(converged), elbo - constant, settled
    )


def require_finite(elbo: np.ndarray, pairs: Pairs, prior: Prior) -> None:
    if len(bad := np.unique(prior.pattern[pairs.component[~np.isfinite(elbo)]])):
        raise InputError(
            f"The patterns {listed(prior.names[bad])} give some genes no finite likelihood. Check their "
            "covariances, and that the grid's scales are variances of natural logs."
        )


def _screen(genes: Genes, prior: Prior) -> tuple[Genes, Prior, Pairs]:
    """One look at every pair, each at its own best baseline, to drop those that cannot matter."""
    everyone, components = np.arange(len(genes.psi2)), np.arange(len(prior.weights))
    pairs, names = Pairs.grid(everyone, components), ("elbo", "baseline_slope", "baseline_information")
    if len(components) == 1:
        return genes, prior, pairs

    def at_best_baseline(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch = Pairs.grid(rows, components)
        found = expect(genes, prior, batch, names, settled=_ROUGHLY_SETTLED, label="Screening components")
        step = baseline_steps(found["baseline_slope"], found["baseline_information"])
        return found["elbo"] + (step * found["baseline_slope"]).sum(axis=1) / 2, step

    parts = map(at_best_baseline, batches(everyone, len(components) * (len(genes.subgroups) + 3) ** 2))
    elbo, steps = map(np.concatenate, zip(*parts, strict=True))
    require_finite(elbo, pairs, prior)
    weights = _weights(pairs, elbo, prior.weights, iterations=100)
    zeta = pairs.weigh(elbo, weights)[1]
    best = zeta.reshape(len(genes.psi2), -1).argmax(axis=1) + pairs.firsts
    needed = weights * len(best) >= _FEWEST_GENES
    needed[0] = True
    kept = (needed[pairs.component] & (zeta > np.exp(-_HOPELESS))) | (pairs.component == 0)
    weights = np.where(needed, weights + 1e-12, 0)
    return (
        replace(genes, baseline=genes.baseline + steps[best]),
        replace(prior, weights=weights / weights.sum()),
        pairs[kept],
    )


def _weights(pairs: Pairs, elbo: np.ndarray, weights: np.ndarray, iterations: int) -> np.ndarray:
    if len(weights) == 1:
        return weights
    relative = np.exp(elbo - pairs.spread(np.maximum.reduceat(elbo, pairs.firsts)))
    likelihoods = sparse.csr_array(
        (relative, pairs.component, np.r_[pairs.firsts, len(elbo)]), (len(pairs.firsts), len(weights))
    )
    likelihoods = (
        likelihoods.toarray() if len(elbo) > likelihoods.shape[0] * len(weights) / 2 else likelihoods
    )
    return climb_weights(likelihoods, weights, iterations=iterations)


def _gene_steps(
    genes: Genes, pairs: Pairs, found: Tree, zeta: np.ndarray, reach: np.ndarray, fit_psi2: bool
) -> tuple[Genes, np.ndarray]:
    """The genes after their steps, and the gain that each step promises."""
    slope, information, psi2_slope, psi2_information = (pairs.total(found[name], zeta) for name in _STEPS)
    step = reach[:, None] * baseline_steps(slope, information)
    psi2 = genes.psi2 + fit_psi2 * reach * psi2_slope / (psi2_information + 1e-12)
    psi2 = psi2.clip(genes.least_psi2, 4 * genes.psi2 + 0.5)
    promised = ((step * slope).sum(axis=1) + (psi2 - genes.psi2) * psi2_slope) / 2
    return replace(genes, baseline=genes.baseline + step, psi2=psi2), promised


def _unwanted_step(
    genes: Genes, loadings: np.ndarray, pairs: Pairs, found: Tree, weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Newton's, for each sample apart."""
    zeta = pairs.weigh(found["elbo"], weights)[1]
    slope = np.einsum("gtc,gd->tcd", pairs.total(found["pull"], zeta), loadings)
    information = np.einsum(
        "gtc,gd,ge->tcde", pairs.total(found["information"], zeta), loadings, loadings, optimize=True
    )
    step = (np.linalg.pinv(information, hermitian=True) @ slope[..., None])[..., 0]
    step /= max(1, np.abs(step @ loadings.T).max())
    return step, (step * slope).sum() / 2
