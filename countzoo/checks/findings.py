"""What a study of several fits found, shown as text, in a notebook or as a page."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import NamedTuple

import pandas as pd

from countzoo.protocol import Backend, Model, Plot
from countzoo.report.page import Level, cell, render, wrapped, write_page
from countzoo.settings import Settings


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

    def write(self, path: str | PathLike[str], *, overwrite: bool) -> None:
        write_page(path, "study.html", overwrite=overwrite, study=self)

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

    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a self-contained HTML report."""
        self._page().write(path, overwrite=overwrite)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return render("study_summary.html", study=self._page())


def options_section(methods: Mapping[str, tuple[Model, Backend]]) -> Section:
    def changed(settings: Settings) -> list[str]:
        fields = type(settings).model_fields
        shown = {
            key: "(a table)" if isinstance(value, pd.DataFrame) else str(value)
            for key, value in settings.stored_options().items()
        }
        return [f"{key} = {text}" for key, text in shown.items() if text != str(fields[key].default)]

    rows = [
        (name, model.name, backend.name, "; ".join(changed(model) + changed(backend)))
        for name, (model, backend) in methods.items()
    ]
    table = pd.DataFrame(rows, columns=["name", "model", "backend", "options"])
    return Section("Options", "Those that differ from their defaults.", table, brief=False)


def plain_label(name: str) -> str:
    """A user's name for matplotlib, which takes dollars for mathematics and hides a leading underscore."""
    return " " * name.startswith("_") + name.replace("$", r"\$")
