"""The stages of `poisson_mash`, in order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError, listed, unknown, warn
from countzoo.models.mash import plots
from countzoo.models.mash.climb import Fitted, climb
from countzoo.models.mash.conditions import Layout, contrast_weights
from countzoo.models.mash.declaration import gene, undeclared
from countzoo.models.mash.expectation import Genes
from countzoo.models.mash.inputs import read_inputs
from countzoo.models.mash.learn import learn_patterns, strong_genes, z_scores
from countzoo.models.mash.observed import baseline_errors, observed_problem
from countzoo.models.mash.options import Options
from countzoo.models.mash.patterns import NULL, Pattern, Prior, canonical_patterns, joined, read_patterns
from countzoo.models.mash.posterior import (
    draw_effects,
    gene_elbos,
    goodness_of_fit,
    linear_summary,
    mixtures,
    sampled_summary,
)
from countzoo.models.mash.sampled import VariationalPosterior, arguments, beta_draws
from countzoo.models.mash.simulate import simulate
from countzoo.models.mash.start import automatic_grid, null_elbo, prefit
from countzoo.models.methods import MASH, library_sentence
from countzoo.protocol import Arrays, Features, Labelled, Methods, Model, Plot, Posterior, Problem, Simulation
from countzoo.results.table import LOG2, results_table

_FEW_STRONG = 100
_NOISY = 0.1
_MEDIAN_DRAWS = 1000


@dataclass(frozen=True)
class State:
    features: np.ndarray
    tested: np.ndarray
    layout: Layout
    log_size: np.ndarray
    loadings: np.ndarray
    fitted: Fitted
    rows: np.ndarray
    """The tested genes that get a posterior. The next two have an entry for each."""
    settled: np.ndarray
    descriptions: Arrays
    sampled: bool
    reference: str | None = None
    contrast: dict[str, dict[str, float]] | None = None
    """Those of the fit, which tell what `Fit.results` has changed."""

    @property
    def names(self) -> np.ndarray:
        return self.features[self.tested][self.rows]


class PoissonMash(Options, Model[State]):
    """Differential expression across many conditions, learning which of them share effects."""

    name: ClassVar[str] = "poisson_mash"
    backends: ClassVar[tuple[str, ...]] = ("em", "svi", "nuts", "pyro")
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("reference", "contrast", "min_fold_change")

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        layout, tested, counts, log_size, loadings = read_inputs(self, data)
        # A mistake in these should not wait for the fit.
        contrast_weights(layout, self.reference, self.contrast)
        given = read_patterns(self.covariances, layout.conditions) if self.covariances is not None else []
        features = data.var_names.to_numpy(str)
        rows = self._chosen(features[tested])

        first = prefit(counts, log_size, layout, loadings, bounded=self.noise_floor)
        patterns = joined(given, self._patterns(first.genes, layout))
        if not patterns:
            raise InputError(
                "The prior has no pattern but the null. Give covariances, or allow canonical_patterns."
            )
        prior = Prior.of(len(layout.conditions), patterns, self.grid or automatic_grid(first.genes))
        prior = replace(prior, noise_variance=math.log(self.noise_fold_change) ** 2)
        fitted = climb(
            first.genes,
            prior,
            loadings,
            first.unwanted_effects,
            fit_psi2=layout.has_own_noise,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
        )
        if not fitted.converged:
            warn(f"The ELBO was still rising after {self.max_iterations} iterations. Raise max_iterations.")

        elbo, settled = gene_elbos(fitted, rows)
        descriptions = {
            "log10_bayes_factor": (elbo - null_elbo(fitted.genes, fit_psi2=layout.has_own_noise)[rows])
            / math.log(10),
            "elbo": elbo,
            "psi2": fitted.genes.psi2[rows],
        }
        if self.goodness_of_fit:
            descriptions["goodness_of_fit"] = goodness_of_fit(
                fitted, rows, elbo, self.goodness_of_fit, seed=0
            )
        return State(
            features,
            tested,
            layout,
            log_size.max(axis=0),
            loadings,
            fitted,
            rows,
            settled,
            descriptions,
            bayesian,
            self.reference,
            self.contrast,
        )

    def problem(self, state: State) -> Problem:
        variational = VariationalPosterior(state.fitted, state.rows, state.names, state.settled)
        if not state.sampled:  # Only a sampler needs every gene's sites under every component.
            return Problem(undeclared, state.names, {}, {}, variational=variational)
        return Problem(gene, state.names, *arguments(state.fitted, state.rows), variational=variational)

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        names, weights = self._comparisons(state)
        estimates = self._variational_summary(state, weights)
        if posterior.draws:
            approximate = estimates
            estimates = self._sampled_summary(
                state, self._beta(state, posterior.draws, np.arange(len(state.rows))), weights
            )
            estimates |= {f"variational_{name}": approximate[name] for name in ("log2_fc", "se", "lfsr")}
        estimates["min_lfsr"] = np.broadcast_to(
            estimates["lfsr"].min(axis=1, keepdims=True), estimates["lfsr"].shape
        )
        has_posterior = np.isin(state.features, state.names)
        tables = [
            results_table(
                state.features,
                has_posterior,
                posterior,
                {column: values[:, index] for column, values in estimates.items()},
                contrast=name,
                descriptions=state.descriptions,
            )
            for index, name in enumerate(names)
        ]
        table = pd.concat(tables, ignore_index=True)
        if len(ruled_out := np.asarray(names)[(estimates["se"] < 1e-12).all(axis=0)]):
            warn(
                f"The fitted prior gives no weight to any effect in {listed(ruled_out, 4)}, so all are "
                "exactly 0 there. Either there are none, or the prior lacks their pattern."
            )
        # The running mean of lfsr would also call doubtful rows, whose lfsr is too small to hold the level.
        return table.assign(fdr=table["lfsr"])

    def features(self, state: State, posterior: Posterior, units: Features) -> Features:
        problem = observed_problem(state.fitted, state.layout, state.rows, state.names)

        def draws(rows: np.ndarray) -> Arrays:
            beta = self._beta(state, units.draws(rows), rows)
            return {"beta": beta, "baseline_error": baseline_errors(problem, rows, beta.shape[1:3])}

        return replace(units, problem=problem, draws=draws, has_prior=False)

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        layout, counts = state.layout, state.fitted.genes.counts[state.rows[rows]]
        names, weights = self._comparisons(state)
        beta, prior = draws["beta"], state.fitted.prior
        components = [
            f"{prior.names[prior.pattern[index]]} x {prior.scale[index]:.4g}" if index else NULL
            for index in np.flatnonzero(prior.weights)
        ]
        return Labelled(
            {"beta": beta, "log2_fc": _contrasts(beta, weights, layout) / LOG2},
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
        layout, fitted, prior = state.layout, state.fitted, state.fitted.prior
        factors = [f"unwanted_{number + 1}" for number in range(state.loadings.shape[1])]
        of_samples = np.dstack([np.exp(state.log_size), fitted.unwanted_effects])[
            layout.replicate, layout.condition
        ]
        baselines = [f"baseline {name}".strip() for name in pd.unique(layout.subgroup)]
        of_genes = np.column_stack([fitted.genes.baseline, fitted.genes.psi2, state.loadings])
        used = np.unique(prior.pattern[1:][prior.weights[1:] > 0])
        return {
            "samples": pd.DataFrame(
                of_samples, pd.Index(layout.samples, name="sample"), ["size_factor", *factors]
            ),
            "genes": pd.DataFrame(
                of_genes,
                pd.Index(state.features[state.tested], name="feature"),
                [*baselines, "psi2", *factors],
            ),
            "weights": pd.DataFrame(
                {"scale": prior.scale, "weight": prior.weights, "is_effect": prior.is_effect},
                pd.Index(prior.names[prior.pattern], name="pattern"),
            ),
            "covariances": pd.DataFrame(
                np.reshape([prior.covariance(index) for index in used], (-1, len(layout.conditions))),
                pd.Index(prior.names[used].repeat(len(layout.conditions)), name="pattern"),
                layout.conditions,
            ),
            "trace": pd.DataFrame(
                {"elbo": fitted.trace}, pd.RangeIndex(1, len(fitted.trace) + 1, name="iteration")
            ),
        }

    def methods(self, *, bayesian: bool) -> Methods:
        unwanted = self.unwanted_factors or self.unwanted_loadings is not None
        sentences = [
            "The counts followed Poisson mash: they were Poisson with log-normal noise, and each gene's "
            "effects across conditions came from a mixture of multivariate normals.",
            library_sentence(self.size_factors, self.min_total),
            "Factors of unwanted variation were adjusted for." if unwanted else "",
            "The mixture was learnt from all genes by variational EM.",
            "Calls rest on the local false sign rate.",
        ]
        return Methods(sentences, (MASH,))

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        return plots.report_plots(results, state.fitted, state.layout.conditions)

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 3000, samples or 12)

    def _comparisons(self, state: State) -> tuple[np.ndarray, np.ndarray | None]:
        """A reference given after the fit replaces the fit's contrast, and the other way round."""
        reference = None if self.contrast and self.reference == state.reference else self.reference
        contrast = None if reference and self.contrast == state.contrast else self.contrast
        return contrast_weights(state.layout, reference, contrast)

    def _chosen(self, names: np.ndarray) -> np.ndarray:
        rows = pd.Index(names).get_indexer(self.genes or names)
        if self.genes and (rows < 0).any():
            raise unknown("tested gene in `genes`", self.genes[rows.argmin()], names)
        return np.unique(rows)

    def _patterns(self, genes: Genes, layout: Layout) -> list[Pattern]:
        conditions = len(layout.conditions)
        if not layout.replicated and not layout.has_own_noise:
            warn(
                f"With {conditions} conditions and no replicates, effects can hardly be told from noise, and "
                "little will be found. If there are replicates, name their column in `replicate`."
            )
        if layout.has_own_noise and (noise := math.sqrt(np.median(genes.least_psi2))) > _NOISY:
            warn(
                f"Genes typically vary between conditions by {noise:.0%} beyond counting noise, and no "
                "replicates tell that from effects. More calls may be false than lfsr says, above all "
                "small ones: use min_fold_change, unwanted_factors or replicates."
            )
        canonical = (
            canonical_patterns(layout.conditions, independent=layout.replicated) * self.canonical_patterns
        )
        if not self.learnt_patterns:
            return canonical
        z = z_scores(genes)
        strong = strong_genes(z)
        enough = len(strong) >= 2 * self.learnt_patterns + 10
        if len(strong) < _FEW_STRONG or not enough:
            outcome = (
                "so they are uncertain, and so is which conditions a gene changes in"
                if enough
                else "so none were"
            )
            warn(f"Only {len(strong)} genes have effects strong enough to learn patterns from, {outcome}.")
        return (
            learn_patterns(genes, z, strong, canonical, self.learnt_patterns) if enough else []
        ) + canonical

    def _variational_summary(self, state: State, weights: np.ndarray | None) -> Arrays:
        parts, names = [], state.names
        for batch in mixtures(state.fitted, state.rows):
            own, names = names[: batch.genes], names[batch.genes :]
            if weights is None:
                parts.append(self._sampled_summary(state, draw_effects(batch, own, 0, _MEDIAN_DRAWS), None))
            else:
                parts.append(linear_summary(batch, weights, math.log(self.min_fold_change)))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _sampled_summary(self, state: State, beta: np.ndarray, weights: np.ndarray | None) -> Arrays:
        effects = _contrasts(beta.reshape(len(beta), -1, beta.shape[-1]), weights, state.layout)
        return sampled_summary(effects, math.log(self.min_fold_change))

    @staticmethod
    def _beta(state: State, draws: Arrays, rows: np.ndarray) -> np.ndarray:
        if "beta" in draws:
            return draws["beta"]
        return beta_draws(state.fitted, state.rows[rows], state.names[rows], draws["standard"])


def _contrasts(beta: np.ndarray, weights: np.ndarray | None, layout: Layout) -> np.ndarray:
    if weights is not None:
        return beta @ weights.T
    medians = np.stack([np.median(beta[..., members > 0], axis=-1) for members in layout.subgroups], axis=-1)
    return beta - medians[..., layout.subgroups.argmax(axis=0)]
