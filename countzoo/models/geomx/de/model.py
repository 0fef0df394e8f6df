"""The stages of `threshold_de`, in order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import nbinom

from countzoo.design.contrast_forms import named_factors
from countzoo.design.contrasts import Contrast, resolve_contrasts
from countzoo.design.design import Design
from countzoo.design.formula import build_design
from countzoo.design.new_samples import new_rows
from countzoo.errors import InputError, warn
from countzoo.models.advice import MISSING_COVARIATE
from countzoo.models.declared import with_contrast
from countzoo.models.geomx.de.chosen_prior import EffectPrior
from countzoo.models.geomx.de.declaration import target
from countzoo.models.geomx.de.moderation import Moderated, ModeratedTest, moderate
from countzoo.models.geomx.de.modes import expected_counts, normal_modes, starting_sites
from countzoo.models.geomx.de.options import Options
from countzoo.models.geomx.de.overshrinkage import Unshrunk
from countzoo.models.geomx.de.prior import (
    WEAK_SD,
    WIDE_SHARE,
    arguments,
    coef_precision,
    higher_modes,
    precision_table,
    require_prior_on_mean,
    weak_precision,
)
from countzoo.models.geomx.priors import FLAT, WEAK_ON_DISPERSION, WIDENING
from countzoo.models.geomx.simulate import simulate
from countzoo.models.geomx.threshold.new_rois import new_sizes
from countzoo.models.geomx.threshold.plots import signal_plots
from countzoo.models.geomx.threshold.signal_stage import ABOVE_BACKGROUND, Signal, TwoStepModel
from countzoo.models.methods import ADJUSTED_P, ADJUSTED_TAILS, GEODIFF
from countzoo.models.priors.contrasts import tested_rows
from countzoo.models.priors.option import LEARNT, in_words, positive_prior, prior_for
from countzoo.models.priors.prior import warn_unless_centred
from countzoo.models.priors.summary import TEST_AND_TAIL, posterior_columns
from countzoo.protocol import Arrays, Features, Labelled, Methods, Plot, Posterior, Problem, Simulation
from countzoo.results.contrast_plots import contrast_plots
from countzoo.results.effects import sampled_contrast, site_summaries, wald_test
from countzoo.results.table import LOG2, results_table

_LEAST_START = 1e-3
"""Of a dispersion that has a prior of the user's, whose density may vanish at zero."""


@dataclass(frozen=True)
class State:
    signal: Signal
    tested: np.ndarray
    design: Design
    precision: np.ndarray
    vagueness: float
    wide_share: np.ndarray | None
    """Each tested target's chance of the wider prior; None under a normal prior."""
    start: Arrays
    unshrunk: Unshrunk
    moderated: Moderated | None
    """None where the backend estimates the dispersions."""
    classical: ModeratedTest | None = None
    """If the user chose any prior."""
    prior_rows: np.ndarray | None = None
    """The fold changes that have the user's prior on effects."""


