"""Whether a fit's p-values hold on its own counts, judged by refits with shuffled labels.

The shuffled labels are *added* to the real design. Real effects are therefore fitted, and only chance can
make the new labels matter: a share t of their p-values should be below t.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr, stdtrit

from countzoo.checks.calibration.shuffles import Units
from countzoo.design.design import Design
from countzoo.errors import CountzooWarning, InputError
from countzoo.protocol import Arrays, Refitting
from countzoo.results.fit_data import FitData
from countzoo.results.overview import has_values

_ROUNDS, _TRIES = 10, 1000
_LEAST_RESIDUAL_DF = 2
_MOST_FEATURES, _FEWEST_FEATURES = 1000, 200
_USUAL_SECONDS, _MOST_SECONDS = 1.3, 20.0
_SMALL = 0.005
"""Where an FDR of 0.05 cuts the p-values, if a tenth of the features are called."""
_TOLERATED = 2.0
"""So many times too many small p-values turn an FDR of 0.05 into about 0.1."""
_LEAST_EXPECTED = 2
_CHANCE = 0.05


@dataclass(frozen=True)
class NullShuffles:
    finding: str
    """What was found, or why nothing was."""
    excess: float = np.nan
    """How many times too frequent the small p-values were."""
    is_liberal: bool = False
    advice: str = ""

    @property
    def was_made(self) -> bool:
        return not np.isnan(self.excess)


def check_shuffles(fit: FitData) -> NullShuffles:
    if not has_values(fit.results, "p_value"):
        return _unchecked("this fit has no p-values")
    if not (refitting := fit.model.refitting(fit.state, fit.backend)):
        return _unchecked(f"the model {fit.model.name} has no test that can be repeated with them")
    return check_refitting(refitting, np.random.default_rng(fit.backend.seed))


def check_refitting(refitting: Refitting, random: np.random.Generator) -> NullShuffles:
    seconds = _ROUNDS * refitting.seconds
    size = min(int(np.clip(_USUAL_SECONDS / seconds, _FEWEST_FEATURES, _MOST_FEATURES)), refitting.features)
    if size * seconds > _MOST_SECONDS:
        return _unchecked("the refits would take too long")
    if len(columns := shuffled_columns(refitting.design, refitting.contrasts, refitting.groups, random)) < 2:
        return _unchecked("this design allows no shuffle, as it has too few replicates")
    try:
        # The fit itself has given the warnings that concern the user.
        with warnings.catch_warnings(action="ignore", category=CountzooWarning):
            rounds = [
                refitting.p_values(each, np.sort(random.choice(refitting.features, size, replace=False)))
                for each in columns
            ]
    except InputError:
        return _unchecked("this design allows no shuffle, as the model cannot be fitted with one term more")
    return _judged(np.array(rounds), refitting.advice)


def shuffled_columns(
    design: Design, contrasts: list[np.ndarray], groups: Arrays, random: np.random.Generator
) -> list[np.ndarray]:
    """For each round, what a contrast compares, with its samples shuffled. Contrasts take turns."""
    samples, size = design.matrix.shape
    chosen = [contrasts[number] for number in random.permutation(len(contrasts))[:_ROUNDS]]
    shuffles = [
        _shuffles(design, rows, groups, random)
        for rows in chosen
        if samples - size - len(rows) >= _LEAST_RESIDUAL_DF
    ]
    return [each[turn] for turn in range(_ROUNDS) for each in shuffles if turn < len(each)][:_ROUNDS]


def _shuffles(
    design: Design, contrast: np.ndarray, groups: Arrays, random: np.random.Generator
) -> list[np.ndarray]:
    tested = design.matrix @ contrast.T
    values, side = _distinct_rows(tested / np.abs(tested).max())
    touched = np.abs(contrast).max(axis=0) > 1e-9 * np.abs(contrast).max()
    factors = [
        (term, _distinct_rows(design.matrix[:, columns])[1])
        for term, columns in design.terms.items()
        if columns and not touched[columns].any() and set(term.split(":")) <= design.levels.keys()
    ]
    factors.sort(key=lambda factor: -factor[1].max())
    axes = np.linalg.qr(design.matrix)[0]

    def is_new(columns: np.ndarray) -> bool:
        own = np.linalg.qr(columns)[0]
        return bool(np.linalg.norm(axes.T @ own, 2) < 0.99)

    # Fixed factors only make a shuffle resemble the real labels. If they leave none, the coarsest give way.
    for count in range(len(factors), -1, -1):
        units = Units(side, {"": values[side].any(axis=1), **dict(factors[:count]), **groups})
        found = units.across(random, _TRIES)[: 3 * _ROUNDS, units.of_sample]
        if columns := list(filter(is_new, values[found])):
            return columns
    return []


def _distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, codes = np.unique(matrix.round(8) + 0.0, axis=0, return_inverse=True)
    return values, codes.ravel()


def _judged(p_values: np.ndarray, advice: str) -> NullShuffles:
    """`p_values` are rounds x features."""
    small, tested = (p_values < _SMALL).sum(axis=1), np.isfinite(p_values).sum(axis=1)
    expected, rounds = _SMALL * tested.sum(), len(p_values)
    if expected < _LEAST_EXPECTED:
        return _unchecked("there are too few features to measure it")
    excess = small.sum() / expected
    beyond_counting_noise = pdtr(small.sum() - 1, _TOLERATED * expected) > 1 - _CHANCE
    # Genes vary together, so even a sound test gives a heap of small p-values in the odd shuffle.
    surplus = small - _SMALL * tested
    consistent = surplus.mean() > stdtrit(rounds - 1, 1 - _CHANCE) * surplus.std(ddof=1) / rounds**0.5
    counted = (
        f"{small.sum():,} of {tested.sum():,} p-values from {rounds} shuffles of the labels were below "
        f"{_SMALL}, where about {expected:.0f} should be"
    )
    if beyond_counting_noise and consistent:
        meaning = "So expect far more false calls than the FDR says"
        return NullShuffles(
            f"The test is too liberal on these data: {counted}. {meaning}.", excess, True, advice
        )
    meaning = (
        "That shows no serious excess"
        if excess <= _TOLERATED
        else "That is many, but it may be chance, or come from a few shuffles that follow a hidden batch"
    )
    return NullShuffles(f"{counted}. {meaning}.", excess)


def _unchecked(reason: str) -> NullShuffles:
    return NullShuffles(f"No shuffled labels were tried: {reason}.")
