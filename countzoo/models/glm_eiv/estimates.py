"""What a fit knows beyond the results table. `pairs` is that table's rows for the fitted pairs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from countzoo.data.sparse_rows import SparseRows
from countzoo.design.design import Design
from countzoo.engine.chunks import map_units, take
from countzoo.models.glm_eiv.declaration import RESPONSES
from countzoo.models.glm_eiv.summary import at_estimates, memberships
from countzoo.protocol import USABLE, Arrays, Posterior, Problem
from countzoo.results.effects import site_summaries
from countzoo.results.table import LOG2

_PAIRS_PER_TARGET = 16
_LEAST_LISTED = 0.01

Mixtures = Iterator[tuple[str, np.ndarray, np.ndarray]]


def in_user_terms(sites: Arrays, design: Design) -> Arrays:
    """Coefficients as the formula has them, with each effect apart. They lie along the last axis."""
    size, labelled = len(design.coefficients), {"pi": sites["pi"]}
    for name in RESPONSES:
        coef = sites[f"{name}_coef"].astype(float)
        labelled[f"{name}_coef"] = coef[..., :size] @ design.basis.T
        if coef.shape[-1] > size:
            labelled[f"{name}_effect"] = coef[..., size]
        if f"{name}_log_dispersion" in sites:
            labelled[f"{name}_log_dispersion"] = sites[f"{name}_log_dispersion"]
    return labelled | {"log2_fc": labelled["gene_effect"] / LOG2}


def _posterior_in_user_terms(posterior: Posterior, design: Design) -> Posterior:
    if not (mode := posterior.mode):
        return replace(posterior, draws=in_user_terms(posterior.draws, design))
    columns = in_user_terms({site: np.moveaxis(root, -1, 0) for site, root in mode.roots.items()}, design)
    roots = {name: np.moveaxis(root, 0, -1) for name, root in columns.items()}
    return replace(posterior, mode=replace(mode, values=in_user_terms(mode.values, design), roots=roots))


def parameters(problem: Problem, posterior: Posterior, pairs: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Every parameter of every usable pair with its standard error, on the link scale."""
    estimates, errors = site_summaries(_posterior_in_user_terms(posterior, design))
    for name, kind in problem.shared["kinds"].items():
        if kind.likelihood.has_dispersion and not kind.free_dispersion:
            estimates[f"{name}_log_dispersion"] = np.log(problem.units[name]["dispersion"])
            errors[f"{name}_log_dispersion"] = np.full(len(pairs), np.nan)
    del estimates["log2_fc"]

    names = [
        name if values.ndim == 1 else f"{name}[{coefficient}]"
        for name, values in estimates.items()
        for coefficient in (design.coefficients if values.ndim > 1 else [""])
    ]
    columns = {
        heading: np.column_stack([source[name] for name in estimates]).ravel()
        for heading, source in (("estimate", estimates), ("se", errors))
    }
    index = {"feature": pairs["feature"].repeat(len(names)), "contrast": pairs["contrast"].repeat(len(names))}
    table = pd.DataFrame(
        columns, pd.MultiIndex.from_arrays([*index.values(), names * len(pairs)], names=[*index, "parameter"])
    )
    usable = pairs["status"].isin(USABLE) & pairs.get("full_fit", True)
    return table[usable.repeat(len(names)).to_numpy()]


def guide_mixtures(problem: Problem, posterior: Posterior, pairs: pd.DataFrame) -> Mixtures:
    """Each target's name, guide counts and cells' probabilities: the mean over its first usable pairs."""
    units, usable = at_estimates(problem, posterior), pairs["status"].isin(USABLE).to_numpy()
    for target in pairs["contrast"][usable].unique():
        rows = np.flatnonzero(usable & (pairs["contrast"] == target).to_numpy())[:_PAIRS_PER_TARGET]
        guide = np.asarray(problem.units["guide"]["values"][rows[:1]])[0]
        yield target, guide, map_units(memberships, take(units, rows), problem.shared).mean(axis=0)


def mixtures_without_genes(targets: pd.Series, guides: SparseRows, membership: SparseRows) -> Mixtures:
    """As `guide_mixtures`, from those of the score test. The arguments have a row for each pair."""
    for row in np.flatnonzero(~targets.duplicated()):
        yield targets.iloc[row], np.asarray(guides[[row]])[0], np.asarray(membership[[row]])[0]


def assignments(mixtures: Mixtures, cells: np.ndarray) -> pd.DataFrame:
    """The cells that may carry each target. Those not listed have a probability below 0.01."""
    rows = [
        (target, cells[cell], guide[cell], probability[cell], probability[cell] > 0.5)
        for target, guide, probability in mixtures
        for cell in np.flatnonzero(probability >= _LEAST_LISTED)
    ]
    table = pd.DataFrame(rows, columns=["target", "cell", "guide_count", "probability", "assigned"])
    return table.set_index(["target", "cell"])
