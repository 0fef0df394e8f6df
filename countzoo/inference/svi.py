"""The `svi` backend: a normal guide per unit, fitted by stochastic gradients and checked by Pareto k-hat."""

from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from arviz_stats.base import array_stats
from pydantic import Field, PositiveFloat, PositiveInt

from countzoo.errors import warn
from countzoo.inference.base import DeclarationBackend
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.laplace import starting_points
from countzoo.numerics.chunks import Tree, map_units
from countzoo.numerics.linalg import inverse_root, product, times
from countzoo.numerics.noise import normal, substream
from countzoo.protocol import Posterior, Problem

_WINDOW = 50
_BATCH = 50
_TRUSTED_K = 0.7
_LATE_WINDOW = 20
_SIZE_PER_PARTICLE = 4
# In the guide's sds. A steeper gradient would overflow Adam's squares and stop it, as if it had converged.
_STEEPEST = 1e3
# A guide that has spread this far beyond its start is held only by rounding errors: the density is improper.
_WIDEST_SPREAD = 1e6
# A mean log weight this far below the median comes from draws where the posterior has no mass.
_LARGEST_SKEW = 100


class SVI(DeclarationBackend):
    """Stochastic variational inference with a normal guide on the unconstrained scale."""

    name: ClassVar[str] = "svi"
    bayesian: ClassVar[bool] = True

    guide: Literal["full_rank", "diagonal"] = "full_rank"
    """Whether the guide has correlations ("full_rank") or none ("diagonal")."""
    num_samples: int = Field(1000, ge=50)
    """Draws kept from the fitted guide."""
    num_particles: PositiveInt = 8
    """Antithetic pairs of draws behind each gradient."""
    learning_rate: float = Field(0.2, ge=0.05, le=1)
    """Adam's step, in standard deviations of the guide: 0.05 to 1."""
    tolerance: PositiveFloat = 0.05
    """A unit has converged when its guide, averaged over 50 steps, moves by fewer sds than this."""
    max_steps: PositiveInt = 5000
    """Steps after which a unit is given up as not converged."""

    def fit(self, problem: Problem) -> Posterior:
        self._require_memory(problem, len(problem.names) * self.num_samples)
        units, shared = kernel_inputs(
            problem,
            self.seed,
            diagonal=self.guide == "diagonal",
            num_samples=self.num_samples,
            num_particles=self.num_particles,
            learning_rate=np.float64(self.learning_rate),
            tolerance=np.float64(self.tolerance),
            max_steps=np.int64(self.max_steps),
            monitored=problem.monitored,
            precision=np.float64(problem.precision),
        )
        start, improper = starting_points(problem)
        units |= start
        converged, draws, diagnostics = map_units(
            _fit_guide,
            units,
            shared,
            widest=128 // self.num_particles,
            reduce=_diagnose,
            label="Fitting guides",
        )
        converged &= ~improper
        if doubtful := int((converged & (diagnostics["pareto_k"] > _TRUSTED_K)).sum()):
            warn(
                f"The variational approximation is poor in the tails (Pareto k above {_TRUSTED_K}) for "
                f"{doubtful:,} of {len(converged):,} units; see the pareto_k column. "
                'Use backend "nuts" for their intervals and tail probabilities.'
            )
        return Posterior(converged, diagnostics, draws=draws, approximate=True)


class _Guide(NamedTuple):
    mean: jax.Array
    root: jax.Array
    """Upper triangular, or diagonal."""

    def draw(self, noise: jax.Array) -> jax.Array:
        return self.mean + times(self.root, noise[..., None, :])


