"""`cz.calibrate`: make data sets with known effects, and fit and score every candidate on each."""

import re
import sys
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.checks.calibration.options import Options
from countzoo.checks.calibration.question import null_of
from countzoo.checks.calibration.result import Calibration, summarise
from countzoo.checks.calibration.scores import score
from countzoo.checks.calibration.two_groups import between_fake_groups
from countzoo.data.counts import check_counts
from countzoo.errors import CountzooWarning, InputError, listed, located, recorded_warnings
from countzoo.inference.fitting import fit_model
from countzoo.protocol import Backend, KnownEffects, Model


def run_rounds(
    methods: Mapping[str, tuple[Model, Backend]], data: AnnData, settings: Options, *, progress: bool
) -> Calibration:
    check_counts(data)
    # Warnings are part of the result. Those of the fits would otherwise come again in every round.
    with warnings.catch_warnings(action="ignore", category=CountzooWarning):
        with recorded_warnings() as notes:
            known = _known_effects({name: model for name, (model, _) in methods.items()}, data, settings)
        scores, said = [], {name: list[str]() for name in methods}
        failures: dict[str, list[Exception]] = {}
        for number in range(1, settings.rounds + 1):
            fake, truth, candidate = known.round(number - 1, np.random.default_rng([settings.seed, number]))
            if progress and sys.stderr.isatty():
                print(f"Round {number} of {settings.rounds}", file=sys.stderr)
            for name, (model, backend) in methods.items():
                try:
                    fit = fit_model(candidate(name), fake, backend, progress=progress)
                except Exception as error:  # The other candidates' rounds are still worth having.
                    failures.setdefault(name, []).append(error)
                    continue
                curves = score(fit.results, truth, null_of(model)).reset_index()
                scores.append(curves.assign(candidate=name, round=number, seconds=sum(fit.timings.values())))
                said[name] += fit.warnings
    if not scores:
        name, (first, *_) = next(iter(failures.items()))
        with located(f"No candidate could be fitted. {known.groups} {name!r} failed on them"):
            raise first
    notes = [*notes, *_fit_notes(said, failures, settings.rounds)]
    errors = {name: found[0] for name, found in failures.items()}
    return summarise(pd.concat(scores, ignore_index=True), methods, settings, known, notes, errors)


def _known_effects(models: Mapping[str, Model], data: AnnData, settings: Options) -> KnownEffects:
    for model in models.values():
        if own := model.known_effects(
            models, data, settings.changed_share, settings.effect_sd, settings.blocks
        ):
            if settings.shuffle != "auto":
                raise InputError(f"{model.name} has no two groups of samples to shuffle. Remove shuffle.")
            return own
    return between_fake_groups(models, data, settings)


def _fit_notes(
    said: dict[str, list[str]], failures: dict[str, list[Exception]], rounds: int
) -> Iterator[str]:
    for name, errors in failures.items():
        reason = errors[0] if isinstance(errors[0], InputError) else repr(errors[0])
        yield f"{name!r} failed in {len(errors)} of {rounds} rounds, which its scores leave out: {reason}"
    # Rounds give the same warning with other numbers and names.
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, messages in said.items():
        for message in messages:
            kinds.setdefault(re.sub(r"\(.*?\)|'[^']*'|[\d.,]+", "", message), []).append((name, message))
    for alike in kinds.values():
        names = listed(dict.fromkeys(name for name, _ in alike))
        yield f"{names}, in {len(alike)} fit{'s, such as' if len(alike) > 1 else ''}: {alike[0][1]}"
