"""The public interface as text, to compare with the committed files. `make interface` rewrites those.

A line is "name: fact; fact", under a [heading]. Each fact is a promise of its own, so that a new argument or
allowed value is an addition and not a change.
"""

import inspect
import warnings
from pathlib import Path

import countzoo as cz
from countzoo.design import offsets
from countzoo.inference import BACKENDS
from countzoo.models import MODELS
from countzoo.results import spreadsheets
from manual import public
from tests.stored.make import FOLDER as STORED

FOLDER = Path(__file__).parent
REQUIRED = "required"
_HEADER = "# Released, and so supported: see CONTRIBUTING.md. Written by `make interface`.\n"


def names():
    sections = {
        "countzoo": _bare(cz.__all__),
        "countzoo.models": _bare(cz.models.__all__),
        **{f"countzoo.{name}": _signature(function) for name, function in public.FUNCTIONS.items()},
        "countzoo.NegativeBinomial": _signature(cz.NegativeBinomial),
        **{f"Model.{name}": _signature(function) for name, function in public.MODEL_METHODS.items()},
    }
    for kind in public.RETURNED:
        sections[kind.__name__] = _bare(public.attributes(kind))
        sections |= {
            f"{kind.__name__}.{name}": _signature(each) for name, each in public.methods(kind).items()
        }
    sections["command countzoo"] = _flags(public.COMMAND_LINE)
    sections |= {
        f"command countzoo {name}": _flags(each) for name, each in public.COMMAND_LINE.commands.items()
    }
    sections |= {f"section {name}": _keys(settings) for name, settings in public.SECTIONS.items()}
    for model in (MODELS[name] for name in MODELS.names):
        keys = _keys(model)
        for fact, options in {"under [data]": model.data_options, "no refit": model.summary_options}.items():
            for option in options:
                keys[option].append(fact)
        backends = [f"default {model.backends[0]}", *model.backends]
        sections[f"model {model.name}"] = {"(class)": [model.__name__], "(backends)": backends, **keys}
    sections |= {f"backend {name}": _keys(BACKENDS[name]) for name in BACKENDS.names}
    sections["size_factors by name"] = _bare(offsets.METHODS)
    sections["exported columns"] = {style: list(each.values()) for style, each in spreadsheets._NAMES.items()}
    return sections | {"statuses": _bare(public.STATUSES)}


def tables():
    """Made anew from each stored fit's state, since its stored table would not show a renamed column."""
    sections = {}
    for path in sorted(STORED.glob("format_*/*.countzoo")):
        fit = cz.load(path)
        with warnings.catch_warnings(action="ignore", category=cz.CountzooWarning):
            results = fit._data.summarised()
            found = {"results": list(results), "estimates": list(fit.estimates())}
        sections[f"{path.parent.name}/{path.stem}"] = found
    return sections


SNAPSHOTS = {"names.txt": names, "tables.txt": tables}


def as_text(sections):
    def lines(entries):
        return "".join(
            f"{name}: {'; '.join(facts)}\n" if facts else f"{name}\n" for name, facts in entries.items()
        )

    return _HEADER + "".join(f"\n[{heading}]\n{lines(entries)}" for heading, entries in sections.items())


def differences(before, now):
    """The promises of one text that another breaks, and those that it adds."""
    old, new = _facts(before), _facts(now)
    added = [fact for fact in new if fact not in old]
    demanded = [fact for fact in added if fact[-1] == REQUIRED and fact[:1] in old]
    broken = [f"lost: {' '.join(fact)}" for fact in old if fact not in new]
    return broken + [f"new: {' '.join(fact)}" for fact in demanded], [" ".join(fact) for fact in added]


def _facts(text):
    facts = []
    for line in text.splitlines():
        if line.startswith("["):
            heading = line
            facts.append((heading,))
        elif line and not line.startswith("#"):
            name, _, rest = line.partition(": ")
            facts += [(heading, name), *((heading, f"{name}:", fact) for fact in rest.split("; ") if fact)]
    return dict.fromkeys(facts)


def _bare(names):
    return {name: [] for name in names}


def _signature(function):
    entries = {}
    for position, each in enumerate(public.parameters(function), 1):
        if each.kind is each.VAR_KEYWORD:
            entries["**"] = []
        else:
            entries[each.name] = [f"position {position}"] * (each.kind is not each.KEYWORD_ONLY)
            entries[each.name].append(_default(each.default is inspect.Parameter.empty, repr(each.default)))
    return entries


def _flags(command):
    return {public.flag(each): [_default(each.required, each.default)] for each in command.params}


def _keys(settings):
    return {key.name: [*key.takes, _default(key.required, key.default)] for key in public.keys(settings)}


def _default(required, value):
    return REQUIRED if required else "optional" if value in (None, "None") else f"default {value}"


if __name__ == "__main__":
    for name, describe in SNAPSHOTS.items():
        path, text = FOLDER / name, as_text(describe())
        broken, added = differences(path.read_text(encoding="utf-8") if path.exists() else "", text)
        path.write_text(text, encoding="utf-8")
        print(f"{name}: {len(added)} promises added, {len(broken)} broken", *broken, sep="\n  ")
