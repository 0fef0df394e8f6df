"""HTML pages that need no network. A page extends `templates/base.html` and uses `templates/macros.html`."""

import base64
import hashlib
import io
import json
from functools import cache
from os import PathLike
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from countzoo._version import __version__
from countzoo.engine.files import replacing
from countzoo.protocol import Plot
from countzoo.results.plots import new_axes
from countzoo.results.text import cell


def write_page(path: str | PathLike[str], template: str, *, overwrite: bool, **values: Any) -> None:
    with replacing(path, overwrite=overwrite) as partial:
        partial.write_text(render(template, **values), encoding="utf-8")


def render(template: str, **values: Any) -> str:
    """Every value is escaped."""
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("countzoo.report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    script = loader.get_source(environment, "table.js")[0].replace("\r\n", "\n")
    environment.filters |= {"cell": cell, "png": _png, "columns_json": _columns_json}
    environment.tests["numeric"] = _is_numeric
    environment.globals |= {
        "version": __version__,
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    return environment


def _png(plot: Plot) -> str:
    """In base64. A bitmap stays small however many points there are."""
    axes = new_axes(plot.size, managed=False)
    plot.draw(axes)
    image = io.BytesIO()
    axes.figure.canvas.print_figure(image, format="png", dpi=160, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def _is_numeric(column: pd.Series) -> bool:
    return is_numeric_dtype(column) and not is_bool_dtype(column)


def _columns_json(table: pd.DataFrame) -> Markup:
    """For a script element. With no "<" in it, no text can end the element or open a comment."""
    columns = ",".join(_column_json(str(name), column) for name, column in table.items())
    return Markup(f"[{columns}]".replace("<", "\\u003c"))


def _column_json(name: str, column: pd.Series) -> str:
    """Text is a list of its distinct `levels`, into which the `values` point."""
    if _is_numeric(column):
        numbers = column.to_numpy(float, na_value=np.nan)
        # Whole numbers and large ones are shown to the unit, so they need all their digits.
        text = ",".join([f"{x:.5g}" if abs(x) < 1e4 else f"{x:.12g}" for x in numbers.tolist()])
        text = text.replace("nan", "null").replace("inf", "1e999")
        return f'{{"name":{json.dumps(name)},"values":[{text}]}}'
    codes, levels = pd.factorize(column.astype(object).where(column.notna(), "").map(str))
    return json.dumps({"name": name, "levels": list(levels), "values": codes.tolist()}, separators=(",", ":"))
