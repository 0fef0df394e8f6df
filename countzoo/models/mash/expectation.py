"""The E step, over a list of pairs of a gene and a component. No pair's matrices are kept."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import gammaln

from countzoo.models.mash.gaussian import approximate
from countzoo.models.mash.patterns import Prior
from countzoo.numerics.chunks import Tree, lazily_taken, map_units, put

# Pairs go through the program of the least of these ranks that holds their pattern, or else of the largest.
_RANKS = (1, 5)


@dataclass(frozen=True)
class Genes:
    """The counts, and the parameters that are each gene's own."""

    counts: np.ndarray
    offset: np.ndarray
    """Genes x replicates x conditions: log size and unwanted variation, or -inf where there is no count."""
    subgroups: np.ndarray
    """Subgroups x conditions, of zeros and ones."""
    baseline: np.ndarray
    psi2: np.ndarray
    least_psi2: np.ndarray | float = 1e-8

    def log_factorials(self) -> np.ndarray:
        return gammaln(self.counts + 1).sum(axis=(1, 2))


@dataclass(frozen=True)
class Pairs:
    """Sorted by gene."""

    gene: np.ndarray
    component: np.ndarray

    @classmethod
    def grid(cls, genes: np.ndarray, components: np.ndarray) -> "Pairs":
        return cls(genes.repeat(len(components)), np.tile(components, len(genes)))

    def __getitem__(self, chosen: Any) -> "Pairs":
        return Pairs(self.gene[chosen], self.component[chosen])

    @property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.gene, prepend=-1))

    def total(self, values: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """Each listed gene's weighted sum over its pairs."""
        return np.add.reduceat((values.T * weights).T, self.firsts)

    def spread(self, per_gene: np.ndarray) -> np.ndarray:
        return per_gene.repeat(np.diff(self.firsts, append=len(self.gene)), axis=0)

    def weigh(self, elbo: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each listed gene's ELBO, and each pair's posterior probability."""
        with np.errstate(divide="ignore"):
            joint = elbo + np.log(weights[self.component])
        best = np.maximum.reduceat(joint, self.firsts)
        relative = np.exp(joint - self.spread(best))
        total = np.add.reduceat(relative, self.firsts)
        return best + np.log(total), relative / self.spread(total)


def expect(
    genes: Genes,
    prior: Prior,
    pairs: Pairs,
    keep: Callable[[Tree], Tree],
    *,
    baseline: np.ndarray | None = None,
    label: str | None = None,
) -> Tree:
    """What `keep` takes from `approximate`, for each pair. `baseline` gives each pair its own."""
    pattern, ranks, widest = prior.pattern[pairs.component], prior.ranks, prior.loadings.shape[1]
    classes = np.array([rank for rank in _RANKS if rank < widest] + [widest])
    class_of = classes[np.searchsorted(classes, ranks)][pattern]
    results = None
    for rank in classes:
        if not len(rows := np.flatnonzero(class_of == rank)):
            continue
        gene, scale = pairs.gene[rows], prior.scale[pairs.component[rows]]
        units: dict[str, Any] = {
            name: lazily_taken(getattr(genes, name), gene)
            for name in ("counts", "offset", "baseline", "psi2")
        }
        units |= {
            "loadings": lazily_taken(prior.loadings[:, :rank], pattern[rows]),
            "diagonal": lazily_taken(prior.diagonals, pattern[rows]),
            "scale": scale,
        } | ({} if baseline is None else {"baseline": baseline[rows]})

        def finish(block: Tree, rank: int = rank) -> Tree:
            return keep(_Block(block, widest - rank))

        found = map_units(approximate, units, genes.subgroups, reduce=finish, label=label)
        if results is None:
            results = jax.tree.map(lambda leaf: np.empty((len(pattern), *leaf.shape[1:]), leaf.dtype), found)
        put(results, rows, found)
    return results


class _Block(dict):
    """A block of `approximate`, with the fields of its normal beside the others and filled up to one rank."""

    def __init__(self, block: Tree, missing_rank: int) -> None:
        super().__init__(block)
        self._missing_rank = missing_rank

    def __missing__(self, name: str) -> np.ndarray:
        values = getattr(self["normal"], name)
        rank_axes = {"factor_mean": 1, "factor_root": 2, "beta_spread": 1}.get(name, 0)
        return np.pad(
            values, [(0, self._missing_rank * (0 < axis <= rank_axes)) for axis in range(values.ndim)]
        )


def fields(*names: str) -> Callable[[Tree], Tree]:
    return lambda block: {name: block[name] for name in names}


def baseline_steps(slope: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Newton's, bounded for a subgroup that has no counts."""
    return np.linalg.solve(information + 1e-6 * np.eye(slope.shape[1]), slope[..., None])[..., 0].clip(-3, 3)
