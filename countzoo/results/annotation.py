"""Results placed in a user's AnnData."""

import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError, listed, unknown, warn

_MOST_CELLS = 10**8


def annotate(data: AnnData, results: pd.DataFrame, key: str, on: str | None, *, overwrite: bool) -> None:
    if not isinstance(data, AnnData):
        raise InputError(f"annotate takes an AnnData, and was given {type(data).__name__}.")
    if key in data.varm and not overwrite:
        raise InputError(f"varm[{key!r}] exists already. Choose another key, or pass overwrite=True.")
    if on is not None and on not in data.var:
        raise unknown("column of var", on, data.var.columns)
    ids = pd.Index(data.var_names if on is None else data.var[on]).astype(str)
    features = pd.Index(results["feature"].unique())
    absent = features[~features.isin(ids)]
    if len(absent) == len(features):
        raise InputError(
            f"None of the features ({listed(features, 3)}) is among the AnnData's ({listed(ids, 3)}). "
            "If a column of var holds them, such as the GeoMx target, name it as `on`."
        )
    if len(absent):
        warn(f"The AnnData lacks {len(absent):,} features, whose results are left out: {listed(absent, 3)}.")

    table = _by_feature(results, len(ids)).reindex(ids).set_axis(data.var_names)
    # An .h5ad file can hold gaps in a categorical but not in text, and reads "/" in a name as a folder.
    texts = [name for name, column in table.items() if column.dtype.kind not in "biuf"]
    table[texts] = table[texts].apply(
        lambda column: column.astype(object).map(str, na_action="ignore").astype("category")
    )
    data.varm[key] = table.rename(columns=lambda name: name.replace("/", "|"))


def _by_feature(results: pd.DataFrame, rows: int) -> pd.DataFrame:
    """With several contrasts, each has its own columns, named "column:contrast"."""
    table = results.dropna(axis="columns", how="all").set_index("feature")
    if "contrast" not in table or table["contrast"].nunique() == 1:
        return table
    if rows * table.shape[1] * table["contrast"].nunique() > _MOST_CELLS:
        raise InputError(
            f"Columns for each of {table['contrast'].nunique():,} contrasts would be too many. "
            "Use the results table, which has a row for each."
        )
    parts = table.groupby("contrast", sort=False)
    return pd.concat([part.drop(columns="contrast").add_suffix(f":{name}") for name, part in parts], axis=1)
