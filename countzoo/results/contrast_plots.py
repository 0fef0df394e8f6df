"""The report's plots of each contrast, for every model of differential expression."""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd

from countzoo.protocol import Plot
from countzoo.results import plots
from countzoo.results.overview import has_values

_CONTRASTS_PLOTTED = 6


def contrast_plots(results: pd.DataFrame, abundance: str = "log2_cpm") -> Iterator[Plot]:
    """`abundance` is the column along which the MA plot runs."""
    contrasts = results["contrast"].unique()
    for number, contrast in enumerate(contrasts[:_CONTRASTS_PLOTTED], 1):
        note = f" Contrast {number} of {len(contrasts):,}; only the first {_CONTRASTS_PLOTTED} are plotted."
        rows = results[results["contrast"] == contrast]
        for title, caption, draw in _plots_of(rows, abundance):
            caption += note if len(contrasts) > _CONTRASTS_PLOTTED else ""
            yield Plot(f"{title}: {contrast}", caption, partial(draw, results=rows))


def _plots_of(rows: pd.DataFrame, abundance: str) -> Iterator[tuple[str, str, Callable[..., object]]]:
    """Those with something to show: a joint test has no fold change, and a failed fit has nothing."""
    if has_values(rows, "log2_fc"):
        yield (
            "MA plot",
            "Most genes should lie around zero at every abundance.",
            partial(plots.ma_plot, abundance=abundance),
        )
    if has_values(rows, "log2_fc") and has_values(rows, plots.evidence_column(rows)):
        yield "Volcano plot", "A triangle marks a probability too small to compute.", plots.volcano_plot
    if has_values(rows, "p_value"):
        caption = (
            "Unchanged genes spread evenly and changed ones gather near 0. A slope up towards 1 can mean a "
            "missing covariate, and is expected with a least fold change or for genes without signal."
        )
        yield "P-values", caption, plots.evidence_histogram
    elif has_values(rows, "prob_null"):
        caption = "Changed genes gather near 0, unchanged ones near 1, and undecided ones in between."
        yield "Probabilities of the null", caption, plots.evidence_histogram
