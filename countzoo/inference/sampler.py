"""What the MCMC backends share: several chains per unit, and more effort for the units that need it."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from countzoo.engine.chunks import put, take
from countzoo.inference.base import DeclarationBackend
from countzoo.inference.density import kernel_inputs
from countzoo.inference.laplace import starting_points
from countzoo.inference.mixing import mixing
from countzoo.numerics.noise import generators
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Posterior, Problem
from countzoo.protocol.traits import traits_of

_CHAINS_PER_BLOCK = 64
_LOOSEST_R_HAT = 1.1


class Sampler(DeclarationBackend):
    bayesian: ClassVar[bool] = True

    num_chains: PositiveInt = 4
    """Chains per unit."""
    num_warmup: int = Field(200, ge=20)
    """Transitions per chain before the first draw that is kept."""
    num_samples: int = Field(500, ge=20)
    """Draws kept per chain."""
    max_reruns: NonNegativeInt = 2
    """How often a unit that mixes badly is run again, each time thrice as long."""

    @property
    def exact(self) -> bool:
        return True

    @abstractmethod
    def _sample(self, units: Tree, shared: Tree, attempt: int) -> Tree:
        """Run from `units["chains"]`, 3 ** attempt times as long as asked, and `_diagnose` the draws."""

    def fit(self, problem: Problem) -> Posterior:
        self._require_memory(problem, len(problem.names) * self.num_chains * self.num_samples)
        traits = traits_of(problem.declaration)
        units, shared = kernel_inputs(
            problem, self.seed, num_samples=self.num_samples, monitored=traits.identified
        )
        units |= starting_points(problem)[0]
        units["chains"] = self._scattered(units, problem.names)
        run = self._sample(units, shared, attempt=0)
        for attempt in range(1, self.max_reruns + 1):
            diagnostics = run["diagnostics"]
            hard = np.flatnonzero(
                ~self._mixed(diagnostics, traits.tolerable_error, r_hat=0.015, ess=400)
                | (diagnostics.get("divergences", 0) > 0)
            )
            if len(hard):
                # A rerun continues every chain that moved. Fresh ones could forget a second mode, and pass.
                units["chains"] = np.where(np.isnan(run["last"]), units["position"][:, None], run["last"])
                put(run, hard, self._sample(take(units, hard), shared, attempt))
        converged = self._mixed(run["diagnostics"], traits.tolerable_error, r_hat=0.02, ess=200)
        return Posterior(converged, run["diagnostics"], draws=run["draws"], sample_stats=run["stats"])

    @property
    def _block_width(self) -> int:
        return _CHAINS_PER_BLOCK // self.num_chains

    def _scattered(self, units: Tree, names: np.ndarray) -> np.ndarray:
        """Chains start up to two sds from the mode, so that R-hat can tell whether they met."""
        shape = self.num_chains, units["position"].shape[1]
        spread = np.array([random.uniform(-2, 2, shape) for random in generators(self.seed, names)])
        return units["position"][:, None] + (spread[:, :, None] * units["root"][:, None]).sum(axis=-1)

    @staticmethod
    def _diagnose(
        positions: np.ndarray,
        draws: Arrays,
        stats: Arrays,
        shared: Tree,
        attempt: int,
        **diagnostics: np.ndarray,
    ) -> Tree:
        if monitored := [draws[name].astype(float) for name in shared["monitored"]]:
            r_hats, sizes = np.stack([mixing(site[..., None]) for site in monitored], axis=1)
            r_hat, ess = r_hats.max(axis=0), sizes.min(axis=0)
            with np.errstate(divide="ignore", invalid="ignore"):
                errors = np.array([site.std(axis=(1, 2)) for site in monitored]) / np.sqrt(sizes)
            diagnostics["mcse"] = errors.max(axis=0)
        else:
            r_hat, ess = mixing(positions)
        moved = (np.ptp(positions, axis=2) > 0).all(axis=-1, keepdims=True)
        diagnostics = {"r_hat": r_hat, "ess_bulk": ess, **diagnostics, "reruns": np.full(len(ess), attempt)}
        last = np.where(moved, positions[:, :, -1], np.nan)
        return {"draws": draws, "stats": stats, "diagnostics": diagnostics, "last": last}

    def _mixed(self, diagnostics: Arrays, tolerable_error: float, r_hat: float, ess: float) -> np.ndarray:
        """R-hat and ESS within limits that ease for short runs. Asking for an R-hat of 1.01, the worst of
        a unit's parameters would rerun a tenth of the well-mixed units."""
        draws = self.num_chains * self.num_samples
        met = diagnostics["r_hat"] < min(1 + r_hat * max(1, 500 / self.num_samples), _LOOSEST_R_HAT)
        many = diagnostics["ess_bulk"] > ess * min(1, draws / 2000)
        precise = (diagnostics.get("mcse", np.inf) < tolerable_error) & (
            diagnostics["r_hat"] < _LOOSEST_R_HAT
        )
        return (met & many | precise) & (diagnostics.get("divergences", 0) <= draws / 400)
