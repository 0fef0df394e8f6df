"""Variance components and group effects in the user's terms: their own columns, and log2."""

import numpy as np
import pandas as pd
from numpyro import handlers
from scipy.linalg import block_diag

from countzoo.design.random_terms import RandomDesign
from countzoo.engine.chunks import map_units
from countzoo.models.mixed.declaration import Priors, parameter_sites
from countzoo.models.mixed.likelihood import LEAST_DISPERSION
from countzoo.models.mixed.marginal import conditional_mode
from countzoo.models.mixed.pooled import as_gene
from countzoo.models.mixed.state import State
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Posterior
from countzoo.results.table import LOG2


def spreads(random: RandomDesign, sites: Arrays) -> Arrays:
    """`dispersion`, and with a last axis `sd` and perhaps `correlation`. Sites may have any leading axes."""
    later, earlier = random.correlated_pairs().T
    cholesky = sites["scale"][..., None] * np.eye(len(random.terms))
    cholesky[..., later, earlier] = sites.get("shear", 0)
    cholesky = random.basis @ cholesky / LOG2
    sd = np.linalg.norm(cholesky, axis=-1)
    found = {"dispersion": sites["cv"].astype(float) ** 2 + LEAST_DISPERSION, "sd": sd}
    if len(later):
        # What is left of a variance at zero is the search's rounding error, which has no correlation.
        unit_rows = (
            cholesky / np.where(sd > 1e-6 * np.linalg.norm(random.basis, axis=1), sd, np.nan)[..., None]
        )
        found["correlation"] = (
            (unit_rows[..., later, :] * unit_rows[..., earlier, :]).sum(axis=-1).clip(-1, 1)
        )
    return found


def spread_columns(random: RandomDesign, posterior: Posterior) -> Arrays:
    """A column for each of `spreads`: at the mode, or the posterior's median."""
    if posterior.mode:
        found = spreads(random, posterior.mode.values)
    else:
        found = {
            name: np.median(each, axis=(1, 2)) for name, each in spreads(random, posterior.draws).items()
        }
    return as_columns(random, found)


def as_columns(random: RandomDesign, found: Arrays) -> Arrays:
    return {
        "dispersion": found["dispersion"],
        **{f"sd({name})": sd for name, sd in zip(random.column_names(), found["sd"].T, strict=True)},
        **{f"cor({name})": found["correlation"][:, at] for at, name in enumerate(pair_names(random))},
    }


def pair_names(random: RandomDesign) -> list[str]:
    columns = random.column_names()
    return [
        f"{random.coefficients[earlier]},{columns[later]}" for later, earlier in random.correlated_pairs()
    ]


def effect_names(random: RandomDesign) -> list[str]:
    return [
        f"{random.coefficients[column]}|{group}[{level}]"
        for group, levels in random.levels.items()
        for level in levels
        for column in random.columns(group)
    ]


def user_effects(random: RandomDesign, effects: np.ndarray) -> np.ndarray:
    own = {group: np.ix_(random.columns(group), random.columns(group)) for group in random.levels}
    basis = block_diag(*(random.basis[own[group]] for group, levels in random.levels.items() for _ in levels))
    return effects @ basis.T / LOG2


def gene_tables(
    state: State, priors: Priors, posterior: Posterior, results: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """For the genes that converged."""
    study = state.study
    if posterior.mode:
        coef = posterior.mode.values["coef"]
        effects = map_units(_effects, (state.units(), posterior.mode.values), (state.layout(), priors))
        effects = state.own_effects(effects)
    else:
        coef, effects = (posterior.draws[name].mean(axis=(1, 2), dtype=float) for name in ("coef", "effects"))
    genes = pd.Index(study.features[study.tested], name="feature")
    components = results.filter(regex=r"^(dispersion$|sd\(|cor\()")[: len(study.tested)][study.tested]
    tables = {
        "coefficients": pd.DataFrame(coef @ study.design.basis.T / LOG2, genes, study.design.coefficients),
        "variance_components": components.set_axis(genes),
        "group_effects": pd.DataFrame(user_effects(study.random, effects), genes, effect_names(study.random)),
    }
    return {name: table[posterior.converged] for name, table in tables.items()}


def _effects(unit: Tree, shared: Tree) -> Tree:
    (data, sites), (layout, priors) = unit, shared
    gene = as_gene(layout, **data)
    at = handlers.substitute(parameter_sites, sites)(gene, priors)
    return layout.loadings(at).scaled(conditional_mode(gene, at))
