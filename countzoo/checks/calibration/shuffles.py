"""Fake groups of samples, between which nothing differs but by chance.

They copy the real design: each block keeps its real share of tested samples, and a group of samples that
has one real level, such as a donor's, moves as a whole. Real effects stay out in one of two ways. Shuffled
*across* the real levels, the groups are balanced on those, and the real factor becomes a covariate. Shuffled
*within* one real level, the other samples are left out.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from countzoo.checks.calibration.question import Question
from countzoo.data.counts import sample_column
from countzoo.errors import InputError, listed, warn

LEFT_OUT = -2
_TRIES = 4000
_LEAST_PER_GROUP = 2
_FEW_SHUFFLES = 5


@dataclass(frozen=True)
class Shuffles:
    sides: np.ndarray
    """Rounds x samples, coded as `Question.side` is, or `LEFT_OUT`."""
    across: bool
    description: str


def make_shuffles(
    question: Question,
    samples: pd.DataFrame,
    scheme: str,
    blocks: list[str] | None,
    rounds: int,
    random: np.random.Generator,
) -> Shuffles:
    factor, compared = question.levels.factor, question.side >= 0
    if factor in (blocks or []):
        raise InputError(f"{factor!r} is the factor that is shuffled. Remove it from blocks.")
    obstacle = "; ".join(f"{name!r} {reason}" for name, reason in question.unadjustable.items())
    if scheme == "across" and obstacle:
        raise InputError(
            f"A shuffle across the real levels needs {factor!r} as a covariate, but {obstacle}. "
            'Set shuffle = "within", or leave such candidates out.'
        )
    across = scheme == "across" or (scheme == "auto" and not obstacle)
    groupings = question.groupings if blocks is None else [[name] for name in blocks]
    codes = {
        ":".join(columns): _combined(
            [sample_column(samples[compared], name) for name in columns], compared.sum()
        )
        for columns in groupings
    }
    units = Units(question.side[compared], codes)
    found = units.across(random) if across else units.within(random)
    if not len(found):
        raise InputError(_why_none(units, factor, across, obstacle))

    if len(found) < max(rounds, _FEW_SHUFFLES):
        warn(
            f"The samples allow only {len(found)} distinct shuffle{'s' * (len(found) > 1)}, which the "
            "rounds take in turn with new effects. The results reflect the chance differences between "
            "these few groups, and the Monte Carlo errors do not say how other samples would fare."
        )
    sides = np.tile(np.where(compared | across, question.side, LEFT_OUT), (rounds, 1))
    sides[:, compared] = found[np.arange(rounds) % len(found)][:, units.of_sample]
    sizes = f"{_span((sides == 1).sum(axis=1))} against {_span((sides == 0).sum(axis=1))} samples"
    if not across:
        warn(
            f"The fake groups have {sizes}, and the real ones {(question.side == 1).sum()} against "
            f"{(question.side == 0).sum()}: they were made within one real level"
            + (f", as {obstacle}" if obstacle else "")
            + ". Expect more power from the real comparison."
        )
    how = (
        f"were balanced across the real levels of {factor!r}, which were added to each design as a covariate"
        if across
        else f"were made within one real level of {factor!r}"
    )
    return Shuffles(sides, across, f"Fake groups of {sizes} {how}.{units.description}")


class Units:
    """What is shuffled: samples or whole groups of them, each with its real side and its block.

    For a shuffle across, there may be more sides than 0 and 1, such as the ranks of a dose.
    """

    def __init__(self, side: np.ndarray, codes: dict[str, np.ndarray]) -> None:
        """`codes` numbers each sample's group, in each grouping that is to be respected."""
        whole = [name for name, code in codes.items() if _constant(side, within=code)]
        self.of_sample = _connected([codes[name] for name in whole], len(side))
        self.blocked = [
            name
            for name, code in codes.items()
            if name not in whole and _constant(code, within=self.of_sample)
        ]
        first = np.unique(self.of_sample, return_index=True)[1]
        self.side, self.block = (
            side[first],
            _combined([codes[name] for name in self.blocked], len(side))[first],
        )
        self.share = pd.Series(self.side).groupby(self.block).transform("mean").to_numpy()
        self.kind = f"whole groups by {listed(whole)}" if len(first) < len(side) else "samples"
        self.description = f" Labels were shuffled between {self.kind}" + (
            f", within blocks of {listed(self.blocked)}." if self.blocked else "."
        )

    def across(self, random: np.random.Generator, tries: int = _TRIES) -> np.ndarray:
        """Permutations within blocks, as nearly orthogonal to the real labels as they come."""
        tried, top = np.empty((tries, len(self.side)), int), self.side.max()
        orders = _random_orders(self.block, random, tries)
        np.put_along_axis(tried, orders, self.side[np.argsort(self.block)], 1)
        is_new = (tried != self.side).any(axis=1) & (tried != top - self.side).any(axis=1)
        tried = tried[is_new & (len(self.side) - np.bincount(self.side).max() >= _LEAST_PER_GROUP)]
        overlap = np.abs((tried - self.share) @ (self.side - self.share))
        # A swap of the two extreme sides moves it by top ** 2.
        return _distinct(tried[overlap <= overlap.min(initial=np.inf) + top**2 / 2], top)

    def within(self, random: np.random.Generator) -> np.ndarray:
        """Splits of the larger real level, or of both if they are as large."""
        sizes = np.bincount(self.side)
        tried = np.vstack(
            [self._splits(self.side == side, random) for side in np.flatnonzero(sizes == sizes.max())]
        )
        return _distinct(random.permutation(tried))

    def _splits(self, kept: np.ndarray, random: np.random.Generator) -> np.ndarray:
        block, share = self.block[kept], self.share[kept]
        orders = _random_orders(block, random, _TRIES)
        # Systematic sampling gives every block, and the whole, its share to within one unit.
        marks = np.floor(np.cumsum(share[orders], axis=1) + random.random((_TRIES, 1)))
        splits = np.empty(orders.shape, int)
        np.put_along_axis(splits, orders, np.diff(marks, axis=1, prepend=0).astype(int), 1)
        members = np.equal.outer(block, np.unique(block))
        splits_a_block = ((splits @ members) * ((1 - splits) @ members)).any(axis=1)
        tried = np.full((_TRIES, len(kept)), LEFT_OUT)
        tried[:, kept] = splits
        return tried[_are_usable(splits) & splits_a_block]


