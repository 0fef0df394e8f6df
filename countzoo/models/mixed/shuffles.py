"""Some genes of a study, with shuffled labels added to its fixed effects."""

from dataclasses import replace

import numpy as np

from countzoo.models.mixed.state import Study
from countzoo.models.mixed.zero_groups import empty_cells, empty_samples
from countzoo.models.rnaseq.glm import FREE_SCALE


def with_labels(study: Study, columns: np.ndarray, rows: np.ndarray) -> Study:
    """Labels without an effect leave the variances as they were, so their prior need not be learnt again."""
    matrix, prior = np.hstack([study.design.matrix, columns]), study.variance_prior
    data = {name: values[rows] if values.ndim > 1 else values for name, values in study.data.items()}
    cells = None if study.cells is None else study.cells[rows]
    empty, empty_rows = (
        (empty_samples(data["counts"], matrix), None) if cells is None else empty_cells(cells, matrix)
    )
    return replace(
        study,
        features=study.features[study.tested][rows],
        tested=np.ones(len(rows), bool),
        design=replace(study.design, matrix=matrix, basis=np.eye(matrix.shape[1])),
        precision=np.eye(matrix.shape[1]) / FREE_SCALE**2,
        data=data,
        cells=cells,
        pooled=None,
        empty=empty,
        empty_rows=empty_rows,
        variance_prior=prior and replace(prior, centre=prior.centre[rows]),
    )
