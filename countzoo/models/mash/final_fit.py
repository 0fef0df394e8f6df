"""The prior's weights, from likelihoods that allow for the error of each gene's baseline and noise.

Point estimates are fitted to the gene's best component. They make that component far too sure, and a few
noisy genes then earn it the weight by which they are called.
"""

from dataclasses import replace

import numpy as np

from countzoo.models.mash.e_step import Pairs, expect
from countzoo.models.mash.noise_prior import noise_prior
from countzoo.models.mash.pattern_selection import supported_weights
from countzoo.models.mash.variational_em import Fitted, require_finite


def integrated(first: Fitted, learnt: np.ndarray) -> tuple[Fitted, np.ndarray]:
    """From the fit with point estimates, whose unwanted effects stay. Also each gene's ELBO under the null.

    `learnt` marks the patterns whose loadings came from these genes.
    """
    genes = replace(first.genes, noise_prior=noise_prior(first.genes, first.prior))
    used, count = np.union1d(0, np.flatnonzero(first.prior.weights)), len(genes.psi2)
    pairs, names = Pairs.grid(np.arange(count), used), ("elbo", "unsettled", "shift", "log_psi2")
    found = expect(genes, first.prior, pairs, names, label="Weighing the patterns")
    require_finite(found["elbo"], pairs, first.prior)
    elbos = found["elbo"].reshape(count, -1)
    prior = replace(first.prior, weights=supported_weights(first.prior, used, elbos, learnt))

    elbo, zeta = pairs.weigh(found["elbo"], prior.weights)
    unsettled, shift, log_psi2 = (pairs.total(found[name], zeta) for name in names[1:])
    genes, constant = (
        replace(genes, baseline=genes.baseline + shift, psi2=np.exp(log_psi2)),
        genes.log_factorials(),
    )
    fitted = replace(first, genes=genes, prior=prior, elbo=elbo - constant, settled=unsettled < 1e-3)
    return fitted, elbos[:, 0] - constant
