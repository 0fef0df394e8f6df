"""Pyro's NUTS with Pyro's own warm-up. It builds its trees in Python, so chains run one after another."""

from typing import NamedTuple

import jax
import numpy as np
import torch
from pyro.infer import NUTS

from countzoo.engine.chunks import map_units, progress_bar, take
from countzoo.inference.density import Density
from countzoo.inference.pyro.bridge import Potential, potential_of_one
from countzoo.numerics.trees import Tree

# With fewer warm-up transitions per parameter, estimated correlations do more harm than good.
_WARMUP_PER_DENSE_ROW = 50


class Plan(NamedTuple):
    attempt: int
    """A run is 3 ** attempt times as long as asked, and thinned."""
    num_warmup: int
    num_samples: int
    target_accept: float
    max_tree_depth: int


class _Chain(NamedTuple):
    points: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray
    step_size: float | np.ndarray


def sample(units: Tree, shared: Tree, plan: Plan) -> Tree:
    """Positions, sites and statistics as unit x chain x draw, and each unit's step size."""
    known = {"data": units["data"], "start": units["start"]}
    whitened = known | {"centre": units["position"], "scale": units["root"]}
    starts = np.linalg.solve(units["root"], (units["chains"] - units["position"][:, None]).mT).mT
    chains = []
    label = "Sampling for hard units" if plan.attempt else "Sampling"
    with progress_bar(label, starts[..., 0].size) as advance:
        for row, stream in enumerate(units["stream"]):
            potential = potential_of_one(take(whitened, np.array([row])), shared)
            for chain, start in enumerate(starts[row]):
                # torch reads only 32 bits of a seed.
                seed = np.random.SeedSequence([int(stream), plan.attempt, chain]).generate_state(1)
                torch.default_generator.manual_seed(int(seed[0]))
                chains.append(_run_chain(potential, start, plan))
                advance(1)
    run = _Chain(
        *(np.reshape(part, starts.shape[:2] + np.shape(part[0])) for part in zip(*chains, strict=True))
    )
    positions = units["position"][:, None, None] + run.points @ units["root"].mT[:, None]
    draws, lp = map_units(_describe, known | {"positions": positions}, shared, widest=1)
    stats = {"diverging": run.diverging, "lp": lp.astype(np.float32), "n_steps": run.n_steps}
    return positions, draws, stats, np.mean(run.step_size, axis=1)


def _run_chain(potential: Potential, start: np.ndarray, plan: Plan) -> _Chain:
    thinning, evaluations = 3**plan.attempt, 0
    warmup = plan.num_warmup * thinning

    def counted(state: dict[str, torch.Tensor]) -> torch.Tensor:
        nonlocal evaluations
        evaluations += 1
        return potential(state["point"])

    # A chain that never moves fails the convergence rule, which is how a failure here is reported.
    stuck = _Chain(
        np.tile(start, (plan.num_samples, 1)),
        np.ones(plan.num_samples, bool),
        np.zeros(plan.num_samples, np.int16),
        np.nan,
    )
    # A scattered start may lie where the density overflows; the unit's centre is the next best.
    usable = (
        point for point in torch.from_numpy(np.stack([start, 0 * start])) if potential(point).isfinite()
    )
    if (point := next(usable, None)) is None:
        return stuck
    kernel = NUTS(
        potential_fn=counted,
        full_mass=warmup >= _WARMUP_PER_DENSE_ROW * len(start),
        target_accept_prob=plan.target_accept,
        max_tree_depth=plan.max_tree_depth,
    )
    kernel.initial_params = state = {"point": point.clone()}
    points, n_steps = [], []
    try:
        kernel.setup(warmup)
        for _ in range(warmup + plan.num_samples * thinning):
            evaluations = 0
            state = kernel.sample(state)
            points.append(state["point"].detach().numpy())
            n_steps.append(evaluations)
    except (torch.linalg.LinAlgError, OverflowError):  # The warm-up ran off along an improper density.
        return stuck
    kept = np.arange(thinning - 1, plan.num_samples * thinning, thinning)
    return _Chain(
        np.array(points)[warmup + kept],
        np.isin(kept, kernel.diagnostics()["divergences"]),
        np.array(n_steps, np.int16)[warmup + kept],
        kernel.step_size,
    )


def _describe(unit: Tree, shared: Tree) -> Tree:
    density, positions = Density(unit, shared), unit["positions"]
    potentials = jax.lax.map(lambda chain: jax.lax.map(density.potential, chain), positions)
    return density.stored_sites(positions), -potentials
