"""The `svi` backend: a normal guide per unit, fitted by stochastic gradients and checked by Pareto k-hat."""

from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from pydantic import Field, PositiveFloat, PositiveInt

from countzoo.engine.chunks import map_units
from countzoo.errors import warn
from countzoo.inference.base import DeclarationBackend
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.laplace import starting_points
from countzoo.numerics import psis
from countzoo.numerics.linalg import inverse_root, product, times
from countzoo.numerics.noise import normal, substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Posterior, Problem
from countzoo.protocol.traits import traits_of

WINDOW = 50
ADAM_DECAYS, ADAM_EPS = (0.5, 0.99), 0.5
_BATCH = 50
_LATE_WINDOW = 20
_SIZE_PER_PARTICLE = 4
# In the guide's sds. A steeper gradient would overflow Adam's squares and stop it, as if it had converged.
STEEPEST = 1e3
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
    max_iterations: PositiveInt = 5000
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
            max_iterations=np.int64(self.max_iterations),
            monitored=traits_of(problem.declaration).identified,
            tolerable_error=np.float64(traits_of(problem.declaration).tolerable_error),
        )
        start, improper = starting_points(problem)
        units |= start
        converged, draws, diagnostics = self._fit_guides(units, shared)
        converged &= ~improper
        if doubtful := int((converged & (diagnostics["pareto_k"] > psis.LARGEST_K)).sum()):
            warn(
                f"The variational approximation is poor in the tails (Pareto k above {psis.LARGEST_K}) for "
                f"{doubtful:,} of {len(converged):,} units; see the pareto_k column. "
                'Use backend "nuts" for their intervals and tail probabilities.'
            )
        return Posterior(converged, diagnostics, draws=draws, approximate=True)

    def _fit_guides(self, units: Tree, shared: Tree) -> Tree:
        return map_units(
            _fit_guide, units, shared, widest=self._guides_per_block, reduce=diagnose, label="Fitting guides"
        )

    @property
    def _guides_per_block(self) -> int:
        return 128 // self.num_particles


class Guide(NamedTuple):
    mean: jax.Array
    root: jax.Array
    """Upper triangular, or diagonal."""

    def draw(self, noise: jax.Array) -> jax.Array:
        return self.mean + times(self.root, noise[..., None, :])


class Search(NamedTuple):
    """A unit's state between windows of steps."""

    guide: Guide
    windows: jax.Array
    drift: jax.Array
    """The running mean of the guide's moves."""
    recent: jax.Array
    """The running mean of the monitored sites."""
    settled: jax.Array


def first_search(unit: Tree, shared: Tree) -> Search:
    root, size = unit["root"], len(unit["position"])
    if shared["diagonal"]:
        root = jnp.diag((inverse_root(root @ root.T) ** 2).sum(axis=1) ** -0.5)
    drift, recent = jnp.zeros((size + 1, size)), jnp.zeros(len(shared["monitored"]))
    return Search(Guide(unit["position"], root), jnp.array(0), drift, recent, jnp.array(False))


def stretch_rates(size: int, shared: Tree) -> np.ndarray:
    """How fast each element of a guide's root may move."""
    # A few draws tell little of many correlations. At full steps their noise would add up, and feed itself.
    pace = 0 if shared["diagonal"] else min(1, _SIZE_PER_PARTICLE * shared["num_particles"] / size)
    return np.eye(size) + pace * np.triu(np.ones((size, size)), 1)


def step_noise(unit: Tree, shared: Tree, step: jax.Array) -> jax.Array:
    """Particles x parameters, in antithetic pairs."""
    noise = normal(substream(unit["stream"], 1 + step), (shared["num_particles"], len(unit["position"])))
    return jnp.concatenate([noise, -noise])


def after_window(density: Density, unit: Tree, shared: Tree, search: Search, average: Tree) -> Search:
    """Make the window's average move, and judge whether the guide has come to rest."""
    guide, late = _moved(unit, shared, search.guide, average), search.windows >= _LATE_WINDOW
    change, recent = jnp.vstack(average), search.recent
    # Late steps are short, so a steady crawl would pass for rest. A running mean tells it from noise.
    drift = 0.9 * search.drift + 0.1 * change
    crawling = late & (jnp.abs(drift).max() > shared["tolerance"] / 3)
    settled = (jnp.abs(change).max() < shared["tolerance"]) & ~crawling
    if shared["monitored"]:
        # Sites that the data hardly see may jitter for ever. It is enough that these ones rest.
        noise = normal(substream(unit["stream"], 0), (_BATCH, len(guide.mean)))
        sites = jax.vmap(density.sites)(guide.draw(noise))
        lead = jnp.array([sites[name].mean() for name in shared["monitored"]]) - recent
        settled |= late & (jnp.abs(lead).max() < shared["tolerable_error"])
        recent += lead * jnp.maximum(0.1, 1 / (search.windows + 1))
    return Search(guide, search.windows + 1, drift, recent, settled)


