"""What to try about each fault, in terms of options that this fit's model and backend have."""

from __future__ import annotations

from collections.abc import Iterator

from countzoo.checks.predictive import Check
from countzoo.protocol import NOT_CONVERGED
from countzoo.results.fit_data import FitData
from countzoo.settings import Settings


def advice_for(fit: FitData, faults: set[str], *, misfits: list[Check]) -> Iterator[str]:
    """`faults` are statuses and diagnostics columns whose limits were missed."""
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
    if "se_factor" in faults:
        yield f"Where the posterior is far from normal, draw from it instead: {_sampler(fit)}."
    if faults & {"se_factor", "divergences"} and hasattr(fit.model, "declaration"):
        yield (
            "If one latent is the sd of another, as in Normal(0, tau), use the non-centred form: sample a "
            "Normal(0, 1), and make tau times that a deterministic site."
        )
    if "mc_error" in faults:
        tighter = ", tolerance = 0.1" if getattr(backend, "tolerance", 0) > 0.1 else ""
        yield f"Lower the Monte Carlo error: {_raised(backend, max_draws=(4, 65536))}{tighter}."
    if "iterations" in faults:
        yield f"Allow more steps: {_raised(backend, max_iterations=(4, 200))}."
    elif NOT_CONVERGED in faults and not faults & {
        "r_hat",
        "ess_bulk",
        "divergences",
        "mc_error",
        "se_factor",
    }:
        yield _for_stalled_units(fit)
    yield from (each.advice for name, each in fit.model.statuses.items() if each.advice and name in faults)
    yield from dict.fromkeys(check.remedy for check in misfits if check.side < 0)
    if cramped := [check.name for check in misfits if check.side > 0]:
        tries = fit.model.more_room(cramped) or ["a model with more room for variation"]
        yield f"For the misfit, try {'; or '.join(tries)}."


def _raised(settings: Settings, **changes: tuple[int, int]) -> str:
    """Those of the options that it has, each times a factor but at least at a floor, if that is a change."""
    present = {key: value for key, value in settings if key in changes}
    raised = {key: max(changes[key][0] * value, changes[key][1]) for key, value in present.items()}
    return ", ".join(f"{key} = {value}" for key, value in raised.items() if value != present[key])


def _sampler(fit: FitData) -> str:
    if fit.backend.name == "pyro":
        return 'method = "nuts", or the quicker backend = "nuts"'
    return f'backend = "{"gibbs" if "gibbs" in fit.model.backends else "nuts"}"'


def _for_stalled_units(fit: FitData) -> str:
    if not fit.backend.bayesian and (longer := fit.model.more_steps()):
        return f"Allow the model's EM more steps: {longer}, among the model's options."
    leave_out = fit.model.filter_option and f", or leave weak features out with {fit.model.filter_option}"
    if fit.backend.exact:
        return f"Look at the draws of the worst units with fit.to_arviz(){leave_out}."
    return f"The data may not bound the estimates of units that failed. Try {_sampler(fit)}{leave_out}."
