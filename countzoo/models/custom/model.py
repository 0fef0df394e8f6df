"""The stages of `custom`."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData
from numpyro import handlers

from countzoo.design.contrast_forms import named_factors
from countzoo.design.design import Design
from countzoo.design.formula import build_design
from countzoo.errors import InputError, listed
from countzoo.models.custom import summary
from countzoo.models.custom.arguments import OFFSETS, gather_arguments
from countzoo.models.custom.coding import user_contrasts
from countzoo.models.custom.hyperpriors import distributions, stand_ins
from countzoo.models.custom.new_samples import in_new_samples
from countzoo.models.custom.options import Options
from countzoo.models.custom.sites import observed_values, read_sites
from countzoo.models.custom.source import source_of
from countzoo.models.custom.state import State
from countzoo.models.declared import with_contrast, with_effect
from countzoo.models.methods import library_sentence
from countzoo.models.rnaseq.glm import Genes, fit_glm
from countzoo.models.rnaseq.options import require_intercept
from countzoo.protocol import Arrays, Features, Labelled, Methods, Model, Plot, Posterior, Problem
from countzoo.protocol.hyperparameters import Hyperposterior
from countzoo.results.contrast_plots import contrast_plots
from countzoo.results.table import LOG2

_TYPICAL_DISPERSION = 0.1


class Custom(Options, Model[State]):
    """Your own NumPyro function of one feature's counts."""

    name: ClassVar[str] = "custom"
    backends: ClassVar[tuple[str, ...]] = ("laplace", "svi", "nuts", "pyro")
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("effect", "contrast")
    filter_option: ClassVar[str] = "min_total"
    python_only: ClassVar[bool] = True

    @property
    def uses_lengths(self) -> bool:  # type: ignore[override]
        return self._normalises

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        if self.declaration is None:
            raise InputError("A custom model needs declaration=, a NumPyro function of one feature's counts.")
        self._check_need_of_design()
        design = None
        if self.design is not None:
            design = build_design(self.design, data.obs, named_factors(self.contrast))
            require_intercept(design)
        tested, units, shared, log_size = gather_arguments(self, data, design)
        declaration = self._fresh_declaration()
        trial = units | stand_ins(self.hyperpriors, int(tested.sum()))
        sites = read_sites(declaration, trial, shared)
        if twice := sites.keys() & self.hyperpriors.keys():
            raise InputError(
                f"{listed(sorted(twice))} has a hyperprior, so the declaration gets it as an argument, and "
                "must not have a site of that name. Remove the site, or rename it."
            )
        effect, start = self.effect or "", {}
        if design:
            effect = summary.find_effect(self.effect, {name: sites[name].shape for name in sites}, design)
            if not sites[effect].shape:
                summary.check_contrast_of_scalar(effect, self.contrast, design)
            elif sites[effect].is_free:
                start[effect] = _glm_coefficients(units | shared, design)
        features = data.var_names.to_numpy(str)
        return State(
            features[tested],
            data.obs_names.to_numpy(str),
            units,
            shared,
            observed_values(declaration, trial, shared),
            all_features=features,
            design=design,
            log_size=log_size,
            supplied=sorted({*units, *shared} - {"counts", *self.shared, *self.per_feature}),
            effect=effect,
            start=start,
            priors={name: site.prior for name, site in sites.items() if site.prior},
            per_sample=[
                name for name, site in sites.items() if site.in_sample_plate and site.shape == (data.n_obs,)
            ],
            code=source_of(self.declaration),
        )

    def problem(self, state: State) -> Problem:
        return self._problem(state, self._fresh_declaration())

    def having_learnt(self, state: State, hyperposterior: Hyperposterior) -> State:
        return replace(state, hyperposterior=hyperposterior)

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        self._check_need_of_design()
        return summary.summarise(self, state, posterior)

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        observed, dims = {}, {site: ["sample"] for site in state.per_sample}
        coords: dict[str, Any] = {"sample": state.samples}
        for site, values in state.observed.items():
            # Anything else may be in another order than the samples, so its axes are only numbered.
            if np.array_equal(values, state.units["counts"]):
                observed[site], dims[site] = values[rows].astype(np.int64), ["sample"]
            else:
                observed[site] = values[rows]
                dims[site] = [f"{site}_dim_{axis}" for axis in range(values.ndim - 1)]
        if state.design and state.effect in draws and draws[state.effect].ndim == 4:
            dims[state.effect], coords["coefficient"] = ["coefficient"], state.design.coefficients
            contrasts = user_contrasts(self.contrast, state.design)
            single = {name: weights[0] for name, weights in contrasts.items() if len(weights) == 1}
            if single and "log2_fc" not in draws:
                draws = draws | {"log2_fc": draws[state.effect] @ np.array(list(single.values())).T / LOG2}
                dims["log2_fc"], coords["contrast"] = ["contrast"], list(single)
        return Labelled(draws, observed, dims, coords)

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        declaration = _able_to_draw_counts(self.declaration or _not_stored(), len(state.samples))
        problem = self._problem(state, declaration)
        site, contrasts = summary.tested_rows(self, state, posterior)
        if contrasts is None:
            return with_effect(problem, lambda sites: sites[site])
        return with_contrast(problem, site, list(contrasts.values()))

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        return replace(features, problem=in_new_samples(features.problem, state, samples, self.size_factors))

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        shared = {name: f"{prior}, for all features together" for name, prior in self.hyperpriors.items()}
        return state.priors | shared

    def why_unadjustable(self, data: AnnData) -> str:
        """For calibration: why its design cannot take one more covariate, if so."""
        state = self.prepare(data, bayesian=False)
        trial = state.units | stand_ins(self.hyperpriors, len(state.features))
        sites = read_sites(self._fresh_declaration(), trial, state.shared)
        return (
            "" if sites[state.effect].shape else "has a scalar effect and so may rely on its design's columns"
        )

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        tables = {}
        if state.log_size is not None:
            sizes = {
                "library_size": state.units["counts"].sum(axis=0),
                "effective_size": np.exp(np.atleast_2d(state.log_size).mean(axis=0)),
            }
            tables["samples"] = pd.DataFrame(sizes, pd.Index(state.samples, name="sample"))
        if state.hyperposterior:
            tables["hyperparameters"] = state.hyperposterior.summary.rename_axis("name")
        return tables

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        design, options = f"the design {self.design} and " * bool(self.design), self._with_defaults()
        sentences = [
            f"Each feature followed the user's own NumPyro model, with {design}the effect "
            f"{self.effect or state.effect}."
        ]
        if state.hyperposterior:
            rows = state.hyperposterior.summary.itertuples()
            sentences.append(
                "The parameters that features share were learnt from the marginal likelihood of all "
                "features, and their uncertainty was carried into each feature's posterior: "
                f"{', '.join(f'{row.Index} was {row.mean:.3g} (sd {row.sd:.2g})' for row in rows)}."
            )
        if self._normalises:
            sentences += [
                library_sentence(options.size_factors, options.min_total or 0),
                "The false discovery rate is the mean posterior probability of no effect among the features "
                "that are at least as sure, where the model gives that probability, and otherwise the "
                "Benjamini-Hochberg adjustment of twice the posterior's smaller tail.",
            ]
        return Methods(sentences, code=state.code)

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        if "log2_cpm" in results:
            return contrast_plots(results)
        abundance = pd.Series(np.log2(1 + state.units["counts"].mean(axis=1)), state.features)
        return contrast_plots(results.assign(log2_mean=results["feature"].map(abundance)), "log2_mean")

    def _problem(self, state: State, declaration: Callable[..., None]) -> Problem:
        problem = Problem(
            declaration, state.features, state.units, dict(state.shared), state.start, has_priors=True
        )
        if state.hyperposterior:
            return state.hyperposterior.within(problem)
        return replace(problem, hyperpriors=distributions(self.hyperpriors))

    def _fresh_declaration(self) -> Callable[..., None]:
        # Programs are kept by the function's identity. A new one makes this fit see the present values of
        # the globals that the function reads; the cache on disk still saves the compilation.
        return functools.partial(self.declaration or _not_stored)


