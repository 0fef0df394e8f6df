"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import os
import shlex
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from countzoo._version import __version__
from countzoo.cli.imported import importing
from countzoo.cli.process import INTERRUPTED, own_process, quick_imports
from countzoo.errors import CountzooWarning, InputError
from countzoo.inference import BACKENDS
from countzoo.models import MODELS

_FAILED, _BAD_INPUT = 1, 2

# Without rich's formatting, nothing is boxed and "[data]" is not taken for markup.
app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="One of those that `countzoo models` lists.")]
Folder = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write to.")]
StoredFit = Annotated[
    Path, typer.Argument(metavar="FIT_OR_DIR", help="A stored fit, or the folder that `run` wrote.")
]
StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A config with [candidates.NAME].")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Import = Annotated[
    Path | None,
    typer.Option("--import", metavar="FILE.py", help="Run this Python file, which defines your own model."),
]
NoShuffles = Annotated[
    bool, typer.Option("--no-shuffles", help="Leave the check of the error rate out of the report.")
]


def main() -> None:
    with own_process():
        app(prog_name="countzoo")


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Show warnings and errors as lines on stderr, and give each kind of failure its exit status."""
    show_other_warning = warnings.showwarning

    def show_warning(message: Warning | str, category: type[Warning], *where: Any, **rest: Any) -> None:
        if issubclass(category, CountzooWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            show_other_warning(message, category, *where, **rest)

    try:
        with warnings.catch_warnings(action="always", category=CountzooWarning):
            warnings.showwarning = show_warning
            yield
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        raise  # The reader has left, as `head` does; typer ends quietly.
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(_BAD_INPUT) from None
    except Exception as error:
        if os.environ.get("COUNTZOO_DEBUG") == "1":
            traceback.print_exc()
        else:
            error.add_note("Set COUNTZOO_DEBUG=1 to see where it happened.")
            print("error:", "".join(traceback.format_exception_only(error)), end="", file=sys.stderr)
        raise typer.Exit(_FAILED) from None


def _show_version(asked: bool) -> None:
    if asked:
        print(f"countzoo {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit models to sequencing counts. For a first try: countzoo simulate robust_glm --out demo"""


@app.command()
@_plain_messages()
def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="As `countzoo init` writes it.")],
    out: Folder,
    backend: Annotated[
        str | None, typer.Option(metavar="NAME", help="Fit with this backend instead of the config's.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a key of the config. Repeatable."),
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Leave out report.html.")] = False,
    overwrite: Overwrite = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from where an interrupted run stopped.")
    ] = False,
    no_shuffles: NoShuffles = False,
    code: Import = None,
) -> None:
    """Fit a config's model, and write its results and report."""
    with quick_imports():
        from countzoo.cli.run import describe_run, run_config

    try:
        with importing(code):
            fit = run_config(
                config,
                out,
                backend,
                overrides or [],
                report=not no_report,
                shuffles=not no_shuffles,
                overwrite=overwrite,
                resume=resume,
            )
    except KeyboardInterrupt:
        print("Interrupted. To go on, run the same command with --resume.", file=sys.stderr)
        raise
    print(describe_run(fit, out, report=not no_report))


@app.command()
@_plain_messages()
def report(
    fit: StoredFit,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="By default DIR/report.html, or the fit's name with .html."),
    ] = None,
    subset: Annotated[
        str | None, typer.Option(metavar="NAME", help="After split_by: the full report of this subset.")
    ] = None,
    overwrite: Overwrite = False,
    no_shuffles: NoShuffles = False,
    code: Import = None,
) -> None:
    """Rebuild the HTML report from a stored fit."""
    from countzoo.cli.export import rebuild_report

    with importing(code):
        print(rebuild_report(fit, out, subset, overwrite=overwrite, shuffles=not no_shuffles))


