"""Guides moved between like cells, after which no target changes any gene."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from countzoo.data.counts import sample_column
from countzoo.design.formula import build_design
from countzoo.errors import listed, warn
from countzoo.models.glm_eiv.options import Options

_LIKE_CELLS = 20


@dataclass(frozen=True)
class Moves:
    """Cells swap their guides within sets that share the designs' factors and are of about the same depth."""

    block: np.ndarray
    depth: np.ndarray
    guide_columns: list[str]
    description: str

    @classmethod
    def between_like_cells(
        cls, models: Mapping[str, Options], cells: pd.DataFrame, blocks: list[str] | None
    ) -> "Moves":
        warn(
            "Fewer than two negative controls have cells, so the guides were moved between cells instead. "
            "That cannot show false calls that come from the real effects of other targets, or from the "
            "kind of cell that takes up guides. If there are non-targeting targets, set control_targets."
        )
        if blocks is None:
            blocks = sorted(
                {name for each in models.values() for name in build_design(each.design, cells).levels}
            )
        codes = [np.zeros(len(cells)), *(pd.factorize(sample_column(cells, name))[0] for name in blocks)]
        of_gene, of_guide = (
            {getattr(each, f"{side}_{key}") for each in models.values() for key in ("library_size", "offset")}
            for side in ("gene", "guide")
        )
        within = f", within blocks of {listed(blocks)}" * bool(blocks)
        return cls(
            np.unique(codes, axis=1, return_inverse=True)[1].ravel(),
            sum(each._responses()["gene"].offsets(cells) for each in models.values()),  # type: ignore[arg-type]
            sorted(filter(None, of_guide - of_gene)),
            f"Guides were moved between cells of like depth{within}.",
        )

    def draw(self, cells: pd.DataFrame, random: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
        """The cell from which each gets its guides, and the sheet to match."""
        order = np.lexsort([random.random(len(cells)), self.depth, self.block])
        source, run = np.empty_like(order), np.arange(len(cells)) // _LIKE_CELLS
        source[order] = order[np.lexsort([random.random(len(cells)), run, self.block[order]])]
        # The names go with the guides, and so do any assignments that are given by name.
        moved = {name: sample_column(cells, name).to_numpy()[source] for name in self.guide_columns}
        return source, cells.assign(**moved).set_axis(cells.index[source])
