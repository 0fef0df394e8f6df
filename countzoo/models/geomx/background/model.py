"""The stages of `background`, in order."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import ndtr

from countzoo.data.counts import sample_column
from countzoo.errors import InputError, warn
from countzoo.models.geomx.background import declaration, plots
from countzoo.models.geomx.background.estimates import gamma_draws, negative_tables
from countzoo.models.geomx.background.options import Options
from countzoo.models.geomx.background.predictive import predictive_p_values
from countzoo.models.geomx.background.score_tests import published_scores, trimmed_mean
from countzoo.models.geomx.background.state import State
from countzoo.models.geomx.background.updates import Sweep
from countzoo.models.geomx.background_stage import GeoMxModel
from countzoo.models.geomx.background_test import calibrated_p_values
from countzoo.models.geomx.cleaning import failed_negatives
from countzoo.models.geomx.negatives import (
    Negatives,
    PoissonFit,
    dispersion,
    fit_poisson,
    module_levels,
    require_negatives,
)
from countzoo.models.geomx.simulate import simulate
from countzoo.models.methods import ADJUSTED_P, GEODIFF
from countzoo.protocol import Arrays, Features, Labelled, Methods, Plot, Posterior, Problem, Simulation
from countzoo.results.table import EFFECT_COLUMNS, results_table

_OVERDISPERSED = 2


class Background(Options, GeoMxModel[State]):
    """GeoMx: the background that the negative probes measure, and which targets are above it."""

    name: ClassVar[str] = "background"
    backends: ClassVar[tuple[str, ...]] = ("laplace", "svi", "nuts", "gibbs", "pyro")
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("test",)

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        targets = self.measure(data)
        pooled = fit_poisson(targets.negatives, size_factors=targets.size_factors)
        sources, by_source = np.array(["all"]), pooled
        if self.by is not None:
            samples = data.obs.loc[targets.rois]
            sources = np.asarray(sample_column(samples, self.by).unique(), str)
            by_source = self._poisson_fit(targets.negatives, targets.modules, samples)
        if (found := dispersion(targets.negatives, by_source)) > _OVERDISPERSED:
            warn(
                f"The negative counts vary {found:.1f} times as much as Poisson counts do. Look at the PP "
                'plot, and try `by` for a batch effect or outliers = "mask".'
            )
        # One probe near zero moves the moments a little, but can double the spread of a fitted gamma.
        failed = failed_negatives(targets.negatives, pooled.gamma[:, 0])
        modelled = replace(targets.negatives, observed=targets.negatives.observed & ~failed[:, None])
        return State(
            targets, sources, pooled, by_source, targets.negatives if self.form == "poisson" else modelled
        )

    def problem(self, state: State) -> Problem:
        negatives, fit = state.modelled, state.by_source
        counts = negatives.counts * negatives.observed
        modules, sources = (
            np.eye(len(state.targets.modules))[negatives.module],
            np.eye(len(state.sources))[fit.source],
        )
        known = self._known(state)
        unit = {
            "counts": counts,
            "observed": negatives.observed.astype(float),
            "log_arrangements": declaration.log_multinomial_coefficients(counts, sources),
        }
        shared = {"modules": modules, "sources": sources, "shares": state.shares, **known}

        levels = [module_levels(gamma, negatives.module) for gamma in fit.gamma.T]
        start = {
            "level": np.transpose([each.mean for each in levels]),
            "spread": np.transpose([np.maximum(each.spread, 0.01) for each in levels]),
            "weight": np.asarray(
                declaration.normalised(1 + counts.sum(axis=0), sources, sources.sum(axis=0))
            ),
        }
        return Problem(
            declaration.negatives,
            np.array(["negatives"]),
            {name: values[None] for name, values in unit.items()},
            shared,
            {name: values[None] for name, values in start.items()},
            updates=Sweep,
        )

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        targets, tested = state.targets, state.targets.has_counts
        # Draws by source say nothing of how a probe's levels in different sources go together.
        draws = self._population_draws(state, posterior) if len(state.sources) == 1 else None
        columns = self._tests(state, state.pooled, 0, draws)
        if draws is None and not posterior.converged[0]:
            warn(
                "The backend did not converge, so its columns in the estimates are withheld. The results "
                "table is in closed form, and holds."
            )
        p_value, totals = columns.pop("p_value"), targets.counts.sum(axis=1)
        descriptions = {
            "log2_ratio": np.log2(np.maximum(totals, 1) / targets.background),
            "total": totals,
            "background": targets.background,
            "probes": targets.probes,
            **columns,
        }
        each_target = Posterior(
            np.full(tested.sum(), draws is None or posterior.converged[0]),
            {name: values.repeat(tested.sum()) for name, values in posterior.diagnostics.items()},
        )
        results = results_table(
            targets.names,
            tested,
            each_target,
            {"p_value": p_value[tested]},
            contrast="",
            descriptions={name: values[tested] for name, values in descriptions.items()},
        )
        return results.drop(columns=["contrast", *set(EFFECT_COLUMNS) - {"p_value", "fdr"}])

    def features(self, state: State, posterior: Posterior, units: Features) -> Features:
        reason = 'the form "poisson" gives the level of a probe no distribution from which to predict it'
        return replace(units, unrankable=reason) if self.form == "poisson" else units

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        """Targets are tested against the model of the negatives, so their names lead to it too."""
        problem = features.problem
        names = np.append(problem.names, np.setdiff1d(state.targets.names, problem.names))
        units = {
            name: np.broadcast_to(one, (len(names), *one.shape[1:])) for name, one in problem.units.items()
        }
        return Problem(problem.declaration, names, units, problem.shared)

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        raise InputError(
            "The model background measures each ROI by its own negative counts, so it cannot predict other "
            "ROIs. To predict targets, use threshold_de with a design."
        )

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        priors = {
            "size_factors": ("the ROIs' size factors", "uniform, given their sum"),
            "level": ("the background level", "LogNormal(0, 10)"),
            "spread": ("the spread between probes", "LogNormal(log 0.1, 2)"),
        }
        free = {"each negative probe's level": "Jeffreys' prior"} if self.form == "poisson" else {}
        return dict(words for name, words in priors.items() if name not in self._known(state)) | free

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        negatives = state.modelled
        sites = {"size_factor": state.targets.size_factors} | self._known(state) | draws
        leading = next(iter(draws.values())).shape[:3]
        level = np.broadcast_to(sites["level"], (*leading, *sites["level"].shape[-2:]))
        gamma = gamma_draws(state, level, sites["spread"], sites["size_factor"])
        return Labelled(
            {name: values for name, values in draws.items() if name != "weight"} | {"gamma": gamma},
            observed={"counts": np.where(negatives.observed, negatives.counts, np.nan)[None][rows]},
            dims={
                "level": ["module", "group"],
                "spread": ["module", "group"],
                "gamma": ["probe", "group"],
                "size_factor": ["roi"],
                "weight": ["roi"],
                "counts": ["probe", "roi"],
            },
            coords={
                "module": state.targets.modules,
                "group": state.sources,
                "probe": negatives.probes,
                "roi": state.targets.rois,
            },
            given_data=("gamma",),
        )

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        tables = negative_tables(state, posterior)
        if len(state.sources) > 1:
            draws = self._population_draws(state, posterior)
            features = pd.Index(state.targets.names, name="feature")
            tables["tests_by_group"] = pd.concat(
                pd.DataFrame({"group": name, **self._tests(state, state.by_source, number, draws)}, features)
                for number, name in enumerate(state.sources)
            )
        return tables | {"dropped": state.targets.dropped.set_index("kind")}

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        levels = "gamma-distributed" if self.form == "gamma_poisson" else "free"
        within = f" within each {self.by}" if self.by else ""
        test = (
            "by comparing its total with the negative binomial distribution of as many negatives' totals"
            if self.test == "calibrated"
            else f"by the published test {self.test}"
        )
        sentences = [
            "The negative probes' counts were Poisson, with a size factor for each ROI and a "
            f"{levels} level for each probe{within}.",
            f"Each target was tested for being above background {test}.",
            ADJUSTED_P,
        ]
        return Methods(sentences, (GEODIFF,))

    def more_room(self, misfits: list[str]) -> list[str]:
        return [*super().more_room(misfits), *["a batch such as the slide in `by`"] * (not self.by)]

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        return plots.report_plots(state, results)

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return replace(simulate(seed, features or 2000, samples or 16), options={"by": "slide"})

    def _poisson_fit(self, negatives: Negatives, modules: np.ndarray, samples: pd.DataFrame) -> PoissonFit:
        if self.by is None:
            return super()._poisson_fit(negatives, modules, samples)
        source, names = pd.factorize(sample_column(samples, self.by))
        for number, name in enumerate(names):
            own = replace(negatives, observed=negatives.observed & (source == number))
            require_negatives(own, modules, f" where {self.by} is {str(name)!r}")
        return fit_poisson(negatives, source, self._given(samples)[0])

    def _known(self, state: State) -> Arrays:
        """The declaration's arguments that are not estimated."""
        groups, known = (len(state.targets.modules), len(state.sources)), {}
        if self.background_size_factors:
            known["size_factors"] = state.targets.size_factors
        if self.form == "poisson":
            known["level"] = np.full(groups, declaration.VAGUE_LEVEL)
            known["spread"] = np.full(groups, declaration.VAGUE_SPREAD)
        elif self.background_level:
            known["level"] = np.full(groups, state.targets.levels.mean[0])
        return known

    def _population_draws(self, state: State, posterior: Posterior) -> np.ndarray | None:
        """The level and the spread, each as draws x modules x sources, if the test is to use them."""
        if self.test != "calibrated" or "spread" not in posterior.draws:
            return None
        sites = self._known(state) | posterior.draws
        both = np.array(np.broadcast_arrays(sites["level"], sites["spread"]), float)
        return np.where(posterior.converged[0], both, np.nan).reshape(2, -1, *both.shape[-2:])

    def _tests(self, state: State, fit: PoissonFit, source: int, draws: np.ndarray | None) -> Arrays:
        """The chosen test's p-value and every published score, on the ROIs of one source of `fit`."""
        targets, rois = state.targets, fit.source == source
        share, module = fit.size_factors[rois].sum(), targets.negatives.module
        counts, probes, gamma = targets.counts[:, rois], targets.module_probes, share * fit.gamma[:, source]
        levels = module_levels(
            gamma, module, share * targets.levels.mean[0] if targets.levels.known else None
        )
        trimmed = np.array([trimmed_mean(gamma[module == number]) for number in range(len(levels.mean))])
        scores = published_scores(
            counts, probes, fit.size_factors[rois] / share, levels, levels.mean if levels.known else trimmed
        )
        if self.test != "calibrated":
            p_value = ndtr(-scores[f"z_{self.test}"])
        elif draws is None:
            p_value = calibrated_p_values(counts.sum(axis=1), probes, levels)
        else:
            level, spread = draws[..., source]
            p_value = predictive_p_values(counts.sum(axis=1), probes, share * level, spread)
        return {"p_value": p_value, **scores}
