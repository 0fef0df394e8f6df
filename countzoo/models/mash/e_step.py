"""The E step, over a list of pairs of a gene and a component. No pair's matrices are kept."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from countzoo.engine.chunks import lazily_taken, map_units, take
from countzoo.models.mash.marginal_likelihood import integrate
from countzoo.models.mash.normal_approximation import SUMS, approximate
from countzoo.models.mash.patterns import Prior
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays

Mapper = Callable[..., Arrays]

_WIDEST = 1024
_RANK_STEP = 5
"""Ranks are filled up to a multiple of this, so that few programs are compiled."""
_RANK_AXES = {"factor_mean": 1, "factor_root": 2, "beta_spread": 1}
_SETTLED = 1e-4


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
    least_psi2: np.ndarray
    noise_prior: np.ndarray | None = None
    """Genes x (mean, sd) of log psi2. With it, the baseline and psi2 are integrated out."""

    def log_factorials(self) -> np.ndarray:
        return gammaln(self.counts + 1).sum(axis=(1, 2))

    def log_means(self, rows: np.ndarray | slice) -> np.ndarray:
        """Without effects or noise."""
        return self.offset[rows] + (self.baseline[rows] @ self.subgroups)[:, None]


@dataclass(frozen=True)
class Pairs:
    """A gene's pairs are next to each other."""

    gene: np.ndarray
    component: np.ndarray

    @classmethod
    def grid(cls, genes: np.ndarray, components: np.ndarray) -> "Pairs":
        return cls(genes.repeat(len(components)), np.tile(components, len(genes)))

    def __getitem__(self, chosen: Any) -> "Pairs":
        return Pairs(self.gene[chosen], self.component[chosen])

    @cached_property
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
            joint = elbo + np.log(weights)[self.component]
        best = np.maximum.reduceat(joint, self.firsts)
        relative = np.exp(joint - self.spread(best))
        total = np.add.reduceat(relative, self.firsts)
        return best + np.log(total), relative / self.spread(total)


def batches(rows: np.ndarray, values_per_gene: int, values_at_once: int = 2**23) -> Iterator[np.ndarray]:
    """So few genes at a time that their pairs' results fit in memory."""
    step = max(1, values_at_once // values_per_gene)
    return (rows[first : first + step] for first in range(0, len(rows), step))


def expect(
    genes: Genes,
    prior: Prior,
    pairs: Pairs,
    names: Sequence[str],
    *,
    own: Arrays | None = None,
    settled: float = _SETTLED,
    label: str | None = None,
) -> Arrays:
    """These results of the kernel for each pair. `own` gives each pair its own baseline or noise prior."""
    own = own or {}
    integrated, ranks = genes.noise_prior is not None or "noise_prior" in own, prior.ranks
    kernel, specific = integrate if integrated else approximate, prior.is_specific & (not (own or integrated))
    widest_rank = prior.loadings.shape[1] + integrated * len(genes.subgroups)
    # Patterns of rank one are mapped together, and each of the others alone.
    groups = np.where(specific, -1, np.where(ranks > 1, np.arange(len(ranks)), 0))
    group_of, results = groups[prior.pattern[pairs.component]], {}
    shared = {"settled": np.float64(settled)}
    for group in np.unique(groups):
        if not len(rows := np.flatnonzero(group_of == group)):
            continue
        run = partial(map_units, kernel, reduce=partial(_only, names), label=label)
        if group < 0:
            found = _specific(genes, prior, pairs[rows], run, shared)
        else:
            found = _general(genes, prior, pairs[rows], run, shared, take(own, rows))
        for name, values in found.items():
            if name not in results:
                axes = _RANK_AXES.get(name, 0)
                shape = (len(group_of), *[widest_rank] * axes, *values.shape[1 + axes :])
                results[name] = np.zeros(shape)
            place: tuple = (rows, *map(slice, values.shape[1:]))
            results[name][place] = values
    return results


def _general(genes: Genes, prior: Prior, pairs: Pairs, run: Mapper, shared: Tree, own: Arrays) -> Arrays:
    """Of patterns of rank one, or of a single other pattern."""
    pattern = prior.pattern[pairs.component]
    names = ("counts", "offset", "baseline", "noise_prior")
    units = lazily_taken({name: getattr(genes, name) for name in names}, pairs.gene)
    units |= {"psi2": genes.psi2[pairs.gene], "scale": prior.scale[pairs.component]} | own
    shared, rank = shared | {"subgroups": genes.subgroups}, int(prior.ranks[pattern[0]])
    if rank == 1:
        units |= lazily_taken({"loadings": prior.loadings[:, :1], "diagonal": prior.diagonals}, pattern)
    else:
        padded = -(-rank // _RANK_STEP) * _RANK_STEP
        shared |= {"loadings": prior.loadings[pattern[0], :padded], "diagonal": prior.diagonals[pattern[0]]}
    # Wide priors on few counts take the most sweeps.
    effort = (units["scale"] + units["psi2"]) / (1 + genes.counts.mean(axis=(1, 2)))[pairs.gene]
    return run(units, shared, effort=effort, widest=_WIDEST // rank)


def _specific(genes: Genes, prior: Prior, pairs: Pairs, run: Mapper, shared: Tree) -> Arrays:
    """Under an effect in one condition, the others are as under the null: so each is fitted apart, once."""
    listed, conditions = pairs.gene[pairs.firsts], genes.counts.shape[2]
    pattern, nulls = prior.pattern[pairs.component], len(listed) * conditions
    changed = np.abs(prior.loadings[:, 0]).argmax(axis=1)[pattern]
    gene = np.r_[listed.repeat(conditions), pairs.gene]
    condition = np.r_[np.tile(np.arange(conditions), len(listed)), changed]
    units = {
        "counts": genes.counts[gene, :, condition, None],
        "offset": genes.offset[gene, :, condition, None],
        "subgroups": lazily_taken(genes.subgroups.T[..., None], condition),
        "baseline": lazily_taken(genes.baseline, gene),
        "psi2": genes.psi2[gene],
        "loadings": np.r_[np.zeros(nulls), prior.loadings[pattern, 0, changed]][:, None, None],
        "diagonal": np.zeros((len(gene), 1)),
        "scale": np.r_[np.zeros(nulls), prior.scale[pairs.component]],
    }
    # The conditions share a pair's tolerance.
    found = run(units, {"settled": shared["settled"] / conditions}, widest=4096)
    place = pairs.spread(np.arange(len(listed)))
    for name, values in found.items():
        null, effect = values[:nulls].reshape(len(listed), conditions, *values.shape[1:]), values[nulls:]
        if name in SUMS:
            found[name] = null.sum(axis=1)[place] - null[place, changed] + effect
        else:
            found[name] = np.moveaxis(null[..., 0], 1, -1)[place]
            found[name][np.arange(len(place)), ..., changed] = effect[..., 0]
    return found


def _only(names: Sequence[str], block: Arrays) -> Arrays:
    return {name: block[name] for name in names}


def baseline_steps(slope: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Newton's, bounded for a subgroup that has no counts."""
    information = information + 1e-6 * np.eye(slope.shape[1])
    if slope.shape[1] == 1:  # A call of LAPACK for each would cost more than the E step.
        return (slope / information[:, 0]).clip(-3, 3)
    return np.linalg.solve(information, slope[..., None])[..., 0].clip(-3, 3)
