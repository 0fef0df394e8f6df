"""Every gene's GLM at a given dispersion, with hand-written derivatives: the shared stages need many."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import map_units
from countzoo.engine.padding import cropped, padded, padded_shape
from countzoo.engine.programs import Kernel
from countzoo.numerics.linalg import diagonal, inverse_root, times
from countzoo.numerics.negative_binomial import half_deviance
from countzoo.numerics.newton import minimise
from countzoo.numerics.trees import Tree

FREE_SCALE = 1e4
"""The sd of a free coefficient: it moves no finite estimate, and gives an infinite one a place to stop."""
_BLOCK_VALUES = 2**16


@dataclass(frozen=True)
class Genes:
    """The likelihood's data. `log_size` and `weights` broadcast against counts, which is genes x samples."""

    counts: np.ndarray
    log_size: np.ndarray
    weights: np.ndarray
    design: np.ndarray

    def units(self) -> dict[str, np.ndarray]:
        per_sample = {"counts": self.counts, "log_size": self.log_size, "weights": self.weights}
        return {name: np.broadcast_to(values, self.counts.shape) for name, values in per_sample.items()}

    def subset(self, rows: np.ndarray) -> "Genes":
        log_size, weights = (each if each.ndim == 1 else each[rows] for each in (self.log_size, self.weights))
        return Genes(self.counts[rows], log_size, weights, self.design)

    def padded(self) -> "Genes":
        """With samples of no weight and columns of zeros, to share a program with other subsets."""
        samples, size = padded_shape(self.design)
        counts, log_size, weights = (
            padded(each, samples) for each in (self.counts, self.log_size, self.weights)
        )
        return Genes(counts, log_size, weights, padded(self.design, samples, size))

    def means(self, coef: np.ndarray) -> np.ndarray:
        return np.exp(self.log_size + coef @ self.design.T)

    def log_rates(self) -> np.ndarray:
        return np.log(self.counts + 0.5) - self.log_size

    @property
    def residual_df(self) -> int:
        return self.design.shape[0] - self.design.shape[1]


class GLMFit(NamedTuple):
    coef: np.ndarray
    deviance: np.ndarray
    cox_reid: np.ndarray
    """Minus half the deviance and half the log determinant of the expected information."""
    root: np.ndarray
    """R with R R' the inverse of that information."""
    converged: np.ndarray


def fit_glm(
    genes: Genes, dispersion: np.ndarray | float, start: np.ndarray | None = None, tolerance: float = 1e-12
) -> GLMFit:
    units = {"dispersion": np.broadcast_to(dispersion, len(genes.counts))}
    fit = _map_genes(_fit_gene, genes, start, units, {"tolerance": np.float64(tolerance)})
    size = genes.design.shape[1]
    coef, cox_reid = _without_padding(fit.coef, fit.cox_reid, size)
    return fit._replace(coef=coef, cox_reid=cox_reid, root=cropped(fit.root, size, size))


def fit_along(genes: Genes, dispersions: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Every gene's coefficients and `cox_reid` at each of some dispersions that are evenly spaced in logs."""
    shared = {"grid": dispersions, "tolerance": np.float64(tolerance)}
    coef, cox_reid = _map_genes(_fit_along, genes, None, {}, shared)
    return _without_padding(coef, cox_reid, genes.design.shape[1])


def _without_padding(coef: np.ndarray, cox_reid: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A column of zeros has only the information of its wide prior."""
    return cropped(coef, size), cox_reid - (coef.shape[-1] - size) * np.log(FREE_SCALE)


def _map_genes(kernel: Kernel, genes: Genes, start: np.ndarray | None, units: Tree, shared: Tree) -> Tree:
    if start is None:
        start = genes.log_rates() @ np.linalg.pinv(genes.design).T
    # Genes with zeros take many more steps, and would hold up every block.
    zeros = (genes.counts == 0).sum(axis=1, dtype=np.int16)
    genes = genes.padded()
    units = units | {"counts": genes.counts, "start": padded(start, genes.design.shape[1])}
    shared = shared | {"design": genes.design}
    for name, values in {"log_size": genes.log_size, "weights": genes.weights}.items():
        if values.ndim == 1:
            shared[name] = values
        else:
            units[name] = np.broadcast_to(values, genes.counts.shape)
    widest = int(np.clip(_BLOCK_VALUES // genes.design.shape[1] ** 2, 16, 1024))
    return map_units(kernel, units, shared, widest=widest, most_values=_BLOCK_VALUES, effort=zeros)


def _fit_along(gene: Tree, shared: Tree) -> Tree:
    def fit_next(carried: Tree, dispersion: jax.Array) -> Tree:
        last, change, is_first = carried
        # From a start on the line through the last two fits, one or two evaluations are enough.
        fit = _fit_gene(gene | {"dispersion": dispersion, "start": last + change}, shared)
        return (fit.coef, jnp.where(is_first, 0, fit.coef - last), False), (fit.coef, fit.cox_reid)

    return jax.lax.scan(fit_next, (gene["start"], jnp.zeros_like(gene["start"]), True), shared["grid"])[1]


def _fit_gene(unit: Tree, shared: Tree) -> Tree:
    gene = unit | shared
    y, weights, dispersion, design = gene["counts"], gene["weights"], gene["dispersion"], gene["design"]
    size = design.shape[1]
    products = (design[:, :, None] * design[:, None, :]).reshape(len(y), -1)

    def information(per_sample: jax.Array) -> jax.Array:
        return ((weights * per_sample) @ products).reshape(size, size) + jnp.eye(size) / FREE_SCALE**2

    def derivatives(coef: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        log_mean = gene["log_size"] + design @ coef
        mu = jnp.exp(log_mean)
        damped = 1 / (1 + dispersion * mu)
        value = times(weights, half_deviance(y, log_mean, dispersion)) + times(coef, coef) / FREE_SCALE**2 / 2
        gradient = (weights * (mu - y) * damped) @ design + coef / FREE_SCALE**2
        return value, gradient, information(mu * (1 + dispersion * y) * damped**2)

    best = minimise(derivatives, gene["start"], tolerance=gene["tolerance"])
    half = best.value - times(best.position, best.position) / FREE_SCALE**2 / 2
    root = inverse_root(information(1 / (jnp.exp(-gene["log_size"] - design @ best.position) + dispersion)))
    return GLMFit(best.position, 2 * half, jnp.log(diagonal(root)).sum() - half, root, best.converged)  # type: ignore[arg-type]
