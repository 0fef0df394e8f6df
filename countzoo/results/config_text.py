"""Options as TOML."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countzoo.protocol import Backend, Model

Sections = dict[str, dict[str, Any]]


def config_sections(data: dict[str, Any], model: Model, backend: Backend) -> Sections:
    """Every section of a config, with its defaults filled in."""
    options = model.stored_options()
    tables = {key: options.pop(key) for key in model.data_options}
    return {
        "data": data | tables,
        "model": {"name": model.name, **options},
        "inference": {"backend": backend.name, **backend.stored_options()},
    }


def toml_text(sections: Sections) -> str:
    """TOML has no null, so unset keys are left out. A table from Python has no file to name."""
    paragraphs = []
    for section, values in sections.items():
        lines = [f"[{section}]"]
        for key, value in values.items():
            if isinstance(value, pd.DataFrame) or (isinstance(value, dict) and _holds_tables(value)):
                lines.append(
                    f'# {key} = "{key}.csv"  # was given from Python: save it, and remove the first #'
                )
            elif value is not None:
                lines.append(f"{key} = {toml_value(value)}")
        paragraphs.append("\n".join(lines) + "\n")
    return "\n".join(paragraphs)


def toml_value(value: Any) -> str:
    match value:
        case dict():
            pairs = (f"{toml_value(str(key))} = {toml_value(item)}" for key, item in value.items())
            return "{" + ", ".join(pairs) + "}"
        case list() | tuple():
            return "[" + ", ".join(map(toml_value, value)) + "]"
        case np.ndarray() | np.generic():
            return toml_value(value.tolist())
        case Path():
            return toml_value(str(value))
    return json.dumps(value, ensure_ascii=False)  # Text, numbers and booleans are written alike in both.


def _holds_tables(values: dict[str, Any]) -> bool:
    return any(isinstance(value, pd.DataFrame) for value in values.values())
