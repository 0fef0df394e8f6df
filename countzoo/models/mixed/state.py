"""What a mixed model knows before its genes are fitted, as plain data."""

from dataclasses import dataclass

import numpy as np

from countzoo.data.design import Design
from countzoo.data.random_terms import RandomDesign
from countzoo.models.mixed.gene import Layout
from countzoo.models.mixed.zero_groups import with_half_a_read
from countzoo.protocol import Arrays


@dataclass(frozen=True)
class Study:
    features: np.ndarray
    samples: np.ndarray
    tested: np.ndarray
    """Which features are fitted. `data` has a row for each of those."""
    design: Design
    random: RandomDesign
    precision: np.ndarray
    """Of the prior on the internal coefficients, in natural logs."""
    data: Arrays
    """`counts`, `log_size` and perhaps `background_size`. Each broadcasts to genes x samples."""
    empty: np.ndarray
    """Genes x samples: the groups without a read."""

    def units(self) -> Arrays:
        """What is fitted: `data`, with half a read added to each empty group."""
        data = self.data | {"counts": with_half_a_read(self.data["counts"], self.empty, self.design.matrix)}
        return {name: np.broadcast_to(values, self.empty.shape) for name, values in data.items()}

    def layout(self) -> Layout:
        random, pairs = self.random, self.random.correlated_pairs()
        places = np.zeros((len(random.terms), len(random.terms), len(pairs)))
        places[*pairs.T, np.arange(len(pairs))] = 1
        columns = tuple(random.matrix.T[random.columns(group)] for group in random.levels)
        members = tuple(random.members(group) for group in random.levels)
        return Layout(self.design.matrix.T, columns, members, places, self.precision)  # type: ignore[arg-type]


@dataclass(frozen=True)
class State:
    study: Study
    anchor: np.ndarray
    start: Arrays
    bayesian: bool

    def units(self) -> Arrays:
        return self.study.units() | {"anchor": self.anchor}
