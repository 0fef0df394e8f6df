"""Drawing one of a page's plots by its name."""

from __future__ import annotations

from typing import TYPE_CHECKING

from countzoo.errors import unknown
from countzoo.protocol import Plot
from countzoo.results.plots import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND_INCHES = 0.22


def draw_named(choices: list[Plot], name: str | None, axes: Axes | None) -> Axes:
    wanted = (name or "").casefold()
    exact = [plot for plot in choices if plot.title.casefold() == wanted]
    matches = exact or [plot for plot in choices if plot.title.casefold().startswith(wanted)]
    if not matches:
        raise unknown("plot", name, [plot.title for plot in choices])
    axes = new_axes(matches[0].size, managed=True) if axes is None else axes
    matches[0].draw(axes)
    if axes.get_legend():
        _keep_titles_above_legend(axes)
    axes.set_title(matches[0].title, fontsize=10, parse_math=False)
    return axes


def _keep_titles_above_legend(axes: Axes) -> None:
    """A title rises above inset axes, but not above a legend; and a user's `set_title` resets its padding."""
    from matplotlib.transforms import ScaledTranslation

    raised = axes.transAxes + ScaledTranslation(0, _LEGEND_INCHES, axes.figure.dpi_scale_trans)
    axes.inset_axes((0, 0.99, 1, 0.01), transform=raised).set_axis_off()