class ThresholdDE(TwoStepModel[State], Options):
    """GeoMx: differential expression of the signal above the background, with fixed effects."""

    name: ClassVar[str] = "threshold_de"
    backends: ClassVar[tuple[str, ...]] = ("laplace", "svi", "nuts", "pyro")
    filter_option: ClassVar[str] = "max_background_p"
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("contrast",)

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        self.warn_if_replaced("mean_sd", "prior_strength")
        bayesian = bayesian or bool(self.priors)
        signal = self.measure_signal(data)
        with signal.explaining_losses(data.obs, self.design):
            design = self._design(data.obs.loc[signal.targets.rois])
        precision = coef_precision(self, signal, design, learn=self._shrinks, sd=WEAK_SD)
        if self.heavy_tails:
            require_prior_on_mean(precision, design)
        tested = self.tested(signal.targets)
        units, shared = arguments(signal, design, tested, self.background_sd)
        if self._heavy:
            modes, is_wide = higher_modes(units, shared, precision)
            # Between the two widths the mixture is nearly flat, and its curvature gives no standard error.
            wide_share = np.full(len(is_wide), WIDE_SHARE) if bayesian else is_wide.astype(float)
        else:
            modes, wide_share = normal_modes(units, shared, precision), None
        # Near the background, a fit without the prior follows the target's own background, or runs away.
        judged = signal.targets.p_value[tested] < ABOVE_BACKGROUND
        unshrunk = Unshrunk.fit(units, shared, weak_precision(design, self.mean_sd), modes, judged)
        start, vagueness = starting_sites(units, shared, modes), 1.0 if bayesian else FLAT
        moderated = None
        if not (bayesian or self._shrinks):
            moderated = moderate(units, shared, precision, modes)
            del start["log_dispersion"]
        state = State(signal, tested, design, precision, vagueness, wide_share, start, unshrunk, moderated)
        if self.priors:
            weak = weak_precision(design, self.mean_sd, WEAK_SD)
            plain = normal_modes(units, shared, weak, near=modes) if self._shrinks else modes
            state = replace(state, classical=ModeratedTest.fit(units, shared, weak, plain))
        if prior := prior_for(self.priors, "effect"):
            warn_unless_centred(prior)
            contrasts = {each.name: each.weights for each in resolve_contrasts(self.contrast, design)}
            state = replace(state, prior_rows=tested_rows(contrasts))
        return state

    def problem(self, state: State) -> Problem:
        units, shared = arguments(state.signal, state.design, state.tested, self.background_sd)
        shared |= {"precision": state.precision, "vagueness": np.array(state.vagueness)}
        if state.wide_share is not None:
            units["wide_share"] = state.wide_share
        if state.moderated:
            units["dispersion"] = state.moderated.dispersion
        names, start = state.signal.targets.names[state.tested], dict(state.start)
        chosen: dict[str, object] = {}
        if prior := prior_for(self.priors, "effect"):
            assert state.prior_rows is not None
            chosen["effect_prior"] = EffectPrior.of(prior, state.prior_rows, state.precision)
        if prior := positive_prior(self.priors, "dispersion"):
            chosen["dispersion_prior"] = prior
            start["dispersion"] = prior.inside(np.maximum(np.exp(start.pop("log_dispersion")), _LEAST_START))
        elif self.priors.get("dispersion") == LEARNT:
            assert state.classical and state.classical.moderated.prior is not None
            units["learnt_log_dispersion"] = state.classical.moderated.prior
            start["log_dispersion"] = np.log(state.classical.moderated.dispersion)
        return Problem(target, names, units, shared | chosen, start, has_priors=bool(self.priors))

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        values, _ = site_summaries(posterior)
        contrasts = resolve_contrasts(self.contrast, state.design)
        if state.prior_rows is not None:
            _warn_unless_covered(contrasts, state.prior_rows)
            state = replace(state, unshrunk=state.unshrunk.against(self._log_likelihood(state, values)))
        tables = [
            _table(state, posterior, values, each).assign(direction=each.direction) for each in contrasts
        ]
        return pd.concat(tables, ignore_index=True)

    def features(self, state: State, posterior: Posterior, units: Features) -> Features:
        if not state.moderated:
            return units
        # The weight of a target's own counts in its dispersion.
        rois, size = state.design.matrix.shape
        return replace(units, optimism=float(np.minimum((rois - size) / state.moderated.df, 1).mean()))

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        contrasts = resolve_contrasts(self.contrast, state.design)
        return with_contrast(features.problem, "coef", [LOG2 * each.weights for each in contrasts])

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        problem = features.problem
        units = problem.units | {"counts": np.zeros((len(problem.names), len(samples)))}
        shared = (
            problem.shared
            | new_sizes(self, state.signal, samples)
            | {"design": new_rows(state.design, samples)}
        )
        return replace(features, problem=replace(problem, units=units, shared=shared))

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        others = f"weak (normal, with sd {2 * WEAK_SD:g} in log2 between two equal groups)"
        if self._shrinks:
            others = f"normal, {self._prior_origin()}"
            others += f", and {WIDENING:g} times wider with probability {WIDE_SHARE:g}" if self._heavy else ""
            others += (
                "; each target kept the likelier width" if self._heavy and state.vagueness == FLAT else ""
            )
        learnt = "log-normal about a trend, learnt from all targets"
        if state.moderated:
            dispersions = f"{learnt}; each was then held at its estimate"
        elif state.vagueness == FLAT:
            dispersions = "flat"
        else:
            dispersions = in_words(self.priors, "dispersion", learnt=learnt, default=WEAK_ON_DISPERSION)
        effects = others if state.prior_rows is None else in_words(self.priors, "effect", learnt=others)
        return {
            "effects": effects,
            "other contrasts": others,
            "dispersions": dispersions,
        } | self._weak_priors()

    def with_one_posterior(self) -> Self:
        return self if self.priors else self.model_copy(update={"priors": {"dispersion": WEAK_ON_DISPERSION}})

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        targets, coef = state.signal.targets, draws["coef"].astype(float)
        single = {
            c.name: c.weights[0]
            for c in resolve_contrasts(self.contrast, state.design)
            if len(c.weights) == 1
        }
        posterior = draws | {"coef": coef @ state.design.basis.T}
        if single:
            posterior["log2_fc"] = coef @ np.array(list(single.values())).T
        return Labelled(
            posterior,
            observed={"counts": targets.counts[state.tested][rows].astype(np.int64)},
            dims={"coef": ["coefficient"], "log2_fc": ["contrast"], "counts": ["roi"]},
            coords={"coefficient": state.design.coefficients, "contrast": list(single), "roi": targets.rois},
        )

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        values, names = site_summaries(posterior)[0], state.design.coefficients
        parameters = np.column_stack(
            [values["coef"] @ state.design.basis.T, np.exp(values["log_dispersion"]), values["background"]]
        )
        features = pd.Index(state.signal.targets.names[state.tested], name="feature")
        return state.signal.tables() | {
            "precision": precision_table(state.precision, state.design),
            "parameters": pd.DataFrame(parameters, features, [*names, "dispersion", "background"])[
                posterior.converged
            ],
        }

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        sentences = [
            self._signal_sentence(),
            "Each target's counts were negative binomial about a background plus a signal with the design "
            f"{self.design}.",
            ""
            if state.prior_rows is not None
            else f"The coefficients had a normal prior, {self._prior_origin()}."
            if self._shrinks
            else "The coefficients had a weak normal prior.",
            "A wider component of that prior left room for large effects." if self._heavy else "",
            "Dispersions were moderated by a log-normal prior that was learnt from all targets."
            if state.moderated
            else "",
            ""
            if bayesian or self.priors
            else "Contrasts were tested by Wald's statistic, referred to an F distribution.",
            TEST_AND_TAIL if self.priors else ADJUSTED_TAILS if bayesian else ADJUSTED_P,
        ]
        return Methods(sentences, (GEODIFF,))

    def more_room(self, misfits: list[str]) -> list[str]:
        return [*super().more_room(misfits), MISSING_COVARIATE]

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        yield from contrast_plots(results, abundance="log2_expression")
        yield from signal_plots(state.signal.tables()["rois"])

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        options = {"design": "~ slide + region", "contrast": ["region", "tubule", "glomerulus"]}
        return replace(simulate(seed, features or 2000, samples or 16), options=options)

    def _log_likelihood(self, state: State, sites: Arrays) -> np.ndarray:
        units, shared = arguments(state.signal, state.design, state.tested, self.background_sd)
        with np.errstate(all="ignore"):
            mean = expected_counts(
                sites["coef"], sites["background"][:, None], units["level"][:, None], shared
            )
            size = np.exp(-sites["log_dispersion"][:, None].clip(min=-18))
            return nbinom.logpmf(units["counts"], size, size / (size + mean)).sum(axis=1)

    def _design(self, rois: pd.DataFrame) -> Design:
        design = build_design(self.design, rois, named_factors(self.contrast))
        resolve_contrasts(self.contrast, design)  # A mistake in them should not wait for the fit.
        if len(design.matrix) == len(design.coefficients):
            raise InputError(
                f"The design {self.design!r} has as many coefficients as ROIs, and dispersions cannot be "
                "estimated without replicates. Use fewer terms, or threshold_norm for a value in each ROI."
            )
        return design


