"""Finds a page's code blocks, and checks or runs them. CONTRIBUTING.md has the rules."""

import ast
import re
import shlex
import tomllib
from pathlib import Path
from typing import NamedTuple

from typer.testing import CliRunner

import countzoo as cz
from countzoo.cli import app
from countzoo.cli.config import check_config
from countzoo.cli.study.definition import read_study
from manual.public import COMMAND_LINE

_RUN = ("python", "toml", "sh")
_SHOWN = ("r", "text")
_BLOCK = re.compile(
    r"^(?P<exempt><!-- not run: \S[^\n]* -->\n+)?(?P<indent> *)```(?P<language>[^\n]*)\n(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)


class Snippet(NamedTuple):
    page: str
    line: int
    language: str
    code: str

    def tree(self):
        """With the page's line numbers, for tracebacks."""
        return ast.parse("\n" * self.line + self.code, self.page)

    def commands(self):
        lines = (shlex.split(line, comments=True) for line in self.code.replace("\\\n", " ").splitlines())
        return [words[1:] for words in lines if words[:1] == ["countzoo"]]


def find(page):
    text, snippets = page.read_text(encoding="utf-8"), []
    for block in _BLOCK.finditer(text):
        line, language = text.count("\n", 0, block.start("code")), block["language"]
        assert language in _RUN + _SHOWN, f"{page}:{line}: name the block's language, one of {_RUN + _SHOWN}"
        assert not block["indent"], f"{page}:{line}: the site cannot show an indented block"
        if language in _RUN and not block["exempt"]:
            snippets.append(Snippet(str(page), line, language, block["code"]))
    return snippets


def check(snippet):
    """Without a fit: syntax, and the names of exports, models' options, commands and flags."""
    if snippet.language == "toml":
        tomllib.loads(snippet.code)
    elif snippet.language == "sh":
        for name, *arguments in snippet.commands():
            COMMAND_LINE.commands[name].make_context(name, arguments)
    else:
        for call in (node for node in ast.walk(snippet.tree()) if isinstance(node, ast.Call)):
            called = ast.unparse(call.func)
            if re.fullmatch(r"cz\.\w+", called):
                assert called.removeprefix("cz.") in cz.__all__, called
            elif re.fullmatch(r"cz\.models\.\w+", called):
                options = getattr(cz.models, called.removeprefix("cz.models.")).model_fields
                assert {each.arg for each in call.keywords if each.arg} <= options.keys(), ast.unparse(call)


class Session(dict):
    """The variables that one page's blocks share. They run in the working directory."""

    def __init__(self, config):
        super().__init__(cz=cz, data=config.data.load(needs_counts=True), model=config.model)
        self.config = config

    def __missing__(self, name):
        if name != "fit":  # Made only for a page that uses it.
            raise KeyError(name)
        return self.setdefault("fit", cz.fit(self["model"], self["data"]))

    def run(self, snippet):
        if snippet.language == "toml":
            self._use_config(snippet)
        elif snippet.language == "sh":
            for arguments in snippet.commands():
                outcome = CliRunner().invoke(app, arguments)
                assert outcome.exit_code == 0, f"{snippet.page}:{snippet.line}: {outcome.output}"
        else:
            exec(compile(snippet.tree(), snippet.page, "exec"), self)

    def _use_config(self, snippet):
        """Completed from the example's config. [inference] is only checked, as it may name a cluster."""
        given = tomllib.loads(snippet.code)
        if "candidates" in given:
            Path("study.toml").write_text(snippet.code, encoding="utf-8")
            read_study(Path("study.toml")).load_data()
            return
        example = self.config.resolved()
        assert given.keys() <= example.keys(), f"{snippet.page}:{snippet.line}: unknown section"
        sections = {"inference": given.get("inference", {})}
        for name, first_key in {"data": "counts", "model": "name"}.items():
            own = given.get(name, {})
            sections[name] = own if first_key in own else example[name] | own
        config = check_config(sections, Path(), lambda name: f"{snippet.page}:{snippet.line}, [{name}]")
        data = config.data.load(needs_counts=config.model.needs_counts)
        if "model" in given:
            cz.fit(config.model, data)
