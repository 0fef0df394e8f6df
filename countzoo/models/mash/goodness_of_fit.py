"""The goodness-of-fit test: a gene's ELBO among those of counts simulated from the fitted model."""

from dataclasses import replace

import numpy as np

from countzoo.models.mash.e_step import Genes, Pairs, expect
from countzoo.models.mash.patterns import Prior
from countzoo.models.mash.variational_em import Fitted
from countzoo.numerics.noise import generators


def goodness_of_fit(fitted: Fitted, rows: np.ndarray, names: np.ndarray, simulations: int) -> np.ndarray:
    """For each gene in `rows`, the share of simulations whose ELBO is below its own."""
    genes, prior = fitted.genes, fitted.prior
    weights, loadings, diagonals = prior.mixture()
    observed, worse = gene_elbos(genes, prior, rows), np.zeros(len(rows))
    sources = list(zip(rows, genes.log_means(rows), generators(0, names), strict=True))
    for _ in range(simulations):
        counts = genes.counts.copy()
        for row, log_mean, random in sources:
            chosen = random.choice(len(weights), p=weights)
            shared = random.standard_normal(loadings.shape[1]) @ loadings[chosen]
            beta = random.normal(shared, np.sqrt(diagonals[chosen]))
            eta = random.normal(0, np.sqrt(genes.psi2[row]), log_mean.shape)
            counts[row] = random.poisson(np.exp(np.minimum(log_mean + beta + eta, 30)))
        worse += gene_elbos(replace(genes, counts=counts), prior, rows) < observed
    return (worse + 1) / (simulations + 1)


def gene_elbos(genes: Genes, prior: Prior, rows: np.ndarray) -> np.ndarray:
    pairs = Pairs.grid(rows, np.flatnonzero(prior.weights))
    found = expect(genes, prior, pairs, ("elbo",), label="Testing goodness of fit")
    return pairs.weigh(found["elbo"], prior.weights)[0] - genes.log_factorials()[rows]
