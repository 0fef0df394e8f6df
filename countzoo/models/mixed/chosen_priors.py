"""From the option `priors` to the declaration's arguments and starting values."""

import numpy as np
from scipy.special import gammaincinv, logsumexp

from countzoo.engine.chunks import map_units, take
from countzoo.models.mixed.components import spreads
from countzoo.models.mixed.declaration import Priors
from countzoo.models.mixed.likelihood import Gene, Layout, Parameters
from countzoo.models.mixed.state import State, ordering_totals
from countzoo.models.priors.contrasts import OnContrasts, on_contrasts
from countzoo.models.priors.prior import Prior
from countzoo.models.rnaseq.glm import FREE_SCALE
from countzoo.numerics.subsample import evenly_by_rank
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays
from countzoo.results.table import LOG2

_MOST_GENES, _DFS, _SCALES = 2000, (1, 3, 10), 25
_QUANTILES = (np.arange(50) + 0.5) / 50


def in_place_of_normal(prior: Prior, rows: np.ndarray, precision: np.ndarray) -> OnContrasts:
    """The prior on these rows. Given them, the other coefficients keep the normal prior of this precision."""
    flat = on_contrasts(prior, rows)
    others = flat.free.T
    root = np.linalg.inv(np.linalg.cholesky(others.T @ precision @ others))
    free, along = FREE_SCALE * root @ others.T @ precision, others @ root.T / FREE_SCALE
    tested = flat.inverse[:, : len(rows)]
    return flat._replace(
        free=free,
        inverse=np.hstack([tested - along @ free @ tested, along]),
        log_determinant=flat.log_determinant + np.linalg.slogdet(free @ others)[1],
    )


def starting_values(state: State, priors: Priors) -> Arrays:
    rough, start = spreads(state.study.random, state.start), dict(state.start)
    if priors.dispersion:
        start["dispersion"] = priors.dispersion.inside(rough["dispersion"])
    if priors.variance:
        start["variance"] = priors.variance.prior.inside(rough["sd"] ** 2)
    return start


def learn_effect_prior(state: State, rows: np.ndarray) -> str:
    """The Student t about zero under which the rough fits' log2 fold changes are most likely."""
    units = state.units()
    genes = evenly_by_rank(ordering_totals(units["counts"]), _MOST_GENES)
    roots = map_units(_coef_root, take((units, state.start), genes), state.study.layout())
    effects = (state.start["coef"][genes] @ rows.T).ravel() / LOG2
    errors = np.linalg.norm(rows @ roots, axis=-1).ravel() / LOG2
    effects, errors = (each[np.isfinite(effects + errors)] for each in (effects, errors))

    def evidence(df: int, scale: float) -> float:
        # A t is a normal whose precision has a gamma distribution.
        variances = errors[:, None] ** 2 + scale**2 * df / 2 / gammaincinv(df / 2, _QUANTILES)
        return logsumexp(-(effects[:, None] ** 2 / variances + np.log(variances)) / 2, axis=1).sum()

    # The data can say nothing finer than the best genes' errors, and a sharper peak is hard on every backend.
    narrowest = np.quantile(errors, 0.1)
    scales = np.geomspace(narrowest, max(5, narrowest), _SCALES)
    df, scale = max(((df, scale) for df in _DFS for scale in scales), key=lambda pair: evidence(*pair))
    return f"StudentT({df}, 0, {scale:.2g})"


def _coef_root(unit: Tree, layout: Layout) -> Tree:
    return Gene(layout, **unit[0]).coef_root(Parameters(**unit[1]))
