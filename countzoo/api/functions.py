"""The public functions. Each checks what it was given, and hands it on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from anndata import AnnData

from countzoo.api.fit import Fit
from countzoo.api.split_fit import as_fit
from countzoo.engine.runtime import usual_float_errors
from countzoo.errors import InputError, located
from countzoo.inference import BACKENDS
from countzoo.inference.fitting import choose_backend
from countzoo.inference.splitting import fit_data
from countzoo.models import MODELS
from countzoo.protocol import Backend, Model
from countzoo.results.storage import FIT_FILE, read_fit

if TYPE_CHECKING:
    from countzoo.api.findings import Calibration, Comparison

Candidate = Model | Fit | tuple[Model, str] | tuple[Model, str, dict[str, Any]]


def fit(
    model: Model,
    data: AnnData,
    backend: str | None = None,
    *,
    split_by: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit a model to counts.

    Args:
        model: One of `countzoo.models`, with its options.
        data: Samples x features, as `countzoo.read` returns.
        backend: How to fit it; by default the model's first.
        split_by: A sample column, such as the cell type. Each of its values gets a fit of its own, and the
            results gain the column `subset`.
        progress: Whether to show progress bars on a terminal.
        **options: The backend's: `seed`, `num_samples`, ...
    """
    if not isinstance(model, Model) or not isinstance(data, AnnData):
        raise InputError(
            f"fit takes a model and an AnnData, and was given {type(model).__name__} and "
            f"{type(data).__name__}. "
            "Write cz.fit(cz.models.NBGLM(design=...), cz.read(counts, samples=...))."
        )
    return as_fit(fit_data(model, data, choose_backend(model, backend, options), split_by, progress=progress))


def load(path: str | PathLike[str], *, declaration: Callable[..., None] | None = None) -> Fit:
    """Open a stored fit: the file that `Fit.save` wrote, or the folder that `countzoo run` wrote.

    A stored fit holds no code. To take draws from a custom model's `laplace` fit, give its `declaration`.
    """
    path = Path(path) / FIT_FILE if Path(path).is_dir() else Path(path)
    return as_fit(read_fit(path, MODELS, BACKENDS, {"declaration": declaration} if declaration else {}))


def compare(
    fits: Mapping[str, Fit], features: str | Iterable[str] | None = None, *, loo: bool | None = None
) -> Comparison:
    """Rank different models by leave-one-out, and measure how far the backends of one model agree.

    Args:
        fits: By name, all of the same counts.
        features: Compare on these alone, which makes leave-one-out quicker.
        loo: Whether to run leave-one-out. By default, if the models differ and can be ranked.
    """
    from countzoo.api.findings import Comparison
    from countzoo.checks.comparison import compare_fits

    if not (isinstance(fits, Mapping) and fits and all(isinstance(fit, Fit) for fit in fits.values())):
        raise InputError('compare takes fits by name. Write cz.compare({"a": fit, "b": other}).')
    with usual_float_errors():
        found = compare_fits({str(name): fit._data for name, fit in fits.items()}, features, loo)
    return Comparison(**vars(found))


def calibrate(
    candidates: Mapping[str, Candidate], data: AnnData, *, progress: bool = True, **options: Any
) -> Calibration:
    """Put known effects into your own counts, and measure each candidate's real FDR, power and accuracy.

    Args:
        candidates: By name: a model, `(model, backend)`, `(model, backend, {its options})`, or a fit whose
            options are taken. All must test the same two levels of a sample column.
        data: Samples x features, as `countzoo.read` returns.
        progress: Whether to count the rounds on a terminal.
        **options: `rounds`, `changed_share`, `effect_sd`, `shuffle`, `blocks` and `seed`.
    """
    from countzoo.api.findings import Calibration
    from countzoo.checks.calibration.options import Options
    from countzoo.checks.calibration.rounds import run_rounds

    if not (isinstance(candidates, Mapping) and candidates and isinstance(data, AnnData)):
        raise InputError(
            'calibrate takes models by name and an AnnData. Write cz.calibrate({"a": model}, data).'
        )
    settings = Options(**options)
    methods = {str(name): _method(name, candidate) for name, candidate in candidates.items()}
    with usual_float_errors():
        return Calibration(**vars(run_rounds(methods, data, settings, progress=progress)))


def _method(name: str, candidate: object) -> tuple[Model, Backend]:
    with located(f"The candidate {name!r}"):
        match candidate:
            case Fit():
                return candidate.model, candidate.backend
            case Model():
                return candidate, choose_backend(candidate, None, {})
            case (Model() as model, str(backend)):
                return model, choose_backend(model, backend, {})
            case (Model() as model, str(backend), dict(options)):
                return model, choose_backend(model, backend, options)
        raise InputError('Give a model, (model, "backend"), (model, "backend", {its options}) or a fit.')
