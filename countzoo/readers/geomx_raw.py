"""A folder of DCC files, with the probes of their PKC files and the wells of their annotation sheet."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.ids import as_ids, match_ids, require_ids
from countzoo.errors import InputError, inform, listed, warn
from countzoo.readers.dcc import read_dcc
from countzoo.readers.pkc import PROTEIN
from countzoo.readers.sheets import typed_sheet
from countzoo.readers.tables import TableSource, describe, files_of_type, read_table, stem_of_type

_ID = "Sample_ID"
_CONTROL = r"no[ _-]?template[ _-]?control"
# Index hopping brings a few reads from other panels. More than this share means that a PKC file is lacking.
_STRAY_SHARE = 1e-3


def read_dcc_folder(folder: Path, samples: TableSource | None, panel: TableSource | None) -> AnnData:
    if not isinstance(panel, pd.DataFrame):
        raise InputError(
            f"The DCC files in {folder} list only the probes that have counts, and not their targets. Give "
            "the panel's PKC files, or their folder, as `features`."
        )
    paths = files_of_type(folder, ".dcc")
    ids = as_ids(stem_of_type(path, ".dcc") for path in paths).rename("roi_id")
    require_ids(ids, "well", str(folder))
    counts, panel = _of_one_analyte(_counts(paths, ids, panel), panel)
    if samples is None:
        warn(
            "Without an annotation sheet, a no-template control (usually well A01) is read like any ROI. "
            "Give the sheet as `samples` to have it left out."
        )
        return AnnData(counts, obs=pd.DataFrame(index=ids), var=panel)

    sheet = _annotations(samples, ids, folder)
    control = sheet.apply(lambda column: column.str.fullmatch(_CONTROL, case=False)).any(axis=1).to_numpy()
    if control.all():
        raise InputError(f"{folder} holds only no-template controls. Add the DCC files of the ROIs.")
    if control.any():
        warn(
            f"Left out the no-template controls {listed(ids[control])}. The largest had "
            f"{counts[control].sum(axis=1).max():,} counts, against "
            f"{np.median(counts[~control].sum(axis=1)):,.0f} in the median ROI. Many would mean "
            "contamination."
        )
    obs = typed_sheet(sheet[~control]).rename_axis(ids.name)
    return AnnData(counts[~control], obs=obs, var=panel)


def _counts(paths: list[Path], ids: pd.Index, panel: pd.DataFrame) -> np.ndarray:
    """Wells x probes."""
    counts, strays, renamed = np.zeros((len(paths), len(panel)), np.int64), [], []
    for row, path, name in zip(counts, paths, ids, strict=True):
        well = read_dcc(path)
        listed_counts = pd.Series(well.counts, dtype=np.int64)
        columns = panel.index.get_indexer(listed_counts.index)
        row[columns[columns >= 0]] = listed_counts[columns >= 0]
        strays.append(listed_counts[columns < 0])
        if well.recorded_id not in (None, name):
            renamed.append(path.name)
    if renamed:
        warn(f"The files {listed(renamed)} record an ID other than their name. Their names are used as ids.")

    stray = pd.concat(strays)
    if len(stray):
        share = stray.sum() / max(stray.sum() + counts.sum(), 1)
        found = (
            f"{stray.index.nunique():,} probes of the DCC files ({listed(stray.index.unique(), 3)}), with "
            f"{100 * share:.2g}% of the counts, are in no PKC file"
        )
        if share > _STRAY_SHARE:
            raise InputError(f"{found}. Give the PKC file of every module, in the version that was used.")
        warn(f"{found}, and were left out. If they are a module of yours, give its PKC file too.")
    return counts


def _of_one_analyte(counts: np.ndarray, panel: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    protein = panel.reindex(columns=["analyte"])["analyte"].eq(PROTEIN).to_numpy()
    if protein.all() or not protein.any():
        return counts, panel
    inform(
        f"Left out {protein.sum():,} protein probes ({listed(panel.index[protein], 3)}): they share neither "
        "the background nor the size factors of the RNA probes."
    )
    return counts[:, ~protein], panel[~protein]


def _annotations(samples: TableSource, ids: pd.Index, folder: Path) -> pd.DataFrame:
    """The sheet's other columns as text, with a row for each of `ids`."""
    name, table = describe(samples, "the annotation sheet"), read_table(samples, heading=_ID)
    key = _ID if _ID in table else table.columns[0]
    wells = as_ids(table[key].str.removesuffix(".dcc"))
    rows = match_ids(ids, wells, "well", str(folder), name, extra_ok=True)
    if len(absent := wells.difference(ids, sort=False)):
        warn(
            f"{len(absent):,} wells of {name} have no DCC file in {folder}, and were left out: "
            f"{listed(absent, 3)}."
        )
    # The instrument writes ="001" to keep a spreadsheet from dropping the zeros.
    return table.drop(columns=key).iloc[rows].set_axis(ids).replace(r'^="(.*)"$', r"\1", regex=True)
