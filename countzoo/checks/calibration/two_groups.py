"""The usual rounds: two fake groups of samples, with effects thinned in between them."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.checks.calibration.options import Options
from countzoo.checks.calibration.question import for_fake_groups, read_question
from countzoo.checks.calibration.shuffles import LEFT_OUT, make_shuffles
from countzoo.checks.calibration.thinning import LARGEST_IMBALANCE, LEAST_READS, with_effects
from countzoo.data.counts import sample_column
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.errors import located
from countzoo.protocol import KnownEffects, Model, Round


def between_fake_groups(models: Mapping[str, Model], data: AnnData, settings: Options) -> KnownEffects:
    question = read_question(models, data.obs)
    question.unadjustable.update(_fixed_designs(models, data))
    random = np.random.default_rng(settings.seed)
    shuffles = make_shuffles(question, data.obs, settings.shuffle, settings.blocks, settings.rounds, random)
    factor, real = question.levels.factor, question.side
    labels, covariate = sample_column(data.obs, factor), _unused_name(data.obs) if shuffles.across else None

    def make_round(number: int, random: np.random.Generator) -> Round:
        side = shuffles.sides[number]
        # A label is copied from a sample that has it, so that the column keeps its type and its spelling.
        source = np.select(
            [side == 1, side == 0], [np.argmax(real == 1), np.argmax(real == 0)], np.arange(len(side))
        )
        sheet, used = data.obs.copy(), side != LEFT_OUT
        sheet[factor] = labels.iloc[source].set_axis(sheet.index)
        if covariate:
            sheet[covariate] = np.where(real == 1, "tested", "other")
        counts, truth = with_effects(
            data[used], side[used] == 1, settings.changed_share, settings.effect_sd, random
        )
        lengths = {key: data.layers[key][used] for key in data.layers if key == LENGTH_LAYER}
        fake = AnnData(counts, obs=sheet[used].copy(), var=data.var.copy(), layers=lengths)
        return Round(fake, truth, lambda name: for_fake_groups(models[name], question.levels, covariate))

    effects = (
        f"About {settings.changed_share:.0%} of the features with at least {LEAST_READS} reads were given "
        f"log2 fold changes, normal with mean 0 and sd {settings.effect_sd:g}, by binomial thinning "
        "(Gerard 2020). Neighbours in abundance got opposite effects, so that both groups lost the "
        f"same share of reads to within {LARGEST_IMBALANCE:.1%}. Negative probes, if any, were "
        "spared, and thinned background reads were replaced by Poisson counts."
    )
    return KnownEffects(make_round, shuffles.description, effects)


def _fixed_designs(models: Mapping[str, Model], data: AnnData) -> Iterator[tuple[str, str]]:
    """The candidates that can tell only from the data that they take no further covariate, and why."""
    for name, model in models.items():
        with located(f"The candidate {name!r} cannot be calibrated"):
            if hasattr(model, "why_unadjustable") and (reason := model.why_unadjustable(data)):
                yield name, reason


def _unused_name(samples: pd.DataFrame) -> str:
    name = "real_level"
    while name in samples:
        name += "_"
    return name
