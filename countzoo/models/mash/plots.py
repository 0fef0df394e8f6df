"""The plots in the report of `poisson_mash`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.models.mash.variational_em import Fitted
from countzoo.protocol import Plot
from countzoo.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS_SHOWN = 12
_COVARIANCES_SHOWN = 2
_GENES_SHOWN = 24
_SMALLEST_FONT, _LONGEST_LABEL = 6, 28


def report_plots(results: pd.DataFrame, fitted: Fitted, conditions: np.ndarray) -> Iterator[Plot]:
    prior = fitted.prior
    weights = np.bincount(prior.pattern, prior.weights * prior.is_effect, len(prior.names))
    used = [index for index in np.argsort(-weights) if weights[index] * len(fitted.genes.psi2) >= 1]
    vectors = [index for index in used if prior.ranks[index] == 1 and prior.loadings[index].any()]
    if vectors := vectors[:_PATTERNS_SHOWN]:
        rows = prior.loadings[vectors, 0]
        rows = rows * np.sign(np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1))
        table = pd.DataFrame(
            rows, [f"{prior.names[i]} ({100 * weights[i]:.3g}%)" for i in vectors], conditions
        )
        caption = (
            "The commonest single patterns, with their share of the genes. "
            f"{1 - weights.sum():.0%} of genes have no effect beyond noise."
        )
        yield _heat_map_plot("Patterns of sharing", caption, table, "relative effect")
    for index in [index for index in used if prior.ranks[index] > 1][:_COVARIANCES_SHOWN]:
        table = pd.DataFrame(prior.covariance(index), conditions, conditions)
        caption = f"A pattern with several directions, for {weights[index]:.1%} of the genes."
        yield _heat_map_plot(f"Covariance: {prior.names[index]}", caption, table, "covariance")
    changed = results[results["se"] > 0]
    if len(changed):
        effects = results.pivot(index="feature", columns="contrast", values="log2_fc")
        strength = changed["log2_fc"].abs() / changed["se"] * (1 - changed["lfsr"])
        genes = strength.groupby(changed["feature"]).max().nlargest(_GENES_SHOWN).index
        top = effects.loc[genes, results["contrast"].unique()]
        top = top.iloc[np.argsort(top.abs().to_numpy().argmax(axis=1), kind="stable")]
        yield _heat_map_plot("Top genes", "Posterior means of the clearest changes.", top, "log2 fold change")
    yield Plot(
        "The final fit",
        "The ELBO of the point estimates, which never falls.",
        partial(trace_plot, trace=fitted.trace),
    )


def _heat_map_plot(title: str, caption: str, table: pd.DataFrame, label: str) -> Plot:
    """With many conditions it takes the page's whole width, so that each can have its label."""
    rows, columns = table.shape
    size = (11.2, min(2 + 0.15 * rows, 12)) if columns > 20 else (5.4, max(3.7, 1.4 + 0.13 * rows))
    return Plot(title, caption, partial(heat_map, table=table, label=label), size)


def heat_map(axes: Axes, table: pd.DataFrame, label: str) -> Axes:
    limit = max(np.nanmax(np.abs(table.to_numpy())), 1e-9)
    image = axes.imshow(table, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    # The labels take their size from the room that they have, less that of the colour bar and of each other.
    width, height = np.array(axes.bbox.size) * 72 / axes.figure.dpi
    for axis, labels, room in (
        (axes.xaxis, table.columns, 0.85 * width),
        (axes.yaxis, table.index, 0.9 * height),
    ):
        step = math.ceil(len(labels) * _SMALLEST_FONT / room)
        size = min(9, room * step / len(labels))
        shown = [
            name if len(name) <= _LONGEST_LABEL else f"{name[:14]}…{name[-13:]}" for name in labels[::step]
        ]
        axis.set_ticks(range(0, len(labels), step), shown, fontsize=size, parse_math=False)
    axes.tick_params(axis="x", rotation=90)
    axes.tick_params(length=0)
    axes.grid(visible=False)
    axes.figure.colorbar(image, ax=axes, label=label, aspect=30)
    return axes


def trace_plot(axes: Axes, trace: np.ndarray) -> Axes:
    axes.plot(np.arange(1, len(trace) + 1), trace - trace[-1], "o-", color=plots.BLUE, markersize=3)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="iteration", ylabel="ELBO, less its final value")
    return axes
