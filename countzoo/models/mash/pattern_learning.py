"""Patterns of sharing, learnt from the genes with the strongest effects."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, logsumexp, ndtr

from countzoo.models.mash.e_step import Genes, Pairs, baseline_steps, expect
from countzoo.models.mash.pattern_selection import supported
from countzoo.models.mash.patterns import Pattern, Prior
from countzoo.protocol import Arrays

_STRONG_Z = 3.0
_MOST_STRONG = 2000
_FULL_RANK = 10
_SCALE = 0.5
_ADDED_VARIANCE = 0.01
_CLEAR_Z = 3.0
_MOST_ITERATIONS = 60
_SCALES = (0.1, 0.5, 2.5)
_FOR_LOADINGS = ("precision", "linear", "factor_mean", "factor_root")


class _Refined(NamedTuple):
    prior: Prior
    errors: np.ndarray
    """The sampling variance of each pattern's loadings in each condition, for those that were free."""
    elbo: np.ndarray
    """Strong genes x components."""


def z_scores(genes: Genes) -> np.ndarray:
    """Genes x conditions: signed root deviances from no effect, allowing for the least noise."""
    size = np.exp(genes.offset)
    observed, sizes = genes.counts.sum(axis=1), size.sum(axis=1)
    rate = (observed @ genes.subgroups.T / np.maximum(sizes @ genes.subgroups.T, 1e-300)) @ genes.subgroups
    expected = rate * sizes + 1e-12
    deviance = 2 * (observed * np.log(np.maximum(observed, 0.5) / expected) - observed + expected)
    excess = genes.least_psi2[:, None] * rate**2 * (size**2).sum(axis=1) / expected
    return np.sign(observed - expected) * np.sqrt(np.maximum(deviance, 0) / (1 + excess))


def strong_genes(z: np.ndarray) -> np.ndarray:
    largest = np.abs(z).max(axis=1)
    return np.sort(np.argsort(-largest, kind="stable")[: min(_MOST_STRONG, (largest >= _STRONG_Z).sum())])


def learn_patterns(
    genes: Genes, z: np.ndarray, strong: np.ndarray, canonical: list[Pattern], number: int
) -> list[Pattern]:
    """Principal components of the z-scores, refined by variational EM beside the canonical patterns."""
    conditions = z.shape[1]
    # A few enormous z-scores would otherwise be the components.
    tempered = z[strong] / np.sqrt(np.abs(z[strong]).max(axis=1, keepdims=True))
    _, lengths, directions = np.linalg.svd(tempered, full_matrices=False)
    number, nothing = min(number, conditions - 1), np.zeros(conditions)
    low_rank = directions * lengths[:, None]

    def refined(patterns: list[Pattern], weights: np.ndarray | None = None) -> tuple[list[Pattern], _Refined]:
        prior = Prior.of(conditions, patterns + canonical, [_SCALE])
        prior = prior if weights is None else replace(prior, weights=weights / weights.sum())
        found = _refine(genes, strong, prior, len(patterns))
        return [
            each._replace(loadings=found.prior.loadings[index, : len(each.loadings)])
            for index, each in enumerate(patterns, 1)
        ], found

    # Vectors first: a matrix that spans several of them would take their genes before they had turned to fit.
    vectors = enumerate(_varimax(low_rank[:number]), 1)
    patterns, found = refined([Pattern(f"learnt {k}", row[None], nothing).scaled() for k, row in vectors])
    ranks = sorted({number, min(_FULL_RANK, conditions - 1)} - {1})
    patterns += [Pattern(f"rank {rank}", low_rank[:rank], nothing).scaled() for rank in ranks]
    patterns, found = refined(patterns, np.insert(found.prior.weights, number + 1, [0.02] * len(ranks)))

    if not (kept := supported(found.prior, found.elbo, len(patterns))).any():
        return []
    if not kept.all():  # The genes of a pattern's twin now sharpen the pattern.
        weights = np.delete(found.prior.weights, 1 + np.flatnonzero(~kept))
        patterns, found = refined(list(compress(patterns, kept)), weights)
    versions = [
        version
        for each, error in zip(patterns, found.errors, strict=True)
        for version in _regularised(each._replace(diagonal=error), genes.subgroups)
    ]
    # A pattern's small entries face the same test, as its full version competes with the sparse one.
    prior = Prior.of(conditions, versions + canonical, _SCALES)
    return list(compress(versions, supported(prior, _elbos(genes, strong, prior)[0], len(versions))))


def _varimax(directions: np.ndarray) -> np.ndarray:
    """Rotated so that each lies on few conditions. Principal components mix patterns of like strength."""
    rotated = directions
    for _ in range(100):
        left, _, right = np.linalg.svd(
            (rotated**3 - rotated * (rotated**2).mean(axis=1, keepdims=True)) @ directions.T
        )
        rotated = left @ right @ directions
    return rotated


