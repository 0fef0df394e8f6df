"""A fit's priors and what was done to it unasked, for methods paragraphs and comparisons."""

from countzoo.errors import IN_METHODS
from countzoo.results.fit_data import FitData


def priors_of(fit: FitData) -> dict[str, str]:
    return fit.model.priors_in_force(fit.state, bayesian=fit.backend.bayesian)


def priors_sentences(fit: FitData) -> list[str]:
    """One for each prior, with everything that has it."""
    subjects: dict[str, list[str]] = {}
    for subject, prior in priors_of(fit).items():
        subjects.setdefault(prior, []).append(subject)
    return [f"The prior on {joined(each)} was {prior}." for prior, each in subjects.items()]


def disclosures(fit: FitData) -> list[str]:
    return [each.removesuffix(f" {IN_METHODS}") for each in fit.warnings if each.endswith(IN_METHODS)]


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
