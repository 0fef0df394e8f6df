"""From each format of the stored fit to the next.

A step sees plain records alone: dicts, lists, arrays and tables. It imports no model, so later changes to the
code cannot change what it does. Afterwards the fit must give the results that it gave, also when they are
made anew. So an option that is new, or has a new default, is set to the value that was in force.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Record = dict[str, Any]
Step = Callable[[Record], None]


def _without_source_checksum(fit: Record) -> None:
    fit["versions"]["countzoo_source"] = "unknown"


def _unshared_mixed_variances(fit: Record) -> None:
    if fit["model"]["name"] in ("nb_mixed", "threshold_mixed"):
        fit["model"]["share_variances"] = False
        fit["state"]["study"]["variance_prior"] = None


def _threshold_de_with_two_step_prior(fit: Record) -> None:
    if fit["model"]["name"] == "threshold_de":
        fit["model"]["two_step_prior"] = True
        fit["state"]["moderated"] = None


def _nb_glm_as_released(fit: Record) -> None:
    """Its tests were moderated only with unwanted factors, and its prior on effects was centred on zero."""
    model = fit["model"]
    if model["name"] != "nb_glm":
        return
    if model["moderated"] is None:
        model["moderated"] = model["unwanted_factors"] > 0
        if fit.get("config"):
            fit["config"]["model"]["moderated"] = model["moderated"]
    if prior := fit["state"]["effect_prior"]:
        prior["centres"] = np.zeros((prior["scales"].shape[1], prior["blocks"].shape[1]))
        prior["as_in_first_release"] = True


def _mash_with_point_estimates(fit: Record) -> None:
    if fit["model"]["name"] == "poisson_mash":
        fit["model"]["point_estimates"] = True
        fit["state"]["fitted"]["genes"]["noise_prior"] = None


def _two_groups_without_factors_or_smoothing(fit: Record) -> None:
    if fit["model"]["name"] in ("amap", "dp_fold_change"):
        fit["model"]["max_unwanted_factors"] = 0
        fit["state"]["pilot"]["factors"] = None
    if fit["model"]["name"] == "dp_fold_change":
        fit["state"]["cluster_sd"] = 0.0


def _designs_without_layout(record: Record) -> None:
    """Wherever a state has a design. Its levels keep their order, so its contrasts keep their signs."""
    if "term_coefficients" in record:
        record["layout"] = None
    for value in record.values():
        if isinstance(value, dict):
            _designs_without_layout(value)


def _without_controls_or_group_filter(fit: Record) -> None:
    if fit["model"]["name"] in ("nb_glm", "nb_mixed"):
        fit["model"] |= {"control_features": None, "min_count": None}
    if fit["model"]["name"] == "nb_glm":
        fit["state"]["zeros_as_released"] = True


def _custom_without_design(fit: Record) -> None:
    if fit["model"]["name"] == "custom":
        unset = ("design", "contrast", "size_factors", "control_features", "min_total", "min_count")
        fit["model"] |= dict.fromkeys(unset) | {"hyperpriors": {}}
        fit["state"] |= dict.fromkeys(("all_features", "design", "log_size", "hyperposterior"))
        fit["state"] |= {
            "supplied": [],
            "per_sample": [],
            "start": {},
            "priors": {},
            "effect": "",
            "code": "",
        }


def _without_chosen_priors(fit: Record) -> None:
    if fit["model"]["name"] in ("nb_glm", "nb_mixed", "threshold_mixed", "threshold_de", "glm_eiv"):
        fit["model"]["priors"] = {}
    if fit["model"]["name"] == "threshold":
        fit["model"]["weak_priors"] = False
    unset = {
        "nb_glm": ["prior_rows"],
        "threshold_de": ["prior_rows", "classical"],
        "glm_eiv": ["effect_scale"],
    }
    fit["state"] |= dict.fromkeys(unset.get(fit["model"]["name"], []))


def _screens_compared_with_all_other_cells(fit: Record) -> None:
    if fit["model"]["name"] == "glm_eiv":
        fit["model"] |= dict.fromkeys(("positions", "given_assignments", "control_targets"))
        fit["model"] |= {"compare_with": "others", "per_guide": False, "distance": 500_000}
        fit["model"] |= {"test": None, "alternative": "two_sided"}
        fit["state"]["scored"] = None


_STEPS: dict[int, list[Step]] = {
    2: [
        _without_source_checksum,
        _designs_without_layout,
        _without_controls_or_group_filter,
        _unshared_mixed_variances,
        _threshold_de_with_two_step_prior,
        _nb_glm_as_released,
        _mash_with_point_estimates,
        _two_groups_without_factors_or_smoothing,
        _custom_without_design,
        _without_chosen_priors,
        _screens_compared_with_all_other_cells,
    ],
}
"""By the format that they lead to. Each changes a fit's record in place, if it concerns that fit's model."""

FORMAT_VERSION = max(_STEPS)


def migrated(fit: Record, version: int) -> Record:
    """The record of a fit that was stored in `version`, in the present format."""
    for target in range(version + 1, FORMAT_VERSION + 1):
        for step in _STEPS[target]:
            step(fit)
    return fit