def _random_orders(block: np.ndarray, random: np.random.Generator, tries: int) -> np.ndarray:
    return np.argsort(block + random.random((tries, len(block))), axis=1)


def _why_none(units: Units, factor: str, across: bool, obstacle: str) -> str:
    reference, tested = np.bincount(units.side)
    blocks = f" in blocks of {listed(units.blocked)}" * bool(units.blocked)
    where = "across the real levels" if across else "within one real level"
    remedy = "Name fewer columns in blocks, or add" if units.blocked else "Add"
    other_way = (
        f" A shuffle across the real levels needs fewer samples, but {obstacle}: calibrate without such "
        "candidates."
        if obstacle
        else ' Or set shuffle = "across".' * (not across)
    )
    return (
        f"There are too few replicates to shuffle {factor!r}: {tested} against {reference} "
        f"{units.kind}{blocks} give no two fake groups of {_LEAST_PER_GROUP} or more {where}. {remedy} "
        f"samples.{other_way}"
    )


def _are_usable(splits: np.ndarray) -> np.ndarray:
    return np.minimum((splits == 1).sum(axis=1), (splits == 0).sum(axis=1)) >= _LEAST_PER_GROUP


def _distinct(splits: np.ndarray, top: int = 1) -> np.ndarray:
    """In their order. A split and its mirror image are one."""
    used = splits >= 0
    first = np.take_along_axis(splits, used.argmax(axis=1)[:, None], axis=1)
    upright = np.where(used & (2 * first > top), top - splits, splits)
    return splits[np.sort(np.unique(upright, axis=0, return_index=True)[1])]


def _combined(columns: list[pd.Series] | list[np.ndarray], count: int) -> np.ndarray:
    codes = np.column_stack([np.zeros(count, int), *(pd.factorize(column)[0] for column in columns)])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def _constant(values: np.ndarray, within: np.ndarray) -> bool:
    return bool((pd.Series(values).groupby(within).nunique() == 1).all())


def _connected(groupings: list[np.ndarray], count: int) -> np.ndarray:
    """Numbers the sets of samples that are linked by sharing a group."""
    links = sparse.eye_array(count, format="csr")
    for code in groupings:
        first = np.unique(code, return_index=True)[1][code]
        links += sparse.csr_array((np.ones(count), (np.arange(count), first)), shape=links.shape)
    return connected_components(links, directed=False)[1]


def _span(sizes: np.ndarray) -> str:
    return f"{sizes.min()} to {sizes.max()}" if np.ptp(sizes) else str(sizes[0])