def outcome(density: Density, unit: Tree, shared: Tree, search: Search) -> Tree:
    """Draws from the last guide, with what `diagnose` needs."""
    guide = search.guide
    held = (jnp.abs(guide.root).sum(axis=1) < _WIDEST_SPREAD * jnp.abs(unit["root"]).sum(axis=1)).all()
    noise = normal(substream(unit["stream"], 0), (shared["num_samples"], len(guide.mean)))
    positions = guide.draw(noise)
    log_guide = jax.scipy.stats.norm.logpdf(noise).sum(axis=1) - jnp.log(jnp.diagonal(guide.root)).sum()
    log_ratios = -jax.lax.map(density.potential, positions, batch_size=_BATCH) - log_guide
    return search.settled & held, density.stored_sites(positions[None]), search.windows * WINDOW, log_ratios


def _moved(unit: Tree, shared: Tree, guide: Guide, move: tuple[jax.Array, jax.Array]) -> Guide:
    """Moves are in the guide's own sds, so one learning rate and one tolerance suit every unit."""
    (shift, stretch), size = move, len(guide.mean)
    stretch = jnp.where(jnp.eye(size, dtype=bool), jnp.exp(stretch), stretch_rates(size, shared) * stretch)
    # A diagonal guide's sds are too short along a ridge; the mode's curvature knows the way.
    along = unit["root"] if shared["diagonal"] else guide.root
    return Guide(guide.mean + times(along, shift), product(guide.root, stretch))


def _fit_guide(unit: Tree, shared: Tree) -> Tree:
    density, size = Density(unit, shared), len(unit["position"])

    def negative_elbo(move: Tree, guide: Guide, noise: jax.Array) -> jax.Array:
        """Less a term of mean zero that cancels all the noise when the posterior is the guide."""
        potential = jax.vmap(density.potential)(_moved(unit, shared, guide, move).draw(noise)).mean()
        stretch = move[1] * stretch_rates(size, shared)
        return potential - (times(stretch, noise[:, None]) * noise).sum(axis=1).mean()

    def run_window(search: Search) -> Search:
        adam = optax.adam(shared["learning_rate"] / jnp.sqrt(1.0 + search.windows), *ADAM_DECAYS, ADAM_EPS)

        def step(index: jax.Array, carried: Tree) -> Tree:
            move, optimiser, total = carried
            noise = step_noise(unit, shared, search.windows * WINDOW + index)
            gradient = jax.grad(negative_elbo)(move, search.guide, noise)
            gradient = jax.tree.map(lambda part: jnp.nan_to_num(part).clip(-STEEPEST, STEEPEST), gradient)
            update, optimiser = adam.update(gradient, optimiser)
            move = optax.apply_updates(move, update)
            return move, optimiser, optax.apply_updates(total, move)

        still = jnp.zeros(size), jnp.zeros((size, size))
        _, _, total = jax.lax.fori_loop(0, WINDOW, step, (still, adam.init(still), still))
        return after_window(density, unit, shared, search, (total[0] / WINDOW, total[1] / WINDOW))

    search = jax.lax.while_loop(
        lambda search: ~search.settled & (search.windows * WINDOW < shared["max_iterations"]),
        run_window,
        first_search(unit, shared),
    )
    return outcome(density, unit, shared, search)


def diagnose(block: Tree) -> Tree:
    converged, draws, steps, log_ratios = block
    finite = np.isfinite(log_ratios).all(axis=1)
    pareto_k = np.where(finite, psis.smoothed(log_ratios)[1], np.inf)
    with np.errstate(all="ignore"):
        elbo = log_ratios.mean(axis=1)
    sound = finite & (np.median(np.where(finite[:, None], log_ratios, 0), axis=1) - elbo < _LARGEST_SKEW)
    return converged & sound, draws, {"elbo": elbo, "pareto_k": pareto_k, "iterations": steps}
