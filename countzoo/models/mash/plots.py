"""The plots in the report of `poisson_mash`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.models.mash.climb import Fitted
from countzoo.protocol import Plot
from countzoo.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS_SHOWN = 12
_COVARIANCES_SHOWN = 2
_GENES_SHOWN = 24


def report_plots(results: pd.DataFrame, fitted: Fitted, conditions: np.ndarray) -> Iterator[Plot]:
    prior = fitted.prior
    weights = np.bincount(prior.pattern, prior.weights * prior.is_effect, len(prior.names))
    used = [index for index in np.argsort(-weights) if weights[index] * len(fitted.genes.psi2) >= 1]
    vectors = [index for index in used if prior.ranks[index] == 1 and prior.loadings[index].any()]
    if vectors := vectors[:_PATTERNS_SHOWN]:
        rows = prior.loadings[vectors, 0]
        rows = rows * np.sign(np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1))
        table = pd.DataFrame(rows, [f"{prior.names[i]} ({weights[i]:.1%})" for i in vectors], conditions)
        caption = (
            "The commonest single patterns, with their share of the genes. "
            f"{1 - weights.sum():.0%} of genes have no effect beyond noise."
        )
        yield Plot("Patterns of sharing", caption, partial(heat_map, table=table, label="relative effect"))
    for index in [index for index in used if prior.ranks[index] > 1][:_COVARIANCES_SHOWN]:
        table = pd.DataFrame(prior.covariance(index), conditions, conditions)
        caption = f"A pattern with several directions, for {weights[index]:.1%} of the genes."
        yield Plot(
            f"Covariance: {prior.names[index]}", caption, partial(heat_map, table=table, label="covariance")
        )
    changed = results[results["se"] > 0]
    if len(changed):
        effects = results.pivot(index="feature", columns="contrast", values="log2_fc")
        strength = changed["log2_fc"].abs() / changed["se"] * (1 - changed["lfsr"])
        genes = strength.groupby(changed["feature"]).max().nlargest(_GENES_SHOWN).index
        top = effects.loc[genes, results["contrast"].unique()]
        top = top.iloc[np.argsort(top.abs().to_numpy().argmax(axis=1), kind="stable")]
        yield Plot(
            "Top genes",
            "Posterior means of the clearest changes.",
            partial(heat_map, table=top, label="log2 fold change"),
        )
    yield Plot("The final fit", "The ELBO never falls.", partial(trace_plot, trace=fitted.trace))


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
    axes.set_yticks(range(len(table)), table.index, fontsize=min(8, 160 / len(table)), parse_math=False)
    axes.tick_params(length=0)
    axes.grid(visible=False)
    axes.figure.colorbar(image, ax=axes, label=label, aspect=30)
    return axes


def trace_plot(axes: Axes, trace: np.ndarray) -> Axes:
    axes.plot(np.arange(1, len(trace) + 1), trace - trace[-1], "o-", color=plots.BLUE, markersize=3)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="iteration", ylabel="ELBO, less its final value")
    return axes
