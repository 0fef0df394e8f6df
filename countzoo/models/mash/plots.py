"""The plots in the report of `poisson_mash`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.models.mash.patterns import Prior
from countzoo.protocol import Plot
from countzoo.results import plots
from countzoo.results.overview import has_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS_SHOWN = 12
_COVARIANCES_SHOWN = 2
_GENES_SHOWN = 24


def report_plots(
    results: pd.DataFrame, prior: Prior, conditions: np.ndarray, trace: np.ndarray
) -> Iterator[Plot]:
    weights = np.bincount(prior.pattern, prior.weights, len(prior.names))
    used = [index for index in np.argsort(-weights) if index and weights[index] > 0]
    if vectors := [index for index in used if prior.ranks[index] == 1 and prior.loadings[index].any()][
        :_PATTERNS_SHOWN
    ]:
        rows = prior.loadings[vectors, 0]
        rows = rows * np.sign(np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1))
        table = pd.DataFrame(rows, [f"{prior.names[i]} ({weights[i]:.1%})" for i in vectors], conditions)
        caption = (
            f"The commonest single patterns, with their share of the genes. The null has {weights[0]:.0%}."
        )
        yield Plot("Patterns of sharing", caption, partial(heat_map, table=table, label="relative effect"))
    for index in [index for index in used if prior.ranks[index] > 1][:_COVARIANCES_SHOWN]:
        table = pd.DataFrame(prior.covariance(index), conditions, conditions)
        caption = f"A pattern with several directions, for {weights[index]:.1%} of the genes."
        yield Plot(
            f"Covariance: {prior.names[index]}", caption, partial(heat_map, table=table, label="covariance")
        )
    if has_values(results, "log2_fc"):
        effects = results.pivot(index="feature", columns="contrast", values="log2_fc")[
            results["contrast"].unique()
        ]
        strength = (
            (results["log2_fc"].abs() / results["se"] * (1 - results["lfsr"]))
            .groupby(results["feature"])
            .max()
        )
        top = effects.loc[strength.nlargest(_GENES_SHOWN).index]
        top = top.iloc[np.argsort(top.abs().to_numpy().argmax(axis=1), kind="stable")]
        yield Plot(
            "Top genes",
            "Posterior means of the clearest changes.",
            partial(heat_map, table=top, label="log2 fold change"),
        )
    yield Plot("The final fit", "The ELBO never falls.", partial(trace_plot, trace=trace))


def heat_map(axes: Axes, table: pd.DataFrame, label: str) -> Axes:
    limit = max(np.nanmax(np.abs(table.to_numpy())), 1e-9)
    image = axes.imshow(table, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    axes.set_xticks(
        range(table.shape[1]),
        table.columns,
        rotation=90,
        fontsize=min(8, 200 / table.shape[1]),
        parse_math=False,
    )
    axes.set_yticks(range(len(table)), table.index, fontsize=min(8, 170 / len(table)), parse_math=False)
    axes.tick_params(length=0)
    axes.grid(visible=False)
    axes.figure.colorbar(image, ax=axes, label=label, aspect=30)
    return axes


def trace_plot(axes: Axes, trace: np.ndarray) -> Axes:
    axes.plot(np.arange(1, len(trace) + 1), trace - trace[-1], "o-", color=plots.BLUE, markersize=3)
    axes.set(xlabel="iteration", ylabel="ELBO, less its final value")
    return axes