def _not_stored(**arguments: Any) -> Any:
    raise InputError(
        "A stored fit holds no code. Give the function again: cz.load(path, declaration=...), or on the "
        "command line --import with its file."
    )


def _glm_coefficients(arguments: Arrays, design: Design) -> np.ndarray:
    """To start from. Half a read is added, so that a group of zeros has a finite coefficient."""
    counts = arguments["counts"]
    offsets = (arguments[name] for name in OFFSETS if name in arguments)
    log_size = next(
        (each for each in offsets if each.shape in (counts.shape, counts.shape[1:])), 0 * counts[0]
    )
    genes = Genes(counts + 0.5, log_size.astype(float), np.ones(counts.shape[1]), design.matrix)
    return np.nan_to_num(fit_glm(genes, _TYPICAL_DISPERSION).coef @ design.basis.T)


def _able_to_draw_counts(declaration: Callable[..., None], samples: int) -> Callable[..., None]:
    """With `counts=None` its observed sites are drawn, even if it reads the counts for their length."""

    @functools.wraps(declaration)
    def declared(counts: Any = None, **arguments: Any) -> None:
        if counts is None:
            handlers.uncondition(declaration)(counts=np.zeros(samples), **arguments)
        else:
            declaration(counts=counts, **arguments)

    return declared
