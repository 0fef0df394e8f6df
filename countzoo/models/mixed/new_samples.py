"""The genes in other samples. A level that the fit knows keeps its effects, and any other gets new ones."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro.distributions import Normal

from countzoo.data.counts import sample_column
from countzoo.design.design import Design
from countzoo.design.formula import build_design
from countzoo.design.names import find_level
from countzoo.design.new_samples import new_rows
from countzoo.design.random_terms import outline
from countzoo.engine.chunks import map_units, take
from countzoo.errors import InputError, inform, listed
from countzoo.models.mixed.declaration import INTEGRATED, Priors, observe, parameter_sites
from countzoo.models.mixed.likelihood import Gene, Layout
from countzoo.models.mixed.state import Study
from countzoo.models.mixed.sweeps import Sweeps
from countzoo.numerics.noise import stream_of, substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Features, Problem

_SWEEPS = 8
_STREAM = 2**43  # Apart from those of the backends and of predictions.


def gene_in_new_samples(priors: Priors, added: tuple[int, ...], **data: Any) -> None:
    """`added` counts the new effects of each factor, which come after those of the fit's levels."""
    gene = Gene(**data)
    at, effects = parameter_sites(gene, priors), []
    known_sizes = [factor.size - new for factor, new in zip(gene.layout.factors, added, strict=True)]
    known = numpyro.sample("known_effects", Normal().expand([sum(known_sizes)]).to_event(1))
    for number, (own, new) in enumerate(
        zip(jnp.split(known, np.cumsum(known_sizes)[:-1]), added, strict=True)
    ):
        effects.append(own)
        if new:
            effects.append(numpyro.sample(f"new_effects_{number}", Normal().expand([new]).to_event(1)))
    observe(gene, at, jnp.concatenate(effects), gene.counts)


def in_new_samples(
    study: Study, formula: str, features: Features, samples: pd.DataFrame, sizes: Arrays
) -> Features:
    """`sizes` are the new samples' `log_size`, and perhaps `background_size`."""
    fitted, random = features.problem, study.random
    design = replace(study.design, matrix=new_rows(study.design, samples))
    assert study.slopes is not None  # A fit that was stored without them has no new rows either.
    columns = new_rows(study.slopes, samples) @ np.linalg.lstsq(study.slopes.matrix, random.matrix)[0]
    levels, codes = {}, {}
    for names in outline(formula).groupings:
        group = ":".join(names)
        levels[group], codes[group] = _levels(samples, names, random.levels[group])
    moved = replace(
        random, levels={group: levels[group] for group in random.levels}, codes=codes, matrix=columns
    )
    layout = replace(study, design=design, random=moved).layout()

    shape = (len(fitted.names), len(samples))
    placeholders = {"counts": np.zeros(len(samples)), "anchor": np.zeros(len(samples))}
    units = fitted.units | {
        name: np.broadcast_to(each, shape) for name, each in (sizes | placeholders).items()
    }
    added = tuple(
        new.size - old.size for new, old in zip(layout.factors, study.layout().factors, strict=True)
    )
    shared = {"layout": layout, "priors": fitted.shared["priors"], "added": added}

    def draws(rows: np.ndarray) -> Arrays:
        found, streams = features.draws(rows), stream_of(0, fitted.names[rows])
        given = {"data": take(fitted.units, rows), "draws": found, "stream": streams}
        constants = fitted.shared | {"sweeps": _SWEEPS if fitted.integrated else 0}
        return found | {"known_effects": map_units(_known_effects, given, constants, widest=4)}

    return replace(features, problem=Problem(gene_in_new_samples, fitted.names, units, shared), draws=draws)


def slopes_design(design: Design, samples: pd.DataFrame, factors: Any) -> Design:
    """One design that spans the columns of all random terms, from which a new sample gets its own."""
    assert design.layout is not None
    slopes = [term[1:].rpartition(" |")[0] for term in design.layout.random_terms]
    return build_design(f"~ {' + '.join(f'({each})' for each in slopes)} + 1", samples, factors)


def _levels(samples: pd.DataFrame, columns: list[str], known: list[str]) -> tuple[list[str], np.ndarray]:
    """The known levels and then the new ones, and each sample's place among them."""
    group = ":".join(columns)
    parts = zip(*(sample_column(samples, name) for name in columns), strict=True)
    codes, given = pd.factorize(np.array([":".join(map(str, each)) for each in parts], object))
    for at, level in enumerate(given):
        with suppress(InputError):
            given[at] = find_level(group, level, known)
    if new := [level for level in given if level not in known]:
        inform(f"The fit has no {group} {listed(new)}, so the predictions there are for any new {group}.")
    levels = [*known, *new]
    return levels, pd.Index(levels).get_indexer(given)[codes]


def _known_effects(unit: Tree, shared: Tree) -> jax.Array:
    """Draws about a mode have them from a normal approximation, which a few Markov steps put right."""
    layout: Layout = shared["layout"]
    gene, shape = Gene(layout, **unit["data"]), unit["draws"]["cv"].shape

    def of_draw(sites: Tree, stream: jax.Array) -> jax.Array:
        sweeps = Sweeps(gene, numpyro.handlers.substitute(parameter_sites, sites)(gene, shared["priors"]))
        return sweeps.effects(
            jax.lax.fori_loop(
                0,
                shared["sweeps"],
                lambda step, last: sweeps.draw(last, substream(stream, step)),
                sites[INTEGRATED],
            )
        )

    draws = {name: each.reshape(-1, *each.shape[2:]).astype(float) for name, each in unit["draws"].items()}
    streams = substream(unit["stream"], _STREAM + jnp.arange(np.prod(shape)))
    return jax.lax.map(lambda each: of_draw(*each), (draws, streams), batch_size=50).reshape(*shape, -1)
