"""The `nuts` backend: a warm-up in stages that tunes the step size and the covariance, then the draws."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from pydantic import Field

from countzoo.engine.chunks import map_units
from countzoo.inference.chains import run_stage
from countzoo.inference.sampler import Sampler
from countzoo.numerics.trees import Tree

# Shares of the warm-up. The covariance is estimated anew after each stage but the last.
_WARMUP_STAGES = (0.15, 0.25, 0.35, 0.25)


class NUTS(Sampler):
    """The No-U-Turn sampler, started and preconditioned from each unit's mode."""

    name: ClassVar[str] = "nuts"

    target_accept: float = Field(0.8, gt=0, lt=1)
    """The acceptance rate to which the step size is tuned. A rerun aims higher."""
    max_tree_depth: int = Field(8, ge=2, le=14)
    """A transition takes fewer than 2 ** max_tree_depth leapfrog steps."""

    def _sample(self, units: Tree, shared: Tree, attempt: int) -> Tree:
        count, stages = len(units["stream"]), len(_WARMUP_STAGES)
        units = units | {"log_step": np.full(count, np.log(0.5)), "work": np.zeros(count)}
        target = np.float64(self._target(attempt))
        shared = shared | {"max_tree_depth": self.max_tree_depth, "target_accept": target}

        def run(stage: int, length: float, reduce: Callable[[Tree], Tree], label: str) -> Tree:
            plan = {
                "stage": np.int64(attempt * (stages + 1) + stage),
                "length": np.int64(math.ceil(length * 3**attempt)),
                "tuning": np.bool_(stage < stages),
                "reshaping": np.bool_(stage < stages - 1),
            }
            label += " for hard units" if attempt else ""
            return map_units(
                run_stage,
                units,
                shared | plan,
                widest=self._block_width,
                effort=units["work"],
                reduce=reduce,
                label=label,
            )

        def diagnose(block: Tree) -> Tree:
            tuned, positions, draws, stats = block
            divergences, step_size = stats["diverging"].sum(axis=(1, 2)), np.exp(tuned["log_step"])
            return self._diagnose(
                positions, draws, stats, shared, attempt, divergences=divergences, step_size=step_size
            )

        for stage, share in enumerate(_WARMUP_STAGES):
            units |= run(
                stage, share * self.num_warmup, lambda block: block[0], f"Warming up ({stage + 1}/{stages})"
            )
        return run(stages, self.num_samples, diagnose, "Sampling")

    def _target(self, attempt: int) -> float:
        return 1 - (1 - self.target_accept) / 2**attempt