def _fit_guide(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    size = len(unit["position"])
    # A few draws tell little of many correlations. At full steps their noise would add up, and feed itself.
    pace = 0 if shared["diagonal"] else min(1, _SIZE_PER_PARTICLE * shared["num_particles"] / size)
    free = jnp.eye(size) + pace * jnp.triu(jnp.ones((size, size)), 1)

    def moved(guide: _Guide, move: tuple[jax.Array, jax.Array]) -> _Guide:
        """Moves are in the guide's own sds, so one learning rate and one tolerance suit every unit."""
        shift, stretch = move
        stretch = jnp.where(jnp.eye(size, dtype=bool), jnp.exp(stretch), free * stretch)
        # A diagonal guide's sds are too short along a ridge; the mode's curvature knows the way.
        along = unit["root"] if shared["diagonal"] else guide.root
        return _Guide(guide.mean + times(along, shift), product(guide.root, stretch))

    def negative_elbo(move: Tree, guide: _Guide, noise: jax.Array) -> jax.Array:
        """Less a term of mean zero that cancels all the noise when the posterior is the guide."""
        potential = jax.vmap(density.potential)(moved(guide, move).draw(noise)).mean()
        return potential - (times(free * move[1], noise[:, None]) * noise).sum(axis=1).mean()

    def monitored_means(guide: _Guide) -> jax.Array:
        sites = jax.vmap(density.sites)(guide.draw(normal(substream(unit["stream"], 0), (_BATCH, size))))
        return jnp.array([sites[name].mean() for name in shared["monitored"]])

    def run_window(carried: Tree) -> Tree:
        guide, window, (drift, recent), _ = carried
        adam = optax.adam(shared["learning_rate"] / jnp.sqrt(1.0 + window), b1=0.5, b2=0.99, eps=0.5)

        def step(index: jax.Array, carried: Tree) -> Tree:
            move, optimiser, total = carried
            stream = substream(unit["stream"], 1 + window * _WINDOW + index)
            noise = normal(stream, (shared["num_particles"], size))
            gradient = jax.grad(negative_elbo)(move, guide, jnp.concatenate([noise, -noise]))
            gradient = jax.tree.map(lambda part: jnp.nan_to_num(part).clip(-_STEEPEST, _STEEPEST), gradient)
            update, optimiser = adam.update(gradient, optimiser)
            move = optax.apply_updates(move, update)
            return move, optimiser, optax.apply_updates(total, move)

        still = jnp.zeros(size), jnp.zeros((size, size))
        _, _, total = jax.lax.fori_loop(0, _WINDOW, step, (still, adam.init(still), still))
        average = total[0] / _WINDOW, total[1] / _WINDOW
        change = jnp.vstack(average)
        # Late steps are short, so a steady crawl would pass for rest. A running mean tells it from noise.
        drift = 0.9 * drift + 0.1 * change
        crawling = (window >= _LATE_WINDOW) & (jnp.abs(drift).max() > shared["tolerance"] / 3)
        settled = (jnp.abs(change).max() < shared["tolerance"]) & ~crawling
        guide = moved(guide, average)
        if shared["monitored"]:
            # Sites that the data hardly see may jitter for ever. It is enough that these ones rest.
            lead = monitored_means(guide) - recent
            settled |= (window >= _LATE_WINDOW) & (jnp.abs(lead).max() < shared["precision"])
            recent += lead * jnp.maximum(0.1, 1 / (window + 1))
        return guide, window + 1, (drift, recent), settled

    root = unit["root"]
    if shared["diagonal"]:
        root = jnp.diag((inverse_root(root @ root.T) ** 2).sum(axis=1) ** -0.5)
    guide, windows, _, converged = jax.lax.while_loop(
        lambda carried: ~carried[3] & (carried[1] * _WINDOW < shared["max_steps"]),
        run_window,
        (
            _Guide(unit["position"], root),
            0,
            (jnp.zeros((size + 1, size)), jnp.zeros(len(shared["monitored"]))),
            jnp.array(False),
        ),
    )
    converged &= (jnp.abs(guide.root).sum(axis=1) < _WIDEST_SPREAD * jnp.abs(unit["root"]).sum(axis=1)).all()

    noise = normal(substream(unit["stream"], 0), (shared["num_samples"], size))
    positions = guide.draw(noise)
    log_guide = jax.scipy.stats.norm.logpdf(noise).sum(axis=1) - jnp.log(jnp.diagonal(guide.root)).sum()
    log_ratios = -jax.lax.map(density.potential, positions, batch_size=_BATCH) - log_guide
    return converged, density.stored_sites(positions[None]), windows * _WINDOW, log_ratios


def _diagnose(block: Tree) -> Tree:
    converged, draws, steps, log_ratios = block
    finite = np.isfinite(log_ratios).all(axis=1)
    ranked = np.sort(np.where(finite[:, None], log_ratios, 0))
    # ArviZ takes log-likelihoods, whose negatives are the log weights. Equal weights have no tail to fit.
    varied = ranked[:, -1] - ranked[:, -10] > 1e-9
    pareto_k = np.where(finite, 0, np.inf)
    with np.errstate(all="ignore"):
        if varied.any():
            fitted = array_stats.psislw(-log_ratios[varied])[1]
            pareto_k[varied] = np.where(np.isnan(fitted), np.inf, fitted)
        elbo = log_ratios.mean(axis=1)
    sound = finite & (np.median(ranked, axis=1) - elbo < _LARGEST_SKEW)
    return converged & sound, draws, {"elbo": elbo, "pareto_k": pareto_k, "steps": steps}
