"""PKC files, each of which lists the probes of one GeoMx module, as a feature sheet."""

import json
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias, TypeGuard

import pandas as pd

from countzoo.data.ids import as_ids, require_ids
from countzoo.errors import InputError, listed
from countzoo.readers.tables import files_of_type, stem_of_type
from countzoo.readers.text import read_text

PanelSource: TypeAlias = str | PathLike[str] | Sequence[str | PathLike[str]]
PROTEIN = "Protein"


def names_panels(features: object) -> TypeGuard[PanelSource]:
    """Whether it is a PKC file, a folder, or a list, none of which can be a sheet."""
    if isinstance(features, str | PathLike):
        return Path(features).is_dir() or stem_of_type(Path(features), ".pkc") is not None
    return isinstance(features, list | tuple)


def read_panels(source: PanelSource) -> pd.DataFrame:
    """The columns `target`, `negative`, `module`, `code_class` and `analyte`, by probe id."""
    given = [source] if isinstance(source, str | PathLike) else source
    if not given or not all(isinstance(each, str | PathLike) for each in given):
        raise InputError("A list of `features` must hold the paths of one or more PKC files.")
    paths = []
    for path in map(Path, given):
        if not (found := files_of_type(path, ".pkc") if path.is_dir() else [path]):
            raise InputError(f"The folder {path} holds no .pkc or .pkc.gz file. Check the path.")
        paths += found
    panel = pd.concat(map(_read_pkc, paths))
    if (repeated := panel.index.duplicated(keep=False)).any():
        raise InputError(
            f"The probes {listed(panel.index[repeated].unique(), 3)} are in more than one PKC file "
            f"({listed(panel['module'][repeated].unique())}). Give each module once, in one version."
        )
    return panel


def _read_pkc(path: Path) -> pd.DataFrame:
    try:
        module = json.loads(read_text(path))
        rows = [
            (probe["RTS_ID"], target["DisplayName"].strip(), target["CodeClass"].rstrip("0123456789"))
            for target in module["Targets"]
            # An antibody is its target's only probe, and the target carries the id.
            for probe in ([target] if module.get("AnalyteType") == PROTEIN else target["Probes"])
        ]
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not a PKC file, or is damaged: line {error.lineno} is not valid JSON ({error.msg}). "
            "Download it again."
        ) from None
    except (KeyError, TypeError, AttributeError):
        rows = []
    if not rows:
        raise InputError(
            f"{path} is not the PKC file of a sequencing panel: that lists 'Targets', each with a "
            "'DisplayName', a 'CodeClass' and an 'RTS_ID' for each probe. Check the file."
        )
    probes, targets, classes = zip(*rows, strict=True)
    ids = as_ids(probes).rename("probe_id")
    require_ids(ids, "probe", str(path))
    columns = {
        "target": targets,
        "negative": [name.casefold() == "negative" for name in classes],
        "module": stem_of_type(path, ".pkc") or path.stem,
        "code_class": classes,
        "analyte": module.get("AnalyteType", "RNA"),
    }
    return pd.DataFrame(columns, ids)
