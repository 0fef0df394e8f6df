"""The signal size factors and the threshold that maximise the high genes' likelihood.

Alternating between genes and ROIs crawls along the ridge on which the threshold and the size factors trade
off. So each gene's two parameters are profiled out, and Newton's method runs on what is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.engine.chunks import map_units, take
from countzoo.errors import InputError
from countzoo.models.geomx.dispersion import dispersion_of, first_cv, misfit
from countzoo.models.geomx.targets import Targets
from countzoo.models.geomx.threshold.declaration import count, threshold_mean
from countzoo.numerics.negative_binomial import half_deviance
from countzoo.numerics.newton import autodiff, minimise
from countzoo.numerics.special import log
from countzoo.numerics.trees import Tree

# Weak priors: they hold the threshold when the two kinds of size factor agree, and an ROI without signal.
_LOG_SIZE_SD = 5.0
_LOG_RATIO_SD = 1.0
_LOG_LEVEL_SD = 25_000.0
"""Only so that the search ends for a gene without signal, under the convolution."""
_VALUES_AT_ONCE = 2**14


@dataclass(frozen=True)
class SizeFactors:
    values: np.ndarray
    """alpha, which sum to 1."""
    errors: np.ndarray
    """The standard errors of their logarithms."""
    threshold_ratio: float
    """A gene's threshold over its background level."""


def fit_size_factors(
    targets: Targets,
    rows: np.ndarray,
    *,
    free_threshold: bool,
    terms: int | None,
    given: np.ndarray | None = None,
) -> SizeFactors:
    """From the targets in `rows`. With `given` size factors, only the threshold is fitted."""
    counts, background = targets.counts[rows], targets.background[rows]
    excess = np.maximum(
        counts.sum(axis=0) - background.sum() * targets.size_factors, 0.01 * counts.sum(axis=0) + 0.1
    )
    start = excess / excess.sum() if given is None else given
    free = np.r_[np.full(len(start), given is None), free_threshold]
    above = np.maximum(counts.sum(axis=1) - background, 0)
    cv = first_cv(counts, np.outer(above, start) + np.outer(background, targets.size_factors))
    own = np.column_stack([first_log_levels(counts, background, terms), cv])
    data = {"counts": counts, "background": background, "start": own}
    shared = {
        "background_size": targets.size_factors,
        "centre": np.r_[np.log(start), 0],
        "free": free,
        "terms": terms,
    }
    # One unit, whose genes come in batches of one shape; the last is filled up with genes that do not count.
    batch = int(np.clip(_VALUES_AT_ONCE // (len(start) * (terms or 1)), 1, 256))
    places = np.arange(-(-len(counts) // batch) * batch).reshape(1, -1, batch)
    genes = take(data, places % len(counts)) | {"real": 1.0 * (places < len(counts))}
    best = map_units(_maximise, genes, shared, widest=1, label="Signal size factors")
    if not best.converged[0]:
        raise InputError(
            "The signal size factors did not converge. Leave out ROIs with little signal (min_signal), "
            "choose other high_genes, or give signal_size_factors."
        )
    position, root = best.position[0], best.root[0, :-1] * free[:-1, None]
    values = np.exp(position[:-1]) / np.exp(position[:-1]).sum()
    return SizeFactors(values, np.linalg.norm(root - values @ root, axis=1), float(np.exp(position[-1])))


def first_log_levels(counts: np.ndarray, threshold: np.ndarray, terms: int | None) -> np.ndarray:
    totals = counts.sum(axis=1)
    return np.log(np.maximum(totals - threshold, 0.1 * totals) if terms else totals)


def _through_mean(counts: Array, mean: Array, cv: Array) -> Array:
    """All of `misfit` that the size factors reach, which is far quicker to compile."""
    return half_deviance(counts, log(mean), dispersion_of(cv))


def _maximise(genes: Tree, shared: Tree) -> Tree:
    """A position is the log size factors, up to a constant, and the log of the threshold's ratio."""
    background_size, centre, free, terms = (
        shared[key] for key in ("background_size", "centre", "free", "terms")
    )
    rois = len(background_size)
    precision = jnp.append(jnp.full(rois, _LOG_SIZE_SD**-2), _LOG_RATIO_SD**-2)

    def profile(gene: Tree, log_size: Array, log_ratio: Array) -> Tree:
        """The gene's least misfit, and each count's derivatives there by own, log size and log ratio."""

        def misfits(at: Sequence[Array], y: Array, alpha0: Array, of: Callable) -> Array:
            level, cv, alpha, ratio = jnp.exp(at[0]), at[1], jnp.exp(at[2]), jnp.exp(at[3])
            parts = ratio * gene["background"], alpha, alpha0
            if terms:
                return -count(level, dispersion_of(cv), *parts, terms).log_prob(y)
            return of(y, threshold_mean(level, *parts), cv)

        def potential(own: Array) -> Array:
            each = misfits([*own, log_size, log_ratio], gene["counts"], background_size, misfit)
            return each.sum() + (own[0] / _LOG_LEVEL_SD) ** 2 / 2

        def of_count(size: Array, y: Array, alpha0: Array) -> Tree:
            at = jnp.append(best.position, jnp.array([size, log_ratio]))
            return autodiff(lambda x: misfits(list(x), y, alpha0, _through_mean))(at)

        best = minimise(autodiff(potential), gene["start"], tolerance=1e-7, max_iterations=60)
        _, slopes, curvatures = jax.vmap(of_count)(log_size, gene["counts"], background_size)
        coupling = jnp.vstack([curvatures[:, 2, :2], curvatures[:, 3, :2].sum(axis=0)]) @ best.root
        return best.value, slopes[:, 2:], curvatures[:, 2:, 2:], jnp.nan_to_num(coupling)

    def derivatives(position: Array) -> tuple[Array, Array, Array]:
        log_size = jax.nn.log_softmax(position[:-1])
        *parts, coupling = jax.lax.map(jax.vmap(lambda gene: profile(gene, log_size, position[-1])), genes)
        value, slopes, curvatures = (jnp.tensordot(genes["real"], part, axes=2) for part in parts)
        gradient, border = jnp.append(slopes[:, 0], slopes[:, 1].sum()), curvatures[:, 0, 1]
        direct = jnp.block(
            [[jnp.diag(curvatures[:, 0, 0]), border[:, None]], [border, curvatures[:, 1, 1].sum()]]
        )
        hessian = direct - jnp.einsum("bg,bgik,bgjk->ij", genes["real"], coupling, coupling)

        # The chain rule through the constraint that the size factors sum to 1.
        share = jnp.append(jnp.exp(log_size), 0)
        jacobian = (jnp.eye(rois + 1) - jnp.outer(jnp.arange(rois + 1) < rois, share)) * free
        bend = gradient[:-1].sum() * (jnp.diag(share) - jnp.outer(share, share)) * free
        departure = position - centre
        return (
            value + precision @ departure**2 / 2,
            gradient @ jacobian + precision * departure,
            jacobian.T @ hessian @ jacobian - bend + jnp.diag(precision),
        )

    return minimise(derivatives, centre, tolerance=1e-3, max_iterations=60)
