"""What a fit adjusted for, as tables and in words."""

import numpy as np
import pandas as pd

from countzoo.errors import inform, warn
from countzoo.models.robust_glm.hidden_variation import Alignment
from countzoo.models.robust_glm.regression import Comparison, Regressions
from countzoo.models.robust_glm.sample_noise import SampleNoise

_MOST_SHOWN = 10
_NOTABLE_SPREAD = 1.25
_ESCAPE = "If you expect most genes to change, set empirical_null = false."


def notable_factors(genes: Regressions) -> int:
    """Those that stand out from the middling direction by more than the largest would in pure noise."""
    spreads = genes.noise.spreads
    edge = (1 + np.sqrt(len(spreads) / len(genes.logs))) ** 2 * spreads[len(spreads) // 2]
    return int((spreads[: genes.noise.factors] > _NOTABLE_SPREAD * edge).sum())


def relative_weights(noise: SampleNoise) -> np.ndarray:
    return noise.weights / np.median(noise.weights)


def factor_scores(genes: Regressions) -> dict[str, np.ndarray]:
    """The part of each factor that lies outside the design, with a root mean square of 1."""
    scores = genes.noise.axes.T[: min(notable_factors(genes), _MOST_SHOWN)] / genes.noise.weights
    return {f"hidden_{number}": each / np.sqrt((each**2).mean()) for number, each in enumerate(scores, 1)}


def factor_table(genes: Regressions) -> pd.DataFrame:
    names, spreads = pd.Index(list(factor_scores(genes)), name="factor"), genes.noise.spreads
    return pd.DataFrame({"variance_share": spreads[: len(names)] / spreads.sum()}, names)


def contrast_table(comparisons: dict[str, Comparison], noise: SampleNoise) -> pd.DataFrame:
    def row(alignment: Alignment) -> dict[str, float]:
        explained = (alignment.slopes[:-1] ** 2).sum() / len(alignment.scatter)
        return {
            "hidden_share": explained / (explained + alignment.mean_scatter),
            "error_ratio": _error_ratio(alignment, noise),
        }

    rows = [row(each.alignment) for each in comparisons.values()]
    return pd.DataFrame(rows, pd.Index(list(comparisons), name="contrast"))


def methods_sentence(genes: Regressions) -> str:
    weights, count = relative_weights(genes.noise), notable_factors(genes)
    share = genes.noise.spreads[:count].sum() / genes.noise.spreads.sum()
    found = f"{count} hidden factor{'s' * (count > 1)} stood out, with {share:.0%} of the residual variance"
    return (
        "The covariance between samples was learnt from all genes: the samples' weights ran from "
        f"{weights.min():.2f} to {weights.max():.2f}, and {found if count else 'no hidden factor stood out'}."
    )


def warn_of(name: str, alignment: Alignment, noise: SampleNoise) -> None:
    if alignment.is_response:
        inform(
            f"Most genes seem to change in {name!r}, so hidden variation cannot be told from the response. "
            "It was not adjusted for; the samples' weights still were."
        )
    elif alignment.is_close:
        warn(
            f"A hidden factor follows {name!r} closely, and was adjusted for. It may be a batch that is "
            "confounded with the groups, or a response whose strength differs between samples. Compare "
            f"log2_fc with unadjusted_log2_fc. {_ESCAPE}"
        )
    elif alignment.is_capped:
        inform(
            f"In {name!r} the bulk of the genes differs more than the replicates explain. Part of that was "
            f"put down to hidden variation, with standard errors {_error_ratio(alignment, noise):.2f} times "
            "those of a plain analysis, and the rest to real changes. If you expect few changes, look for a "
            f"batch that goes with the groups. {_ESCAPE}"
        )


def _error_ratio(alignment: Alignment, noise: SampleNoise) -> float:
    return float(np.sqrt(alignment.mean_scatter * noise.unexplained))
