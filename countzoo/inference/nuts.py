"""The `nuts` backend: several chains per unit, with more effort for the units that need it."""

from typing import ClassVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from countzoo.inference.chains import run_chains
from countzoo.inference.density import kernel_inputs
from countzoo.inference.laplace import starting_points
from countzoo.inference.mixing import mixing
from countzoo.numerics.chunks import Tree, map_units, put, take
from countzoo.protocol import Arrays, Backend, Posterior, Problem


class NUTS(Backend):
    """The No-U-Turn sampler, started and preconditioned from each unit's mode."""

    name: ClassVar[str] = "nuts"
    bayesian: ClassVar[bool] = True
    exact: ClassVar[bool] = True

    num_chains: PositiveInt = 4
    """Chains per unit."""
    num_warmup: int = Field(200, ge=20)
    """Transitions per chain that tune the sampler and are then discarded."""
    num_samples: int = Field(500, ge=20)
    """Draws kept per chain."""
    target_accept: float = Field(0.8, gt=0, lt=1)
    """The acceptance rate to which the step size is tuned."""
    max_tree_depth: int = Field(8, ge=2, le=14)
    """A transition takes fewer than 2 ** max_tree_depth leapfrog steps."""
    max_reruns: NonNegativeInt = 2
    """How often a unit that mixes badly is run again, each time with smaller steps and thrice as long."""

    def fit(self, problem: Problem) -> Posterior:
        units, shared = kernel_inputs(
            problem,
            self.seed,
            num_chains=self.num_chains,
            num_samples=self.num_samples,
            max_tree_depth=self.max_tree_depth,
        )
        units |= starting_points(problem)[0]
        units["resume"] = np.full((len(problem.names), self.num_chains, units["position"].shape[1]), np.nan)
        run = self._attempt(0, units, shared)
        for attempt in range(1, self.max_reruns + 1):
            hard = np.flatnonzero(
                ~self._mixed(run["diagnostics"], slack=1) | (run["diagnostics"]["divergences"] > 0)
            )
            if len(hard):
                units["resume"] = run["resume"]
                put(run, hard, self._attempt(attempt, take(units, hard), shared))
        converged = self._mixed(run["diagnostics"], slack=2)
        return Posterior(converged, run["diagnostics"], draws=run["draws"], sample_stats=run["stats"])

    def _attempt(self, attempt: int, units: Tree, shared: Tree) -> Tree:
        def diagnose(block: Tree) -> Tree:
            run, positions = block
            r_hat, ess = mixing(positions)
            # A rerun continues every chain that moved. Fresh ones could forget a second mode, and pass.
            moved = (np.ptp(positions, axis=2) > 0).all(axis=-1, keepdims=True)
            run["resume"] = np.where(moved, positions[:, :, -1], np.nan)
            run["diagnostics"] = {
                "r_hat": r_hat,
                "ess_bulk": ess,
                "divergences": run["stats"]["diverging"].sum(axis=(1, 2)),
                "step_size": run.pop("step_size"),
                "reruns": np.full(len(ess), attempt),
            }
            return run

        # Longer runs are thinned, so that every unit keeps the same number of draws.
        effort = {
            "attempt": np.int64(attempt),
            "thinning": np.int64(3**attempt),
            "num_warmup": np.int64(self.num_warmup * 3**attempt),
            "target_accept": np.float64(1 - (1 - self.target_accept) / 3**attempt),
        }
        label = "Sampling hard units again" if attempt else "Sampling"
        return map_units(
            run_chains, units, shared | effort, copies=self.num_chains, reduce=diagnose, label=label
        )

    def _mixed(self, diagnostics: Arrays, slack: int) -> np.ndarray:
        """R-hat below 1.01 and ESS above 400, both eased for runs too short to reach them, and by `slack`."""
        draws = self.num_chains * self.num_samples
        return (
            (diagnostics["r_hat"] < 1 + slack * max(0.01, 5 / self.num_samples))
            & (diagnostics["ess_bulk"] > min(400, draws / 5) / slack)
            & (diagnostics["divergences"] <= draws / 400)
        )