def _warn_unless_covered(contrasts: list[Contrast], rows: np.ndarray) -> None:
    for each in contrasts:
        if not np.allclose(each.weights @ np.linalg.pinv(rows) @ rows, each.weights):
            warn(
                f"The prior on effects is on the contrasts of the fit, and {each.name!r} does not follow "
                "from those, so it has only the weak prior. To give it yours, fit again with this contrast."
            )


def _test(state: State, posterior: Posterior, weights: np.ndarray) -> Arrays:
    if state.classical:
        return posterior_columns(posterior, weights, state.classical.p_value(weights), margin=0)
    if not posterior.mode:
        return sampled_contrast(posterior.draws["coef"], weights)
    estimate, root = posterior.mode.values["coef"] @ weights.T, weights @ posterior.mode.roots["coef"]
    if state.moderated:
        return wald_test(estimate, root, state.moderated.df)
    # For a dispersion by maximum likelihood, this scale and F would be exact with normal data.
    rois, size = state.design.matrix.shape
    return wald_test(estimate, np.sqrt(rois / (rois - size)) * root, rois - size)


def _table(state: State, posterior: Posterior, sites: Arrays, contrast: Contrast) -> pd.DataFrame:
    targets, matrix, weights = state.signal.targets, state.design.matrix, contrast.weights
    columns = _test(state, posterior, LOG2 * weights)
    columns |= {
        "log2_expression": sites["coef"] @ matrix.mean(axis=0),
        "dispersion": np.exp(sites["log_dispersion"]),
    }
    table = results_table(targets.names, state.tested, posterior, columns, contrast=contrast.name)
    checks = state.unshrunk.columns(sites["coef"], posterior.converged, contrast, targets.names, state.tested)
    return table.assign(background_p_value=targets.p_value).join(checks)
