"""The results table of `custom`: a scalar site as it is, or contrasts of the site of coefficients."""

from dataclasses import replace

import numpy as np
import pandas as pd

from countzoo.design.contrast_forms import ContrastSpec
from countzoo.design.contrasts import directions
from countzoo.design.design import Design
from countzoo.engine.spill import by_pieces
from countzoo.errors import InputError, inform, listed, unknown, warn
from countzoo.models.custom.coding import user_contrasts
from countzoo.models.custom.options import Options
from countzoo.models.custom.state import State
from countzoo.models.rnaseq.dispersion import average_log_cpm
from countzoo.protocol import Arrays, Posterior
from countzoo.results.effects import chi_square_test, sampled_contrast, smaller_tail, wald_test
from countzoo.results.overview import is_called
from countzoo.results.table import results_table, sampled_effect

Shapes = dict[str, tuple[int, ...]]

_POINT_MASS = 1e-3
"""A greater share of zeros than rounding gives among the draws of a continuous effect."""
_FEWEST_CALLS, _ONE_SIDED = 10, 0.95


def find_effect(name: str | None, shapes: Shapes, design: Design | None) -> str:
    scalars = [site for site, shape in shapes.items() if shape == ()]
    if design is None:
        if name not in scalars:
            raise unknown("scalar site for effect", name, scalars)
        return str(name)
    vectors = [site for site, shape in shapes.items() if shape == (design.size,)]
    wanted = f"site with the design's {design.size} coefficients ({listed(design.coefficients)})"
    if name is None and "coef" not in vectors:
        if len(vectors) != 1:
            raise InputError(
                f"The declaration has {'more than one' if vectors else 'no'} {wanted}. Name one `coef`, or "
                f"set effect to one of {listed(vectors + scalars, 30) or 'its sites'}."
            )
        return vectors[0]
    if (site := name or "coef") not in vectors + scalars:
        raise unknown(f"{wanted}, or scalar site, for effect", site, vectors + scalars)
    return site


def check_contrast_of_scalar(site: str, contrast: ContrastSpec, design: Design | None) -> None:
    """The function alone decides what a scalar site is, so a contrast can at most name its coefficient."""
    if design is None or contrast is None:
        return
    weights = np.vstack(list(user_contrasts(contrast, design).values()))
    if len(weights) > 1 or weights[weights != 0].tolist() != [1]:
        raise InputError(
            f"The effect {site!r} is a scalar site, which a contrast cannot change. Leave the contrast out, "
            f"or let effect name a site with the design's coefficients, {listed(design.coefficients)}."
        )
    inform(f"The table shows the site {site!r} as the declaration defines it, whatever the contrast.")


def tested_rows(
    options: Options, state: State, posterior: Posterior
) -> tuple[str, dict[str, np.ndarray] | None]:
    """The effect's site and, unless that is a scalar, each contrast's weights on it."""
    if mode := posterior.mode:
        shapes = {name: values.shape[1:] for name, values in mode.values.items()}
    else:
        shapes = {name: draws.shape[3:] for name, draws in posterior.draws.items()}
    site = find_effect(options.effect or state.effect, shapes, state.design)
    return site, user_contrasts(options.contrast, state.design) if state.design and shapes[site] else None


def summarise(options: Options, state: State, posterior: Posterior) -> pd.DataFrame:
    site, contrasts = tested_rows(options, state, posterior)
    if contrasts is None and site == state.effect:
        check_contrast_of_scalar(site, options.contrast, state.design)
    features = state.features if state.all_features is None else state.all_features
    tested = pd.Index(features).isin(state.features)
    descriptions = {}
    if state.log_size is not None:
        descriptions["log2_cpm"] = average_log_cpm(state.units["counts"], state.log_size)

    tables = []
    for name, weights in (contrasts or {site: np.ones((1, 1))}).items():
        estimates = _estimates(state, posterior, site, weights, from_tails=options._normalises)
        # A deterministic site can be undefined where the density is not.
        defined = np.isfinite(estimates.get("se", 0) + estimates.get("log2_fc", 0))
        judged = replace(posterior, converged=posterior.converged & defined)
        tables.append(
            results_table(features, tested, judged, estimates, contrast=name, descriptions=descriptions)
        )
        _warn_if_one_sided(tables[-1], name)
    results = pd.concat(tables, ignore_index=True)
    if state.design and contrasts:
        results["direction"] = results["contrast"].map(directions(options.contrast, state.design))
    return results


def _estimates(
    state: State, posterior: Posterior, site: str, weights: np.ndarray, *, from_tails: bool
) -> Arrays:
    """`from_tails` asks for error rates even if the posterior has no point mass at zero."""
    units, size = len(posterior.converged), weights.shape[1]
    if mode := posterior.mode:
        values, roots = mode.values[site].reshape(units, size), mode.roots[site].reshape(units, size, -1)
        columns = wald_test(values @ weights.T, weights @ roots)
        # The user's prior is part of the mode, so this is a tail of the posterior and no test.
        del columns["p_value"]
        distance = columns.pop("statistic")
        if from_tails:
            growth = mode.variance_growth[site].reshape(units, size)[:, weights.any(axis=0)].max(axis=1)
            has_other_latents = mode.position.shape[1] > size
            tail = _tail_at_mode(state, growth * has_other_latents, distance, len(weights))
            columns |= {"tail": tail} | ({"lfsr": tail} if len(weights) == 1 else {})
        return columns

    draws = posterior.draws[site]
    draws = draws if draws.ndim == 4 else draws[..., None]
    columns = by_pieces(lambda piece: _counted(piece, weights), draws)
    if np.nansum(columns["prob_null"][posterior.converged]) > _POINT_MASS * posterior.converged.sum():
        return columns
    del columns["prob_null"]
    return sampled_contrast(draws, weights) if from_tails else columns


def _tail_at_mode(state: State, growth: np.ndarray, distance: np.ndarray, rows: int) -> np.ndarray:
    """A dispersion that is estimated makes the tails those of Student's t, which the curvature does not show.

    A variance whose logarithm has sd s rests on 2 / s^2 degrees of freedom, of which the coefficients use
    some. For normal data and a conjugate prior, this is exact.
    """
    used = state.design.size if state.design else 2
    df = np.fmax(2 / np.maximum(growth, 1e-4) ** 2 - used, max(len(state.samples) - used, 1))
    return chi_square_test(distance / (1 + used / df), rows, df)["p_value"] / 2


def _counted(draws: np.ndarray, weights: np.ndarray) -> Arrays:
    """With probabilities that are shares of the draws."""
    effects = draws.reshape(len(draws), -1, draws.shape[-1]).astype(float) @ weights.T
    null = np.where(np.isnan(effects).any(axis=(1, 2)), np.nan, (effects == 0).all(axis=2).mean(axis=1))
    columns = {"prob_null": null}
    if len(weights) == 1:
        columns |= sampled_effect(effects[..., 0]) | {"lfsr": smaller_tail(effects[..., 0])}
    return columns


def _warn_if_one_sided(table: pd.DataFrame, name: str) -> None:
    signs = np.sign(table["log2_fc"][is_called(table)])
    most = len(signs) >= max(_FEWEST_CALLS, table["fdr"].count() / 2)
    if most and max((signs > 0).mean(), (signs < 0).mean()) >= _ONE_SIDED:
        warn(
            f"Most features are called for {name!r}, nearly all in one direction. The fdr holds only if the "
            "effect's prior is centred on zero and allows both signs: check that, and the size factors."
        )
