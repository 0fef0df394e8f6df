"""Sample ids from the paths of per-sample files, or of the BAM files that head featureCounts' columns."""

import os
import re
from collections.abc import Sequence

import pandas as pd

from countzoo.data.ids import as_ids

ALIGNMENT = re.compile(r".*\.(bam|sam|cram)", re.IGNORECASE)
_TOOL_ENDING = re.compile(
    r"([._-]?(Aligned.*\.out|ReadsPerGene\.out\.tab)|^quant\.sf|^abundance\.tsv"
    r"|[._-](sorted|htseq|counts?)|\.(bam|sam|cram|txt|tsv|csv|tab|out|sf|gz))*$",
    re.IGNORECASE,
)


def sample_names(paths: Sequence[str], known: pd.Index | None) -> pd.Index:
    """One rule names all the files, so that none can take another's id. The `known` ids choose the rule."""
    parts = [re.split(r"[/\\]", path) for path in paths]
    files = [part[-1] for part in parts]
    depth = min(map(len, parts))
    folders = [[part[-up] for part in parts] for up in range(2, depth + 1)]
    rules = [[_TOOL_ENDING.sub("", file, count=1) for file in files], *folders, list(paths)]
    if known is not None:
        rules += [shorter for names in (files, *folders[:1]) for shorter in _without_common_ending(names)]
    usable = [names for names in map(as_ids, rules) if names.is_unique and "" not in names] or [as_ids(paths)]
    return usable[0] if known is None else max(usable, key=lambda names: names.isin(known).sum())


def _without_common_ending(names: list[str]) -> list[list[str]]:
    ending = os.path.commonprefix([name[::-1] for name in names])[::-1]  # noqa: RUF071 (of text, not paths)
    cuts = [len(ending) - mark.start() for mark in re.finditer(r"[._-]", ending)]
    return [[name[: len(name) - cut] for name in names] for cut in (0, *reversed(cuts))]