@app.command()
@_plain_messages()
def export(
    fit: StoredFit,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Ends in .xlsx, .csv, .tsv or .parquet; with --into, .h5ad.")
    ],
    columns: Annotated[
        str, typer.Option(metavar="NAMES", help="Whose column names to use: countzoo, deseq2 or edger.")
    ] = "countzoo",
    into: Annotated[
        Path | None, typer.Option(metavar="FILE.h5ad", help="Write a copy of this, with the results in varm.")
    ] = None,
    on: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="With --into: the column of var that holds the ids.")
    ] = None,
    overwrite: Overwrite = False,
    code: Import = None,
) -> None:
    """Write a stored fit's results for a spreadsheet, or into an AnnData file."""
    from countzoo.cli.export import export_results

    with importing(code):
        export_results(fit, out, columns, into, on, overwrite=overwrite)
    print(f"Wrote {out}.")


@app.command()
@_plain_messages()
def compare(study: StudyFile, out: Folder, overwrite: Overwrite = False, code: Import = None) -> None:
    """Fit or load a study's candidates, rank its models and compare its backends."""
    from countzoo.cli.study.commands import compare_study

    with importing(code):
        compare_study(study, out, overwrite=overwrite)


@app.command()
@_plain_messages()
def calibrate(study: StudyFile, out: Folder, overwrite: Overwrite = False, code: Import = None) -> None:
    """Measure a study's candidates on known effects in your own counts."""
    from countzoo.cli.study.commands import calibrate_study

    with importing(code):
        calibrate_study(study, out, overwrite=overwrite)


@app.command()
@_plain_messages()
def init(
    model: ModelName,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write here instead of to stdout.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a config that explains every option of a model."""
    from countzoo.cli.config_template import config_template
    from countzoo.cli.output_folder import OutputFolder
    from countzoo.cli.own_models import configurable_model

    text = config_template(configurable_model(model), {"samples": "samples.csv"}, {})
    if out is None:
        print(text, end="")
        return
    with OutputFolder(out.parent, [out.name], overwrite=overwrite).staging() as stage:
        (stage / out.name).write_text(text, encoding="utf-8")
    print(f"Wrote {out}. Fill in your files and options, then: {_run_command(out)}")


@app.command()
@_plain_messages()
def simulate(
    model: ModelName,
    out: Folder,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same data.")] = 0,
    features: Annotated[int | None, typer.Option(min=1, metavar="N", help="Genes or probes.")] = None,
    samples: Annotated[int | None, typer.Option(min=1, metavar="N", help="Samples or cells.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write simulated counts, their truth and a ready config."""
    from countzoo.cli.own_models import configurable_model
    from countzoo.cli.simulation import write_simulation

    model_type = configurable_model(model)
    simulation = model_type.simulate(seed, features, samples)
    config = write_simulation(model_type, simulation, out, overwrite=overwrite)
    print(f"Simulated {simulation.data.n_vars:,} features in {simulation.data.n_obs:,} samples.")
    print(f"Fit them with: {_run_command(config)}")


@app.command()
@_plain_messages()
def models() -> None:
    """List the models, and the backends that can fit each."""
    from rich.console import Console
    from rich.table import Column, Table

    names = (Column(name, no_wrap=True) for name in ("model", *BACKENDS.names))
    table = Table(*names, "for", box=None, pad_edge=False)
    for model in (MODELS[name] for name in MODELS.names):
        purpose = model.__doc__.splitlines()[0]
        marks = dict.fromkeys(model.backends, "yes") | {model.backends[0]: "default"}
        table.add_row(model.name, *(marks.get(name, "-") for name in BACKENDS.names), purpose)
    Console(markup=False, highlight=False).print(table)


@app.command()
@_plain_messages()
def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Remove them, and no other file.")] = False,
) -> None:
    """Show where compiled programs are kept, and how much room they take."""
    from countzoo.cli.cache import show_cache

    print(show_cache(clear=clear))


def _run_command(config: Path) -> str:
    return shlex.join(["countzoo", "run", str(config), "--out", str(config.parent / "results")])
