"""`countzoo report` and `countzoo export`: new files from a stored fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import anndata

from countzoo.cli.output_folder import OutputFolder
from countzoo.cli.own_models import load_fit
from countzoo.errors import InputError, reading
from countzoo.results.storage import FIT_FILE


def rebuild_report(
    source: Path, out: Path | None, subset: str | None, *, overwrite: bool, shuffles: bool
) -> str:
    if subset is not None and out is None:
        raise InputError("With --subset, name the report's file with --out.")
    fit = load_fit(source) if subset is None else load_fit(source).subset(subset)
    if out is None:
        of_a_run = source.is_dir() or source.name == FIT_FILE
        folder = source if source.is_dir() else source.parent
        out = folder / ("report.html" if of_a_run else f"{source.stem}.html")
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out takes the name of a file that ends in .html, and was given {out}.")
    with _staged(out, overwrite) as path:
        fit.report(path, shuffles=shuffles)
    return f"Wrote {out}."


def export_results(
    source: Path, out: Path, columns: str, into: Path | None, on: str | None, *, overwrite: bool
) -> None:
    if (out.suffix.lower() == ".h5ad") != (into is not None) or (on and not into):
        raise InputError("To add the results to an AnnData, give both --into DATA.h5ad and --out NEW.h5ad.")
    if into and columns != "countzoo":
        raise InputError("--columns applies to spreadsheets. Leave it out with --into.")
    fit = load_fit(source)
    with _staged(out, overwrite) as path:
        if into is None:
            fit.export(path, columns)
            return
        with reading(into):
            data = anndata.read_h5ad(into)
        fit.annotate(data, on=on, overwrite=overwrite)
        data.write_h5ad(path)


@contextmanager
def _staged(out: Path, overwrite: bool) -> Iterator[Path]:
    with OutputFolder(out.parent, [out.name], overwrite=overwrite).staging() as stage:
        yield stage / out.name
