"""What a mixed model knows before its genes are fitted, as plain data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from countzoo.data.sparse_rows import Counts, DerivedRows, Rows, SparseRows, by_row
from countzoo.design.design import Design, leverages
from countzoo.design.random_terms import RandomDesign
from countzoo.models.mixed.blocks import Factor
from countzoo.models.mixed.likelihood import Layout
from countzoo.models.mixed.tiles import Pools, without_spare_levels
from countzoo.models.mixed.zero_groups import with_half_a_read
from countzoo.protocol import Arrays


@dataclass(frozen=True)
class VariancePrior:
    """A multivariate t in the coordinates of `Layout.coordinates`."""

    centre: np.ndarray
    """Genes x coordinates."""
    whitener: np.ndarray
    """The inverse of the scale matrix's Cholesky factor."""

    def units(self) -> Arrays:
        whiteners = np.broadcast_to(self.whitener, (len(self.centre), *self.whitener.shape))
        return {"spread_centre": self.centre, "spread_whitener": whiteners}


@dataclass(frozen=True)
class Study:
    features: np.ndarray
    samples: np.ndarray
    tested: np.ndarray
    """Which features are fitted. `data` has a row for each of those."""
    design: Design
    random: RandomDesign
    precision: np.ndarray
    """Of the prior on the internal coefficients, in natural logs: one for all genes, or each gene's."""
    data: Arrays
    """`counts`, `log_size` and perhaps `background_size`. Each broadcasts to genes x samples."""
    empty: np.ndarray
    """Genes x samples: the groups without a read. With `empty_rows`, only its distinct rows."""
    variance_prior: VariancePrior | None = None
    slopes: Design | None = None
    """Spans the columns of `random`, and so gives those of new samples."""
    effect_rows: np.ndarray | None = None
    """The fold changes that have the prior on effects, if there is one."""
    learnt_effect: str = ""
    """That prior, if it was learnt."""
    cells: SparseRows | None = None
    """The counts, in place of those in `data`, if the samples are so many that they may be single cells."""
    empty_rows: np.ndarray | None = None
    """With `cells`: each gene's row of `empty`."""
    pooled: Arrays | None = None
    """The arrays of a `PooledGene`, if those are fitted in place of the cells."""

    @property
    def counts(self) -> Counts:
        return self.data["counts"] if self.cells is None else self.cells

    def for_each_gene(self, by_row_of_empty: np.ndarray) -> np.ndarray:
        return by_row_of_empty if self.empty_rows is None else by_row_of_empty[self.empty_rows]

    def units(self) -> dict[str, Any]:
        """What is fitted: the counts, with half a read added to each empty group, and the rest of `data`."""
        units: dict[str, Any] = {
            name: np.broadcast_to(values, self.counts.shape) for name, values in self.data.items()
        }
        own = self.counts, self.for_each_gene(np.arange(len(self.empty)))
        counts = DerivedRows(
            with_half_a_read, own, (self.empty, leverages(self.design.matrix)), len(self.samples)
        )
        return units | {"counts": np.asarray(counts) if self.cells is None else counts} | self.priors()

    def priors(self) -> Arrays:
        precision = np.broadcast_to(self.precision, (len(self.counts), *self.design.basis.shape))
        return {"precision": precision} | (self.variance_prior.units() if self.variance_prior else {})

    def layout(self) -> Layout:
        random, pairs = self.random, self.random.correlated_pairs()
        places = np.zeros((len(random.terms), len(random.terms), len(pairs)))
        places[*pairs.T, np.arange(len(pairs))] = 1
        factors = tuple(
            Factor(len(levels), random.codes[group], random.matrix.T[random.columns(group)])  # type: ignore[arg-type]
            for group, levels in random.levels.items()
        )
        return Layout(self.design.matrix.T, factors, places)  # type: ignore[arg-type]


@dataclass(frozen=True)
class State:
    study: Study
    anchor: np.ndarray
    """Each gene's linear predictor; or with `Study.cells`, the effects that give it with `start`."""
    start: Arrays
    bayesian: bool
    """The backend's. The others integrate the effects out."""

    def units(self) -> dict[str, Any]:
        return self.study.pooled | self.study.priors() if self.study.pooled else self.sample_units()

    def layout(self) -> Layout:
        """Of `units`."""
        layout = self.study.layout()
        return Pools(layout).layout() if self.study.pooled else layout

    def sample_units(self) -> dict[str, Any]:
        """With a count for each sample, whether or not they are pooled."""
        study, anchor = self.study, self.anchor
        if study.cells is None:
            return study.units() | {"anchor": anchor}
        predictors = DerivedRows(
            _predictors, (self.start["coef"], anchor), (study.layout(),), len(study.samples)
        )
        return study.units() | {"anchor": predictors}

    def own_effects(self, effects: np.ndarray) -> np.ndarray:
        """From those of `layout`, along the last axis."""
        return without_spare_levels(self.study.layout(), effects) if self.study.pooled else effects


def ordering_totals(counts: Rows) -> np.ndarray:
    """Each gene's total. An imaginary part settles ties, so that the order of the genes does not matter."""
    return by_row(lambda block: block.sum(axis=1) + 1j * np.log1p(block).sum(axis=1), counts)


def _predictors(coef: np.ndarray, effects: np.ndarray, layout: Layout) -> np.ndarray:
    return coef @ np.asarray(layout.fixed) + random_part(effects, layout)


def random_part(effects: np.ndarray, layout: Layout) -> np.ndarray:
    """Of each gene's predictor, from its effects times L."""
    predictors = np.zeros((len(effects), layout.fixed.shape[1]))
    for factor in layout.factors:
        own, effects = np.split(effects, [factor.size], axis=1)
        by_level = own.reshape(len(own), factor.levels, -1)
        predictors += np.einsum("gsc,cs->gs", by_level[:, factor.codes], factor.columns)
    return predictors
