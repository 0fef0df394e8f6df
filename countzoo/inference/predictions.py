"""Expected and predicted counts in the samples of another sheet."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import handlers
from numpyro.distributions import Unit

from countzoo.data.ids import as_ids, has_row_numbers, require_ids
from countzoo.engine.chunks import count_units, map_units, take
from countzoo.errors import InputError, listed
from countzoo.inference.density import kernel_inputs
from countzoo.inference.enumeration import Trace, observed_sites
from countzoo.numerics.noise import as_key, substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays
from countzoo.readers.sheets import read_sheet
from countzoo.readers.tables import TableSource
from countzoo.results.fit_data import FitData
from countzoo.results.per_feature import INTERVAL, feature_statuses, feature_table

_COLUMNS = ("expected", "expected_lower", "expected_upper", "predicted_lower", "predicted_upper")
_ID_COLUMNS = ("sample", "sample_id", "id")
_MOST_DRAWS, _VALUES_PER_BLOCK = 1000, 2**17
_NEW_LATENTS = 100
"""Draws of the latents that are new in a new sample, over which its expected count is averaged."""
_LARGEST_COUNT = 2.0**53
_STREAM = 2**42  # Apart from those of the backends and of their own predictions.


def predict(fit: FitData, source: TableSource, chosen: str | Iterable[str] | None) -> pd.DataFrame:
    samples, labels = _read_samples(source)
    features = fit.model.for_new_samples(fit.state, fit.features(), samples)
    units, shared = kernel_inputs(features.problem, fit.backend.seed, samples=len(samples))
    widest = max(1, min(64, _VALUES_PER_BLOCK // (_MOST_DRAWS * len(samples))))

    def describe(draws: Arrays, rows: np.ndarray) -> np.ndarray:
        given = take(units, rows) | {"draws": {site: _thinned(each) for site, each in draws.items()}}
        return map_units(_new_counts, given, shared, widest=widest, most_values=2**20, reduce=_intervals)

    statuses = feature_statuses(fit, features, chosen)
    return feature_table(fit, features, statuses, pd.DataFrame({"sample": labels}), _COLUMNS, describe)


def _read_samples(source: TableSource) -> tuple[pd.DataFrame, np.ndarray]:
    """The sheet by id, and what to call its samples in the table."""
    if not isinstance(source, str | PathLike | pd.DataFrame):
        raise InputError(f"The samples must be a DataFrame or a file, not a {type(source).__name__}.")
    sheet = read_sheet(source, "sample")
    table = sheet.table
    if not len(table):
        raise InputError(f"There are no rows in {sheet.name}. Give one for each sample to predict.")
    if has_row_numbers(table) and table.shape[1] and table.columns[0].casefold() in _ID_COLUMNS:
        table = table.set_index(table.columns[0])
    if has_row_numbers(table):  # Which must not be taken for the ids of a fit's numbered samples.
        return table.set_axis([f"row {at + 1}" for at in range(len(table))]), table.index.to_numpy()
    require_ids(ids := as_ids(table.index), "sample", sheet.name)
    return table.set_axis(ids), ids.to_numpy()


def _thinned(draws: np.ndarray) -> np.ndarray:
    """With the chains joined."""
    joined = draws.reshape(len(draws), -1, *draws.shape[3:])
    return joined[:, :: -(-joined.shape[1] // _MOST_DRAWS)]


def _new_counts(unit: Tree, shared: Tree) -> tuple[jax.Array, jax.Array]:
    """Expected and drawn counts, as draws x samples. A sample's own latents are drawn anew."""

    def run(held: dict[str, jax.Array], stream: jax.Array) -> Trace:
        def value(site: dict[str, Any]) -> jax.Array | None:
            if site["type"] != "sample" or (given := held.get(site["name"])) is None:
                return None
            suits = given.shape == site["fn"].shape(site["kwargs"]["sample_shape"])
            return given.astype(int if site["fn"].support.is_discrete else float) if suits else None

        model = handlers.seed(handlers.substitute(shared["declaration"], substitute_fn=value), as_key(stream))
        return handlers.trace(model).get_trace(**unit["data"], **shared["data"])

    draws = unit["draws"]
    structure = run(take(draws, 0), unit["stream"])
    name = _counts_site(structure, shared["samples"])
    held, new = _split_latents(structure, structure[name], draws)

    def of_draw(draw: Tree) -> tuple[jax.Array, jax.Array]:
        sites, stream = draw
        repeats = substream(stream, 2 + jnp.arange(_NEW_LATENTS if new else 1))
        expected = jax.vmap(lambda each: _mean(run(sites, each)[name]))(repeats).mean(axis=0)
        drawn = run(sites, substream(stream, 0))[name]["fn"].sample(as_key(substream(stream, 1)))
        return expected, jnp.broadcast_to(drawn, expected.shape)

    streams = substream(unit["stream"], _STREAM + jnp.arange(count_units(draws)))
    return jax.lax.map(of_draw, ({site: draws[site] for site in held}, streams))


def _counts_site(trace: Trace, samples: int) -> str:
    observed = [name for name in observed_sites(trace) if not isinstance(trace[name]["fn"], Unit)]
    if len(observed) != 1 or jnp.shape(trace[observed[0]]["value"]) != (samples,):
        raise InputError(
            "To predict, a model needs one observed site with a count for each sample, and this one has "
            f"{listed(observed) or 'none'}. Use NumPyro's Predictive on fit.declaration(feature)."
        )
    return observed[0]


def _split_latents(trace: Trace, counts: dict[str, Any], draws: Tree) -> tuple[list[str], list[str]]:
    """Those that keep their posterior draws, and those that are new in a new sample."""
    held, new = [], []
    for name, site in trace.items():
        if site["type"] != "sample" or site["is_observed"]:
            continue
        if set(site["cond_indep_stack"]) & set(counts["cond_indep_stack"]) or (
            name not in draws and not site["fn"].support.is_discrete
        ):
            new.append(name)
        elif name in draws and draws[name].shape[1:] == jnp.shape(site["value"]):
            held.append(name)
        else:
            raise InputError(
                f"Cannot predict, because the fit has no draws of {name!r} that suit the new samples. If it "
                "has a value for each sample, put it in the plate of the counts."
            )
    return held, new


def _mean(site: dict[str, Any]) -> jax.Array:
    try:
        return jnp.broadcast_to(site["fn"].mean, jnp.shape(site["value"]))
    except NotImplementedError:
        raise InputError(
            f"Cannot give expected counts, because the distribution of {site['name']!r} has no `mean`. Add "
            "that property to it."
        ) from None


def _intervals(block: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Features x samples x `_COLUMNS`. NaN where the fit sets no bound, as in a group without reads."""
    expected, drawn = block
    bounds = np.quantile(np.minimum(expected, _LARGEST_COUNT), (0.5, *INTERVAL), axis=1)
    counts = np.quantile(drawn, INTERVAL, axis=1, method="inverted_cdf")
    return np.moveaxis(np.where(bounds[-1] < _LARGEST_COUNT, [*bounds, *counts], np.nan), 0, -1)
