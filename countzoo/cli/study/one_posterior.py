"""A study of backends compares approximations, so it must not let the backend change the priors."""

from dataclasses import replace

from countzoo.checks.agreement import equal_models
from countzoo.cli.study.definition import Study
from countzoo.errors import InputError, listed, warn


def with_one_posterior(study: Study) -> tuple[Study, list[str]]:
    """Also gives a sentence for each model that was changed."""
    configs, candidates, sentences = study.configs, dict(study.candidates), []
    for group in equal_models(configs):
        given = configs[group[0]].model
        model = given.with_one_posterior()
        one_backend = len({configs[name].backend.name for name in group}) == 1
        if one_backend or dict(model).get("priors") == dict(given).get("priors"):
            continue
        try:
            model = type(model)(**dict(model))  # A copy's options have not been checked.
        except InputError as error:
            warn(f"{listed(group)} keep their backends' usual priors. {error}")
            continue
        candidates |= {other: replace(configs[other], model=model) for other in group}
        priors = ", ".join(f'{key} = "{prior}"' for key, prior in dict(model)["priors"].items())
        sentences.append(
            f"{listed(group)} were fitted with priors = {{{priors}}}, so that all have one posterior and "
            "differ only by their backends. For each backend's usual priors, write one_posterior = false "
            "under [compare]."
        )
    return replace(study, candidates=candidates), sentences
