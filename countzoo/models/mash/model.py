"""The model `poisson_mash`: its stages, as the protocol asks for them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.models.declared import with_contrast
from countzoo.models.mash import declared, plots, summary
from countzoo.models.mash.conditions import conditions_of
from countzoo.models.mash.declaration import gene
from countzoo.models.mash.draws import VariationalPosterior, arguments, arguments_on_demand, beta_draws
from countzoo.models.mash.marginal_likelihood import BASELINE_SD
from countzoo.models.mash.options import Options
from countzoo.models.mash.patterns import NULL
from countzoo.models.mash.predictive import baseline_errors, in_new_samples, observed_problem
from countzoo.models.mash.simulate import simulate
from countzoo.models.mash.state import State, fit_prior
from countzoo.models.methods import MASH, library_sentence, margin_sentence
from countzoo.protocol import Arrays, Features, Labelled, Methods, Model, Plot, Posterior, Problem, Simulation
from countzoo.results.table import LOG2


class PoissonMash(Options, Model[State]):
    """Differential expression across many conditions, learning which of them share effects."""

    name: ClassVar[str] = "poisson_mash"
    backends: ClassVar[tuple[str, ...]] = ("em", "svi", "nuts", "pyro")
    filter_option: ClassVar[str] = "min_total"
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("reference", "contrast", "min_fold_change")

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        return fit_prior(self, data, sampled=bayesian)

    def problem(self, state: State) -> Problem:
        variational = VariationalPosterior(state.fitted, state.rows, state.names)
        given = (arguments if state.sampled else arguments_on_demand)(state.fitted, state.rows)
        return Problem(gene, state.names, *given, solution=variational)

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        return summary.results(self, state, posterior)

    def features(self, state: State, posterior: Posterior, units: Features) -> Features:
        problem = observed_problem(state.fitted, state.layout, state.rows, state.names)

        def draws(rows: np.ndarray) -> Arrays:
            drawn = units.draws(rows)
            if (beta := drawn.get("beta")) is None:
                beta = beta_draws(state.fitted, state.rows[rows], state.names[rows], drawn["standard"])
            errors = baseline_errors(problem, rows, beta, integrated=not self.point_estimates)
            return {"beta": beta, "baseline_error": errors}

        return replace(units, problem=problem, draws=draws, has_prior=False)

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        problem, observed = self.problem(state), features.problem.units
        layout, prior = state.layout, state.fitted.prior
        units = {"counts": observed["counts"], "seen": observed["counts"], "offset": observed["offset"]}
        shared = {
            "is_effect": prior.is_effect[prior.weights > 0],
            "replicate": layout.replicate,
            "condition": layout.condition,
        }
        problem = Problem(declared.gene, state.names, problem.units | units, problem.shared | shared)
        weights = summary.comparisons(self, state)[1]
        return problem if weights is None else with_contrast(problem, "beta", [weights])

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        conditions = conditions_of(samples, state.layout, self.condition, self.subgroup)
        return replace(
            features, problem=in_new_samples(features.problem, state, samples, conditions, self.size_factors)
        )

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        effects = {"effects": "a mixture of multivariate normals and no change, learnt from all genes"}
        if self.point_estimates:
            return effects
        return effects | {
            "baselines": f"normal about each gene's estimate, with an sd of {BASELINE_SD:g} in natural logs",
            "noise variances": "log-normal about a trend in abundance, learnt from all genes",
        }

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        layout, counts = state.layout, state.fitted.genes.counts[state.rows[rows]]
        names, weights = summary.comparisons(self, state)
        beta, prior = draws["beta"], state.fitted.prior
        components = [
            f"{prior.names[prior.pattern[index]]} x {prior.scale[index]:.4g}" if index else NULL
            for index in np.flatnonzero(prior.weights)
        ]
        return Labelled(
            {"beta": beta, "log2_fc": summary.contrasts(beta, weights, layout) / LOG2},
            observed={"counts": counts[:, layout.replicate, layout.condition].astype(np.int64)},
            dims={
                "beta": ["condition"],
                "log2_fc": ["contrast"],
                "counts": ["sample"],
                "component": ["pattern"],
            },
            coords={
                "condition": layout.conditions,
                "contrast": names,
                "sample": layout.samples,
                "pattern": components,
            },
        )

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return summary.estimates(state)

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        unwanted = self.unwanted_factors or self.unwanted_loadings is not None
        sentences = [
            "The counts followed Poisson mash: they were Poisson with log-normal noise, and each gene's "
            "effects across conditions came from a mixture of multivariate normals.",
            library_sentence(self.size_factors, self.min_total),
            "Factors of unwanted variation were adjusted for." if unwanted else "",
            "The mixture was learnt from all genes by variational EM.",
            ""
            if self.point_estimates
            else "Each gene's baseline and noise variance were integrated out, the latter under a prior "
            "learnt from all genes, and patterns of effects were chosen by the extended BIC.",
            margin_sentence(self.min_fold_change),
            "Calls rest on the local false sign rate.",
        ]
        return Methods(sentences, (MASH,))

    def more_steps(self) -> str:
        return f"max_iterations = {max(4 * self.max_iterations, 200)}"

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        return plots.report_plots(results, state.fitted, state.layout.conditions)

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 3000, samples or 12)
