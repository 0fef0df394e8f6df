"""A fit's methods paragraph: the model's own sentences, its priors, the backend, and the software."""

from __future__ import annotations

from countzoo.protocol import Methods
from countzoo.results.fit_data import FitData
from countzoo.results.priors_in_words import disclosures, priors_sentences

_ALGORITHMS = {
    "laplace": "Newton's method, with standard errors from the curvature at the mode",
    "svi": "stochastic variational inference with a normal guide, which approximates the posterior",
    "nuts": "the No-U-Turn sampler",
    "gibbs": "a Gibbs sampler",
    "em": "expectation-maximisation, with standard errors from Louis's information",
    "mcem": "Monte Carlo expectation-maximisation, with standard errors from Louis's information",
}
_LIBRARIES = {"numpyro": "NumPyro", "jax": "JAX", "pyro-ppl": "Pyro", "torch": "PyTorch", "python": "Python"}


def methods_of(fit: FitData) -> Methods:
    own = fit.model.methods(fit.state, bayesian=fit.backend.bayesian)
    sentences = [*own.sentences, *priors_sentences(fit), *disclosures(fit), _backend_sentence(fit)]
    if own.sources and len(fit.posterior.converged) > 1:
        sentences.append("Any parameters that features share were estimated first, and then taken as known.")
    if own.sources:
        numbers = ", ".join(str(number + 1) for number in range(len(own.sources)))
        sentences.append(f"The method follows [{numbers}], with the departures in countzoo's documentation.")
    versions = fit.versions
    libraries = ", ".join(f"{name} {versions[key]}" for key, name in _LIBRARIES.items() if key in versions)
    sentences.append(f"The software was countzoo {versions['countzoo']} ({libraries}).")
    return Methods([sentence for sentence in sentences if sentence], own.sources)


def _backend_sentence(fit: FitData) -> str:
    backend, posterior = fit.backend, fit.posterior
    if posterior.draws:
        algorithm = _ALGORITHMS.get(backend.name) or _ALGORITHMS["svi" if posterior.approximate else "nuts"]
        chains, draws = next(iter(posterior.draws.values())).shape[1:3]
        algorithm += "" if backend.bayesian else ", for each of several modes, which were then mixed"
        algorithm += f", keeping {draws:,} draws" + f" from each of {chains} chains" * (chains > 1)
    elif posterior.mode:
        algorithm = _ALGORITHMS[backend.name]
    else:
        algorithm = (
            "a variational approximation"
            if posterior.approximate
            else "the posterior itself, without sampling"
        )
    return f"Estimates came from {algorithm} (backend {backend.name}, seed {backend.seed})."
