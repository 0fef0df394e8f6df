"""What a study of several fits found, as sentences, tables and plots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import pandas as pd

from countzoo.protocol import Backend, Model, Plot
from countzoo.results.text import cell, wrapped
from countzoo.settings import Settings

Level = Literal["good", "caution", "bad"]
"""A verdict's, which gives it its colour."""


class Section(NamedTuple):
    title: str
    caption: str
    table: pd.DataFrame
    brief: bool = True
    """Whether it is also printed. The others are on the page only."""


@dataclass(frozen=True)
class StudyPage:
    title: str
    level: Level
    verdict: list[str]
    warnings: list[str]
    plots: list[Plot]
    sections: list[Section]
    methods: str
    config: str = ""

    def text(self) -> str:
        parts = [wrapped(self.verdict)]
        for section in self.sections:
            if section.brief and not section.table.empty:
                parts.append(f"{section.title}\n{section.table.map(cell).to_string(index=False)}")
        if self.warnings:
            parts.append(f"Warnings\n{wrapped(self.warnings, '- ')}")
        return "\n\n".join(parts)


class Findings(ABC):
    """The base of `Comparison` and `Calibration`."""

    @abstractmethod
    def _page(self) -> StudyPage: ...

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """By the name of their file, and without an index."""

    @property
    def verdict(self) -> str:
        return " ".join(self._page().verdict)

    def __repr__(self) -> str:
        return self._page().text()


def options_section(methods: Mapping[str, tuple[Model, Backend]]) -> Section:
    def changed(settings: Settings) -> list[str]:
        fields = type(settings).model_fields
        shown = {
            key: "(a table)" if isinstance(value, pd.DataFrame) else str(value)
            for key, value in settings.stored_options().items()
        }
        defaults = {key: str(fields[key].get_default(call_default_factory=True)) for key in shown}
        return [f"{key} = {text}" for key, text in shown.items() if text != defaults[key]]

    rows = [
        (name, model.name, backend.name, "; ".join(changed(model) + changed(backend)))
        for name, (model, backend) in methods.items()
    ]
    table = pd.DataFrame(rows, columns=["name", "model", "backend", "options"])
    return Section("Options", "Those that differ from their defaults.", table, brief=False)


def plain_label(name: str) -> str:
    """A user's name for matplotlib, which takes dollars for mathematics and hides a leading underscore."""
    return " " * name.startswith("_") + name.replace("$", r"\$")
