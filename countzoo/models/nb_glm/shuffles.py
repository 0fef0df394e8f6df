"""The classical test once more, on some genes and with shuffled labels added to the design."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from countzoo.design.design import Design
from countzoo.models.nb_glm import outliers
from countzoo.models.nb_glm.classical import classical_test
from countzoo.models.nb_glm.options import Options
from countzoo.models.rnaseq.dispersion import Dispersions
from countzoo.models.rnaseq.glm import Genes, GLMFit, fit_glm
from countzoo.protocol import NOT_CONVERGED, Refitting

SharedStages = Callable[[Genes, Design, np.ndarray], tuple[Genes, Dispersions, GLMFit, object]]

_ADVICE = 'Use the model "robust_glm", which a few extreme samples do not mislead.'


def refitting(
    options: Options, stages: SharedStages, genes: Genes, design: Design, abundance: np.ndarray
) -> Refitting:
    samples, size = design.matrix.shape

    def p_values(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        plain = replace(
            genes.subset(rows), weights=np.ones(samples), design=np.hstack([design.matrix, columns])
        )
        some, dispersions, rough, _ = stages(plain, design, abundance[rows])
        contrast = np.eye(columns.shape[1], some.design.shape[1], size)
        full = fit_glm(some, dispersions.shrunk, rough.coef)
        test = classical_test(some, dispersions, full, contrast, options)
        return np.where(test["status"] == NOT_CONVERGED, np.nan, test["p_value"])

    passes = 1 + outliers.ROUNDS * (options.outliers == "downweight")
    seconds = passes * samples * (2.3e-6 + 1e-7 * (genes.design.shape[1] + 1) ** 2)
    contrasts = list(options._contrasts(design, extra_columns=0).values())
    return Refitting(design, contrasts, len(abundance), p_values, seconds, _ADVICE)
