"""The options of the `pyro` backend, which are those of `svi` and `nuts`, as are its starts and verdicts."""

from typing import Any, ClassVar, Literal

from pydantic import Field, model_validator

from countzoo.errors import inform, listed, warn
from countzoo.inference.nuts import NUTS
from countzoo.inference.svi import SVI
from countzoo.numerics.trees import Tree
from countzoo.protocol import Posterior, Problem

_MANY_UNITS = 100


class Pyro(SVI, NUTS):
    """Pyro's SVI or NUTS, run on the NumPyro declaration through a bridge from JAX to torch."""

    name: ClassVar[str] = "pyro"
    packages: ClassVar[tuple[str, ...]] = ("pyro-ppl", "torch")

    method: Literal["svi", "nuts"] = "svi"
    """Pyro's "svi", or its "nuts", which takes seconds for each unit. Each has the options of the backend of
    that name."""
    num_samples: int = Field(1000, ge=50)
    """Draws kept from the guide; or from each chain, and then 500 by default."""

    @model_validator(mode="before")
    @classmethod
    def _draws_per_chain(cls, options: dict[str, Any]) -> dict[str, Any]:
        per_chain = {"num_samples": NUTS.model_fields["num_samples"].default}
        return per_chain | options if options.get("method") == "nuts" else options

    @property
    def exact(self) -> bool:
        return self.method == "nuts"

    def fit(self, problem: Problem) -> Posterior:
        from countzoo.inference.pyro.bridge import isolated

        self._warn_of_unused_options()
        if self.exact and len(problem.names) > _MANY_UNITS:
            inform(
                f"Pyro's NUTS takes several seconds for each of the {len(problem.names):,} units. "
                'The backend "nuts" samples the same posterior far faster.'
            )
        with isolated():
            return NUTS.fit(self, problem) if self.exact else SVI.fit(self, problem)

    def _fit_guides(self, units: Tree, shared: Tree) -> Tree:
        from countzoo.inference.pyro.guides import fit_guides

        return fit_guides(units, shared, self._guides_per_block)

    def _sample(self, units: Tree, shared: Tree, attempt: int) -> Tree:
        from countzoo.inference.pyro.chains import Plan, sample

        plan = Plan(attempt, self.num_warmup, self.num_samples, self._target(attempt), self.max_tree_depth)
        positions, draws, stats, step_size = sample(units, shared, plan)
        divergences = stats["diverging"].sum(axis=(1, 2))
        return self._diagnose(
            positions, draws, stats, shared, attempt, divergences=divergences, step_size=step_size
        )

    def _warn_of_unused_options(self) -> None:
        used, other = (NUTS, SVI) if self.exact else (SVI, NUTS)
        unused = [
            key
            for key, field in other.model_fields.items()
            if key not in used.model_fields and getattr(self, key) != field.default
        ]
        if unused:
            warn(f'Ignored {listed(unused)}: the backend "pyro" needs method = "{other.name}" for that.')
