"""The effective lengths that come with estimated counts."""

import numpy as np
from anndata import AnnData

from countzoo.errors import InputError

LENGTH_LAYER = "effective_length"


def effective_lengths(data: AnnData, features: np.ndarray) -> np.ndarray | None:
    """Of the chosen features x samples, if the data have them."""
    if LENGTH_LAYER not in data.layers:
        return None
    layer = data.layers[LENGTH_LAYER]
    lengths = np.asarray(layer.toarray() if hasattr(layer, "toarray") else layer, float).T[features]
    if len(bad := np.argwhere(~(np.isfinite(lengths) & (lengths > 0)))):
        gene, sample = bad[0]
        raise InputError(
            f"In the layer {LENGTH_LAYER!r}, the length of gene {data.var_names[features][gene]!r} in sample "
            f"{data.obs_names[sample]!r} is {lengths[gene, sample]}. Make it positive, or remove the layer."
        )
    return lengths
