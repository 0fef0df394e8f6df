"""What a mixed model knows before its genes are fitted, as plain data."""

from dataclasses import dataclass

import numpy as np

from countzoo.design.design import Design
from countzoo.design.random_terms import RandomDesign
from countzoo.models.mixed.blocks import Factor
from countzoo.models.mixed.likelihood import Layout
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
    """Genes x samples: the groups without a read."""
    variance_prior: VariancePrior | None = None
    slopes: Design | None = None
    """Spans the columns of `random`, and so gives those of new samples."""
    effect_rows: np.ndarray | None = None
    """The fold changes that have the prior on effects, if there is one."""
    learnt_effect: str = ""
    """That prior, if it was learnt."""

    def units(self) -> Arrays:
        """What is fitted: `data`, with half a read added to each empty group."""
        data = self.data | {"counts": with_half_a_read(self.data["counts"], self.empty, self.design.matrix)}
        units = {name: np.broadcast_to(values, self.empty.shape) for name, values in data.items()}
        units["precision"] = np.broadcast_to(self.precision, (len(self.empty), *self.design.basis.shape))
        return units | (self.variance_prior.units() if self.variance_prior else {})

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
    start: Arrays
    bayesian: bool
    """The backend's. The others integrate the effects out."""

    def units(self) -> Arrays:
        return self.study.units() | {"anchor": self.anchor}
