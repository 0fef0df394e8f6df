"""A gene's data as its declaration takes them, and its draws as ArviZ shows them."""

from typing import Any

import numpy as np

from countzoo.models.two_group.base import TwoGroupState
from countzoo.models.two_group.pilot import Pilot
from countzoo.protocol import Arrays, Labelled
from countzoo.results.table import LOG2


def gene_units(pilot: Pilot) -> dict[str, Any]:
    genes = pilot.genes.units()
    return {
        "counts": genes["counts"],
        "log_size": genes["log_size"],
        "estimate": pilot.estimate,
        "alpha": (pilot.alpha.shape, pilot.alpha.rate) if pilot.alpha else 1 / pilot.dispersion,
    }


def label_genes(state: TwoGroupState, draws: Arrays, rows: np.ndarray) -> Labelled:
    posterior = {"log2_fc": draws["change"] / LOG2, "level": draws["level"]}
    return Labelled(
        posterior | ({"dispersion": 1 / draws["alpha"]} if state.pilot.alpha else {}),
        observed={"counts": state.groups.genes.counts[rows].astype(np.int64)},
        dims={"counts": ["sample"]},
        coords={"sample": state.groups.samples},
    )
