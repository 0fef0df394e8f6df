"""Cells in pools, and in arrays of a few standard sizes, so that one compiled program serves many studies.

A *pool* is the cells that have the same random effects: with a donor's intercept alone, one donor's. A *tile*
is a fixed number of places for cells of one pool, which makes a sum over a pool a plain sum of arrays.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countzoo.models.mixed.blocks import Factor
from countzoo.models.mixed.likelihood import Layout

_TILE = 32
_FEWEST_PLACES, _FEWEST_POOLS = 4096, 12


class Tiles(NamedTuple):
    """The places run through the first of every tile, then through the second, and so on."""

    cells: np.ndarray
    """At each place. A spare place repeats a cell of its pool."""
    is_spare: np.ndarray
    layout: Layout
    pools: Factor


class Pools:
    def __init__(self, layout: Layout) -> None:
        self._of_cells = layout
        self._codes = np.zeros(layout.fixed.shape[1], np.int64)
        for factor in layout.factors:
            for values in (factor.codes, *np.round(factor.columns, 9)):
                own = pd.factorize(np.asarray(values), sort=True)[0]
                self._codes = pd.factorize(self._codes * (own.max() + 1) + own, sort=True)[0]
        _, self._first, self.sizes = np.unique(self._codes, return_index=True, return_counts=True)
        self._room = _room_for(len(self.sizes), _FEWEST_POOLS)

    def layout(self) -> Layout:
        """With a sample for each pool, and then spare ones that no effect reaches."""
        cells = np.pad(self._first, (0, self._room - len(self._first)), "edge")
        layout, is_pool = self._layout_at(cells, cells), np.arange(self._room) < len(self._first)
        return layout._replace(
            factors=tuple(each._replace(columns=each.columns * is_pool) for each in layout.factors)
        )

    def tiles(self) -> Tiles:
        needed = -(-self.sizes // _TILE)
        count = room_for_cells(_TILE * needed.sum()) // _TILE
        pools = np.pad(np.arange(len(needed)).repeat(needed), (0, count - needed.sum()), "edge")
        skipped = _TILE * needed - self.sizes
        places = np.arange(len(self._codes)) + (skipped.cumsum() - skipped).repeat(self.sizes)
        cells, is_spare = self._first[pools].repeat(_TILE), np.ones(count * _TILE, bool)
        cells[places], is_spare[places] = np.argsort(self._codes, kind="stable"), False
        cells, is_spare = (each.reshape(count, _TILE).T.ravel() for each in (cells, is_spare))
        members: Any = pools, np.ones((1, len(cells)))
        return Tiles(cells, is_spare, self._layout_at(cells, cells[:count]), Factor(self._room, *members))

    def _layout_at(self, cells: np.ndarray, coded: np.ndarray) -> Layout:
        whole = self._of_cells
        local, *others = (
            Factor(each.levels, each.codes[coded], each.columns[:, cells]) for each in whole.factors
        )
        local = local._replace(levels=_room_for(local.levels, _FEWEST_POOLS))
        return Layout(whole.fixed[:, cells], (local, *others), whole.shear_places)


def without_spare_levels(layout: Layout, effects: np.ndarray) -> np.ndarray:
    """Along the last axis: from the effects in a layout of its `Pools` to its own."""
    local, *others = (factor.size for factor in layout.factors)
    return np.delete(effects, slice(local, effects.shape[-1] - sum(others)), axis=-1)


def room_for_cells(count: int) -> int:
    return _room_for(count, _FEWEST_PLACES)


def _room_for(count: int, least: int) -> int:
    """The next power of two, or three quarters of it."""
    power = 1 << (int(count) - 1).bit_length()
    return max(least, power if 4 * count > 3 * power else 3 * power // 4)
