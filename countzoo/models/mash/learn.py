"""Patterns of sharing, learnt from the genes with the strongest effects."""

from dataclasses import replace

import numpy as np

from countzoo.models.mash.expectation import Genes, Pairs, baseline_steps, expect, fields
from countzoo.models.mash.patterns import Pattern, Prior

_STRONG_Z = 3.0
_MOST_STRONG = 2000
_FULL_RANK = 10
_SCALE = 0.5
_ADDED_VARIANCE = 0.01
_CLEAR_Z = 3.0
_MOST_ITERATIONS = 60
_FEWEST_GENES = 2.0
_NEEDED = (
    "elbo",
    "baseline_slope",
    "baseline_information",
    "precision",
    "linear",
    "factor_mean",
    "factor_root",
)


def z_scores(genes: Genes) -> np.ndarray:
    """Genes x conditions: signed root deviances from no effect, allowing for the least noise."""
    size = np.exp(genes.offset)
    observed, sizes = genes.counts.sum(axis=1), size.sum(axis=1)
    rate = (observed @ genes.subgroups.T / np.maximum(sizes @ genes.subgroups.T, 1e-300)) @ genes.subgroups
    expected = rate * sizes + 1e-12
    deviance = 2 * (observed * np.log(np.maximum(observed, 0.5) / expected) - observed + expected)
    excess = np.reshape(genes.least_psi2, (-1, 1)) * rate**2 * (size**2).sum(axis=1) / expected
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

    # Vectors first: a matrix that spans several of them would take their genes before they had turned to fit.
    vectors = [
        Pattern(f"learnt {k}", row[None], nothing).scaled()
        for k, row in enumerate(_varimax(low_rank[:number]), 1)
    ]
    prior, _ = _refine(genes, strong, Prior.of(conditions, vectors + canonical, [_SCALE]), free=number)
    starts = [each._replace(loadings=prior.loadings[index]) for index, each in enumerate(vectors, 1)]
    ranks = sorted({number, min(_FULL_RANK, conditions - 1)} - {1})
    starts += [Pattern(f"rank {rank}", low_rank[:rank], nothing).scaled() for rank in ranks]
    weights = np.insert(prior.weights, number + 1, [0.02] * len(ranks))
    prior = replace(Prior.of(conditions, starts + canonical, [_SCALE]), weights=weights / weights.sum())
    prior, errors = _refine(genes, strong, prior, free=len(starts))

    patterns = []
    for index, start in enumerate(starts, 1):
        loadings, error = prior.loadings[index, : len(start.loadings)], errors[index - 1]
        if prior.weights[index] * len(strong) >= _FEWEST_GENES:
            patterns += _regularised(Pattern(start.name, loadings, error), genes.subgroups)
    return patterns


def _varimax(directions: np.ndarray) -> np.ndarray:
    """Rotated so that each lies on few conditions. Principal components mix patterns of like strength."""
    rotated = directions
    for _ in range(100):
        left, _, right = np.linalg.svd(
            (rotated**3 - rotated * (rotated**2).mean(axis=1, keepdims=True)) @ directions.T
        )
        rotated = left @ right @ directions
    return rotated


def _refine(genes: Genes, strong: np.ndarray, prior: Prior, free: int) -> tuple[Prior, np.ndarray]:
    """EM for the weights, the baselines and the loadings of the `free` patterns after the null.

    Each pair has its own baseline, or a gene would stay with the pattern that its first baseline suits. Also
    returns the sampling variance of each free pattern in each condition.
    """
    pairs = Pairs.grid(strong, np.arange(len(prior.weights)))
    baseline, previous = genes.baseline[pairs.gene], -np.inf
    errors = np.zeros((free, prior.loadings.shape[2]))
    for iteration in range(_MOST_ITERATIONS):
        found = expect(genes, prior, pairs, fields(*_NEEDED), baseline=baseline, label="Learning patterns")
        step = baseline_steps(found["baseline_slope"], found["baseline_information"])
        width = np.linalg.slogdet(found["baseline_information"] + 1e-6 * np.eye(step.shape[1]))[1]
        elbo, zeta = pairs.weigh(
            found["elbo"] + ((step * found["baseline_slope"]).sum(axis=1) - width) / 2, prior.weights
        )
        baseline = baseline + step
        if iteration > 5 and abs(elbo.sum() - previous) < 1e-3 * len(strong):
            break
        previous = elbo.sum()

        loadings, ranks = prior.loadings.copy(), prior.ranks
        for index in range(1, free + 1 if iteration else 0):
            rows = pairs.component == index
            own = {name: values[rows] for name, values in found.items()}
            loadings[index, : ranks[index]], errors[index - 1] = _regress(
                own, zeta[rows], ranks[index], prior.scale[index]
            )
        weights = (np.bincount(pairs.component, zeta, len(prior.weights)) + 0.01) / len(strong)
        prior = replace(prior, loadings=loadings, weights=weights / weights.sum())
        if iteration == 1:  # A canonical pattern cannot turn towards the genes that it does not fit.
            kept = (pairs.component <= free) | (zeta > 1e-6)
            pairs, baseline = pairs[kept], baseline[kept]
    return prior, errors


def _regress(
    found: dict[str, np.ndarray], zeta: np.ndarray, rank: int, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The M step of one pattern: each condition's sites regressed on the genes' factors."""
    mean, root = found["factor_mean"][:, :rank], found["factor_root"][:, :rank, :rank]
    moments = mean[:, :, None] * mean[:, None] + root @ root.transpose(0, 2, 1)
    covariance = np.linalg.inv(
        np.tensordot(zeta[:, None] * found["precision"], moments, (0, 0)) + np.eye(rank) / 4
    )
    loadings = np.einsum("cij,cj->ic", covariance, (zeta[:, None] * found["linear"]).T @ mean)
    # Giving the factors unit variance again speeds EM up, and leaves its fixed point where it is.
    standard = np.linalg.cholesky((np.tensordot(zeta, moments, 1) + np.eye(rank)) / (zeta.sum() + 1))
    return standard.T @ loadings / np.sqrt(scale), np.einsum("cii->c", covariance) / scale


def _regularised(pattern: Pattern, subgroups: np.ndarray) -> list[Pattern]:
    """With its sampling variance and a little more on the diagonal; for a vector, also a version with zeros.

    A learnt vector is never exactly zero. Without such a version, a gene that changes in three conditions
    would be called in others for following the vector's noise.
    """
    loadings, error = pattern.loadings, pattern.diagonal
    if len(loadings) == 1:  # The baseline takes any common level; most conditions are then near zero.
        loadings = loadings - np.array([np.median(loadings[0, row > 0]) for row in subgroups]) @ subgroups
    largest = (loadings**2).sum(axis=0).max()
    if largest < 1e-6:
        return []
    dense = Pattern(pattern.name, loadings, error + _ADDED_VARIANCE * largest)
    clear = loadings[0] ** 2 > np.maximum(_CLEAR_Z**2 * error, 2 * _ADDED_VARIANCE * largest)
    if len(loadings) > 1 or not 1 < clear.sum() < len(clear):
        return [dense.scaled()]
    return [
        dense.scaled(),
        Pattern(f"{pattern.name}, sparse", loadings * clear, dense.diagonal * clear).scaled(),
    ]