def _refine(genes: Genes, strong: np.ndarray, prior: Prior, learnt: int) -> _Refined:
    """EM for the weights, and for the loadings of the `learnt` patterns after the null."""
    elbo, baseline = _elbos(genes, strong, prior)
    turning = slice(1, learnt + 1)
    pairs, ranks = Pairs.grid(strong, np.arange(learnt) + 1), prior.ranks
    baseline, previous = baseline[:, turning].reshape(len(pairs.gene), -1), -np.inf
    errors = np.zeros((learnt, prior.loadings.shape[2]))
    for iteration in range(_MOST_ITERATIONS):
        found, baseline = _at_own_baselines(genes, prior, pairs, baseline, _FOR_LOADINGS)
        elbo[:, turning] = found["elbo"].reshape(len(strong), learnt)
        total = logsumexp(elbo, axis=1, b=prior.weights, keepdims=True)
        if iteration > 5 and abs(total.sum() - previous) < 1e-3 * len(strong):
            break
        zeta, previous, loadings = np.exp(elbo - total) * prior.weights, total.sum(), prior.loadings.copy()
        for index in range(1, learnt + 1):
            own = {name: values[index - 1 :: learnt] for name, values in found.items()}
            loadings[index, : ranks[index]], errors[index - 1] = _regress(own, zeta[:, index], ranks[index])
        weights = zeta.sum(axis=0) + 0.01
        prior = replace(prior, loadings=loadings, weights=weights / weights.sum())
    return _Refined(prior, errors, elbo)


def _elbos(genes: Genes, strong: np.ndarray, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Strong genes x components, and the baselines that give them."""
    pairs = Pairs.grid(strong, np.arange(len(prior.weights)))
    baseline = _at_own_baselines(genes, prior, pairs, genes.baseline[pairs.gene])[1]
    found, baseline = _at_own_baselines(genes, prior, pairs, baseline)
    return found["elbo"].reshape(len(strong), -1), baseline.reshape(len(strong), len(prior.weights), -1)


def _at_own_baselines(
    genes: Genes, prior: Prior, pairs: Pairs, baseline: np.ndarray, more: tuple[str, ...] = ()
) -> tuple[Arrays, np.ndarray]:
    """The E step, with each pair's baseline integrated out of its ELBO; and better baselines.

    With one baseline for all its pairs, a gene would stay with the pattern that its first baseline suits.
    """
    names = ("elbo", "baseline_slope", "baseline_information", *more)
    found = expect(genes, prior, pairs, names, own={"baseline": baseline}, label="Learning patterns")
    step = baseline_steps(found["baseline_slope"], found["baseline_information"])
    width = np.linalg.slogdet(found["baseline_information"] + 1e-6 * np.eye(step.shape[1]))[1]
    found["elbo"] += ((step * found["baseline_slope"]).sum(axis=1) - width) / 2
    return found, baseline + step


def _regress(found: Arrays, zeta: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The M step of one pattern: each condition's sites regressed on the genes' factors."""
    mean, root = found["factor_mean"][:, :rank], found["factor_root"][:, :rank, :rank]
    moments = mean[:, :, None] * mean[:, None] + root @ root.transpose(0, 2, 1)
    covariance = np.linalg.inv(
        np.tensordot(zeta[:, None] * found["precision"], moments, (0, 0)) + np.eye(rank) / 4
    )
    loadings = np.einsum("cij,cj->ic", covariance, (zeta[:, None] * found["linear"]).T @ mean)
    # Giving the factors unit variance again speeds EM up, and leaves its fixed point where it is.
    standard = np.linalg.cholesky((np.tensordot(zeta, moments, 1) + np.eye(rank)) / (zeta.sum() + 1))
    return standard.T @ loadings / np.sqrt(_SCALE), np.einsum("cii->c", covariance) / _SCALE


def _regularised(pattern: Pattern, subgroups: np.ndarray) -> list[Pattern]:
    """With its sampling variance and a little more on the diagonal; also a version with zeros.

    A learnt pattern is never exactly zero. Without such a version, a gene that changes in three conditions
    would be called in others for following the pattern's noise.
    """
    loadings, error = pattern.loadings, pattern.diagonal
    # The baseline takes any common level; most conditions are then near zero.
    centred = (
        loadings - np.column_stack([np.median(loadings[:, row > 0], axis=1) for row in subgroups]) @ subgroups
    )
    loadings = centred if (rank := len(loadings)) == 1 else loadings
    largest = (loadings**2).sum(axis=0).max()
    if largest < 1e-6:
        return []
    dense = Pattern(pattern.name, loadings, error + _ADDED_VARIANCE * largest)
    by_chance = chdtri(rank, 2 * ndtr(-_CLEAR_Z)) / rank * error
    clear = (centred**2).sum(axis=0) > np.maximum(by_chance, 2 * _ADDED_VARIANCE * largest)
    if not 1 < clear.sum() < len(clear):
        return [dense.scaled()]
    sparse = centred * clear
    if rank > clear.sum():  # The same covariance, with no more rows than it needs.
        sparse = np.linalg.svd(sparse)[0].T[: clear.sum()] @ sparse
    return [dense.scaled(), Pattern(f"{pattern.name}, sparse", sparse, dense.diagonal * clear).scaled()]
