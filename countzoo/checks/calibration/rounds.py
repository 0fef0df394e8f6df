"""`cz.calibrate`: make data sets with known effects, and fit and score every candidate on each."""

import re
import sys
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.checks.calibration.options import Options
from countzoo.checks.calibration.question import Question, for_fake_groups, null_of, read_question
from countzoo.checks.calibration.result import Calibration, summarise
from countzoo.checks.calibration.scores import score
from countzoo.checks.calibration.shuffles import LEFT_OUT, Shuffles, make_shuffles
from countzoo.checks.calibration.thinning import with_effects
from countzoo.data.counts import check_counts, sample_column
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.errors import CountzooWarning, InputError, listed, located, recorded_warnings
from countzoo.inference.fitting import fit_model
from countzoo.protocol import Backend, Model


def run_rounds(
    methods: Mapping[str, tuple[Model, Backend]], data: AnnData, settings: Options, *, progress: bool
) -> Calibration:
    check_counts(data)
    # Warnings are part of the result. Those of the fits would otherwise come again in every round.
    with warnings.catch_warnings(action="ignore", category=CountzooWarning):
        with recorded_warnings() as notes:
            question = read_question({name: model for name, (model, _) in methods.items()}, data.obs)
            question.unadjustable.update(_fixed_designs(methods, data))
            random = np.random.default_rng(settings.seed)
            shuffles = make_shuffles(
                question, data.obs, settings.shuffle, settings.blocks, settings.rounds, random
            )
        covariate = _unused_name(data.obs) if shuffles.across else None
        scores, said = [], {name: list[str]() for name in methods}
        failures: dict[str, list[Exception]] = {}
        for number, (fake, truth) in enumerate(data_sets(data, question, shuffles, settings), 1):
            if progress and sys.stderr.isatty():
                print(f"Round {number} of {settings.rounds}", file=sys.stderr)
            for name, (model, backend) in methods.items():
                try:
                    adapted = for_fake_groups(model, question.levels, covariate)
                    fit = fit_model(adapted, fake, backend, progress=progress)
                except Exception as error:  # The other candidates' rounds are still worth having.
                    failures.setdefault(name, []).append(error)
                    continue
                curves = score(fit.results, truth, null_of(model)).reset_index()
                scores.append(curves.assign(candidate=name, round=number, seconds=sum(fit.timings.values())))
                said[name] += fit.warnings
    if not scores:
        name, (first, *_) = next(iter(failures.items()))
        with located(f"No candidate could be fitted. {shuffles.description} {name!r} failed on them"):
            raise first
    notes = [*notes, *_fit_notes(said, failures, settings.rounds)]
    errors = {name: found[0] for name, found in failures.items()}
    return summarise(
        pd.concat(scores, ignore_index=True), methods, settings, shuffles.description, notes, errors
    )


def data_sets(
    data: AnnData, question: Question, shuffles: Shuffles, settings: Options
) -> Iterator[tuple[AnnData, pd.DataFrame]]:
    """Each round's counts with their fake labels, and its truth."""
    factor, real = question.levels.factor, question.side
    labels = sample_column(data.obs, factor)
    for number, side in enumerate(shuffles.sides):
        # A label is copied from a sample that has it, so that the column keeps its type and its spelling.
        source = np.select(
            [side == 1, side == 0], [np.argmax(real == 1), np.argmax(real == 0)], np.arange(len(side))
        )
        sheet, used = data.obs.copy(), side != LEFT_OUT
        sheet[factor] = labels.iloc[source].set_axis(sheet.index)
        if shuffles.across:
            sheet[_unused_name(data.obs)] = np.where(real == 1, "tested", "other")
        random = np.random.default_rng([settings.seed, number + 1])
        counts, truth = with_effects(
            data[used], side[used] == 1, settings.changed_share, settings.effect_sd, random
        )
        lengths = {key: data.layers[key][used] for key in data.layers if key == LENGTH_LAYER}
        yield AnnData(counts, obs=sheet[used].copy(), var=data.var.copy(), layers=lengths), truth


def _fixed_designs(methods: Mapping[str, tuple[Model, Backend]], data: AnnData) -> Iterator[tuple[str, str]]:
    """The candidates that can tell only from the data that they take no further covariate, and why."""
    for name, (model, _) in methods.items():
        with located(f"The candidate {name!r} cannot be calibrated"):
            if hasattr(model, "why_unadjustable") and (reason := model.why_unadjustable(data)):
                yield name, reason


def _unused_name(samples: pd.DataFrame) -> str:
    name = "real_level"
    while name in samples:
        name += "_"
    return name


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
