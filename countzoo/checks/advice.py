"""What to try about each fault, in terms of options that this fit's model and backend have."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from countzoo.protocol import GENE_OUTLIERS, INVERTED, NO_SEPARATION, NOT_CONVERGED
from countzoo.results.config_text import toml_value
from countzoo.settings import Settings

if TYPE_CHECKING:
    from countzoo.results.fit import Fit

_STATUS_ADVICE = {
    NO_SEPARATION: 'For no_separation, look at the guide mixtures: fit.plot("guide").',
    INVERTED: "For inverted, check the table of guides and the guides' library sizes.",
    GENE_OUTLIERS: "For gene_outliers, remove the cells with extreme counts of that gene.",
}


def advice_for(fit: Fit, faults: set[str], *, misfits: list[str]) -> Iterator[str]:
    """`faults` are statuses and diagnostics columns whose limits were missed; `misfits`, checks."""
    backend = fit.backend
    if faults & {"r_hat", "ess_bulk"}:
        longer = _raised(backend, num_warmup=(2, 200), num_samples=(2, 500), max_reruns=(1, 2))
        yield f"Run the chains for longer: {longer}."
    if "divergences" in faults and (accept := getattr(backend, "target_accept", None)):
        smaller = f"target_accept = {max(0.95, (1 + accept) / 2):.6g}"
        yield f"Divergences can bias the draws. Take smaller steps: {smaller}."
    if "pareto_k" in faults:
        if getattr(backend, "guide", None) == "diagonal":
            yield 'Let the approximation have correlations: guide = "full_rank".'
        yield f"For intervals and tail probabilities, draw from the posterior itself: {_sampler(fit)}."
    if "mc_error" in faults:
        tighter = ", tolerance = 0.1" if getattr(backend, "tolerance", 0) > 0.1 else ""
        yield f"Lower the Monte Carlo error: {_raised(backend, max_draws=(4, 65536))}{tighter}."
    if "iterations" in faults:
        yield f"Allow more steps: {_raised(backend, max_iterations=(4, 200))}."
    elif NOT_CONVERGED in faults and not faults & {"r_hat", "ess_bulk", "divergences", "mc_error"}:
        yield _for_stalled_units(fit)
    yield from (text for status, text in _STATUS_ADVICE.items() if status in faults)
    if misfits:
        yield _for_misfit(fit, misfits)


def _raised(settings: Settings, **changes: tuple[int, int]) -> str:
    """Those of the options that it has, each times a factor but at least at a floor, if that is a change."""
    present = {key: value for key, value in settings if key in changes}
    raised = {key: max(changes[key][0] * value, changes[key][1]) for key, value in present.items()}
    return ", ".join(f"{key} = {value}" for key, value in raised.items() if value != present[key])


def _sampler(fit: Fit) -> str:
    if fit.backend.name == "pyro":
        return 'method = "nuts", or the quicker backend = "nuts"'
    return f'backend = "{"gibbs" if "gibbs" in fit.model.backends else "nuts"}"'


def _for_stalled_units(fit: Fit) -> str:
    if fit.backend.name == "em" and (longer := _raised(fit.model, max_iterations=(4, 200))):
        return f"Allow the model's EM more steps: {longer}, among the model's options."
    filters = [key for key in ("min_total", "max_background_p") if key in type(fit.model).model_fields]
    leave_out = f", or leave weak features out with {filters[0]}" if filters else ""
    if fit.backend.exact:
        return f"Look at the draws of the worst units with fit.to_arviz(){leave_out}."
    return f"The data may not bound the estimates of units that failed. Try {_sampler(fit)}{leave_out}."


def _for_misfit(fit: Fit, misfits: list[str]) -> str:
    sound = tuple(
        f"{name}_" for name in ("gene", "guide") if not any(each.endswith(name) for each in misfits)
    )
    options = {key: value for key, value in fit.model if not key.startswith(sound)}
    if "guide_" in sound:
        options.pop("form", None)
    roomier: list[tuple[str, Any, Any]] = [
        ("likelihood", "poisson", "negative_binomial"),
        ("gene_likelihood", "poisson", "negative_binomial"),
        ("guide_likelihood", "poisson", "negative_binomial"),
        ("form", "zero_inflated", "background"),
        ("outliers", "keep", "mask" if "background_size_factors" in options else "downweight"),
    ]
    tries = [f"{key} = {toml_value(new)}" for key, old, new in roomier if options.get(key) == old]
    tries += [
        f"leaving {key} to be estimated"
        for key in ("dispersion", "gene_dispersion", "guide_dispersion")
        if isinstance(options.get(key), float)
    ]
    if fit.model.name == "background" and not options["by"]:
        tries.append("a batch such as the slide in `by`")
    if "design" in options:
        tries.append("a covariate that the design lacks")
    return f"For the misfit, try {'; or '.join(tries or ['a model with more room for variation'])}."
