"""Each target's mixture: the declaration without the gene, which has no say if there is no effect."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit
from scipy import sparse

from countzoo.data.sparse_rows import SparseRows
from countzoo.engine.chunks import map_units, take
from countzoo.models.glm_eiv.indicators import Indicators
from countzoo.models.glm_eiv.null_glm import plain_glms
from countzoo.models.glm_eiv.options import ResponseOptions
from countzoo.models.glm_eiv.pilot import target_pilots, thawed
from countzoo.models.glm_eiv.response import Response
from countzoo.models.glm_eiv.separation import statuses
from countzoo.numerics.newton import minimise
from countzoo.numerics.trees import Tree

_NEGLIGIBLE = 0.01
"""A cell adds the square of its probability to the score's variance."""
_VALUES_AT_ONCE = 2**23


class Mixtures(NamedTuple):
    status: np.ndarray
    pi: np.ndarray
    pi_se: np.ndarray
    membership: sparse.csr_array
    """Targets x cells: the probabilities of being perturbed that are not negligible."""


def fit_mixtures(options: ResponseOptions, guides: SparseRows, shared: Tree) -> Mixtures:
    """`shared` has the declaration's arguments that are the same for all pairs."""
    fixed, plain = plain_glms(options, guides, shared["offsets"]["guide"], shared["covariates"])
    readings = fixed | {"values": guides}
    units = {"readings": readings, "plain": plain, "pilot": target_pilots(readings, plain["coef"], shared)}
    position, values, errors, gain, converged = map_units(_fit, units, shared, label="Fitting each mixture")
    found = {"guide_gain": np.nan_to_num(gain), "contradiction": np.zeros(len(gain))}
    status = statuses(values, errors, found, converged, options.kind)

    def memberships(rows: slice) -> sparse.csr_array:
        dense = map_units(_membership, take({"readings": readings, "position": position}, rows), shared)
        return sparse.csr_array(np.where(dense < _NEGLIGIBLE, 0, dense))

    step = max(_VALUES_AT_ONCE // guides.width, 1)
    parts = [memberships(slice(first, first + step)) for first in range(0, len(guides), step)]
    membership = sparse.vstack(parts, format="csr")
    return Mixtures(status, values["pi"], np.where(converged, errors["pi"], np.nan), membership)


def _fit(unit: Tree, shared: Tree) -> Tree:
    guide, pilot = _guide(unit, shared), unit["pilot"]
    largest_pi, coef = guide.kind.largest_pi, thawed(unit["plain"]["coef"], pilot["levels"])
    # As in a pair, the smaller group is the perturbed one if the groups can exchange their labels.
    exchanged = pilot["pi"] > largest_pi
    share = jnp.where(exchanged, 1 - pilot["pi"], pilot["pi"]) / largest_pi
    start = jnp.append(
        jnp.where(exchanged, guide.relabelled(coef), coef), logit(jnp.minimum(share, 1 - 1e-9))
    )
    best = minimise(lambda at: _cells(guide, at).marginal(), start, tolerance=1e-6, max_iterations=60)

    own, share = best.position[:-1], jax.nn.sigmoid(best.position[-1])
    errors, size = jnp.linalg.norm(best.root, axis=1), guide.coefficients
    remainder = guide.remainder(own) if guide.kind.free_dispersion else unit["plain"]["remainder"]
    return (
        best.position,
        {"guide_coef": own[:size], "pi": largest_pi * share},
        {"guide_coef": errors[:size], "pi": largest_pi * share * (1 - share) * errors[-1]},
        _cells(guide, best.position).log_evidence - remainder - unit["plain"]["log_likelihood"],
        best.converged,
    )


def _membership(unit: Tree, shared: Tree) -> Array:
    return _cells(_guide(unit, shared), unit["position"]).membership


def _guide(unit: Tree, shared: Tree) -> Response:
    setting = shared["kinds"]["guide"], shared["offsets"]["guide"], shared["covariates"], shared["vagueness"]
    return Response.of(unit["readings"], *setting)


def _cells(guide: Response, position: Array) -> Indicators:
    return Indicators([guide], [position[:-1]], position[-1])
