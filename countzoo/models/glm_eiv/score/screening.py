"""The score test of all pairs, the choice of those that get the full fit, and the table of both."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from countzoo.data.sparse_rows import SparseRows
from countzoo.engine.chunks import take
from countzoo.errors import InputError
from countzoo.models.glm_eiv.alternatives import one_sided
from countzoo.models.glm_eiv.influence import NEAR_CALL, with_few_cells_discounted
from countzoo.models.glm_eiv.options import Options
from countzoo.models.glm_eiv.pairs import POSITIVE
from countzoo.models.glm_eiv.score.genes import score_genes
from countzoo.models.glm_eiv.score.mixtures import fit_mixtures
from countzoo.models.glm_eiv.score.statistic import Comparisons
from countzoo.models.glm_eiv.screen import Screen
from countzoo.models.glm_eiv.statuses import CONFOUNDED, NO_CELLS
from countzoo.numerics.trees import Tree
from countzoo.protocol import NOT_CONVERGED, OK, USABLE, ZERO_GROUP, Arrays
from countzoo.results.effects import wald_test
from countzoo.results.error_rates import benjamini_hochberg

_FEWEST_FULL_FITS, _ALWAYS_AFFORDED = 10, 100
_ESTIMATES = ("log2_fc", "se", "lower", "upper", "pi", "pi_se")


@dataclass(frozen=True)
class Scored:
    """With a row for each pair that was tested."""

    found: Arrays
    membership: SparseRows
    """Each cell's probability of carrying the pair's target."""
    promising: np.ndarray
    """Whether the pair gets the full fit."""


def score_pairs(
    options: Options, screen: Screen, status: np.ndarray, shared: Tree
) -> tuple[np.ndarray, Scored]:
    """With every pair's status, which stays "ok" if it was tested. `shared` is as in a `Problem`."""
    status, responses, rows = status.astype(object), options._responses(), np.flatnonzero(status == OK)
    _, first, target = np.unique(screen.targets.rows[rows], return_index=True, return_inverse=True)
    mixtures = fit_mixtures(responses["guide"], screen.targets[rows[first]], shared)
    membership, reference = _compared(mixtures.membership, screen, rows[first])
    of_target = np.where((mixtures.status == OK) & (membership.sum(axis=1) == 0), NO_CELLS, mixtures.status)
    status[rows], sound = of_target.astype(object)[target], of_target == OK
    rows, target = rows[sound[target]], target[sound[target]]
    _require_some(rows, status)

    cells = Comparisons(SparseRows.of(membership[sound]), reference, shared["covariates"].T)
    numbers, offset = sound.cumsum()[target] - 1, shared["offsets"]["gene"]
    controls = None if screen.weights is None else screen.weights.controls
    found = score_genes(responses["gene"], screen.genes[rows], numbers, cells, offset, controls)
    found |= {"pi": mixtures.pi[target], "pi_se": mixtures.pi_se[target]}
    status[rows[np.isnan(found["tail"])]] = CONFOUNDED
    status[rows[~found.pop("converged")]] = NOT_CONVERGED
    tested = status[rows] == OK
    _require_some(rows[tested], status)

    found = take(found, tested)
    promising = _promising(found, screen.pairs.iloc[rows[tested]], options)
    return status, Scored(found, SparseRows.of(mixtures.membership)[target[tested]], promising)


def _compared(
    membership: sparse.csr_array, screen: Screen, rows: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """For the targets of these pairs: the membership of the cells that more likely than not belong in the
    comparison, and which cells belong in every one."""
    if screen.weights is None or screen.carriers is None:
        return membership, np.ones(membership.shape[1], bool)
    reference, own = screen.weights.controls > 0.5, screen.weights.own[rows].to_scipy() > 0.5
    # A control may be among the perturbed only if it has reads of the target.
    among_controls = (screen.carriers[rows].to_scipy() > 0).multiply(reference)
    return membership.multiply(own + among_controls).tocsr(), reference


def _require_some(rows: np.ndarray, status: np.ndarray) -> None:
    if not len(rows):
        counts = ", ".join(f"{count:,} {name}" for name, count in pd.Series(status).value_counts().items())
        raise InputError(
            f"No pair can be given the score test; their statuses are {counts}. Check the table of guides, "
            'the library sizes and the design. Or set test = "wald" for a few pairs, to see their fits.'
        )


def _promising(found: Arrays, pairs: pd.DataFrame, options: Options) -> np.ndarray:
    """Those near a call, and the positive controls; the smallest p-values first if they are too many.

    A full fit takes about as long as all the work on two genes or targets, so the limit keeps the full fits
    to about half of the time.
    """
    p_values = _tests(found, options)["p_value"]
    is_positive = np.asarray(pairs.get("type", "") == POSITIVE)
    wanted = (benjamini_hochberg(p_values) <= NEAR_CALL) | is_positive
    most = max((pairs["gene"].nunique() + pairs["target"].nunique()) // 2, _ALWAYS_AFFORDED)
    chosen = np.zeros(len(pairs), bool)
    order = np.lexsort((-np.abs(found["z"]), p_values, ~wanted))
    chosen[order[: np.clip(wanted.sum(), _FEWEST_FULL_FITS, most)]] = True
    return chosen


def _tests(found: Arrays, options: Options) -> Arrays:
    tests = with_few_cells_discounted({"p_value": 2 * found["tail"]}, found, np.array(True))
    return tests | {"p_value": one_sided(tests["p_value"], found["z"], options.alternative)}


def with_scores(full: pd.DataFrame, tested: np.ndarray, scored: Scored, options: Options) -> pd.DataFrame:
    """From the table of the full fits alone. One that failed, or rests on few cells, gives way to the quick
    estimate. The test is the score's in every row."""
    found = scored.found
    effect, empty = found["effect"], found["empty"]
    quick = wald_test(effect[:, None], found["error"][:, None, None]) | _tests(found, options)
    quick["lower"][empty & (found["z"] < 0)], quick["upper"][empty & (found["z"] > 0)] = -np.inf, np.inf
    quick |= {"pi": found["pi"], "pi_se": found["pi_se"]}

    def spread(values: np.ndarray, filling: object = np.nan) -> np.ndarray:
        column = np.full(len(full), filling, values.dtype)
        column[tested] = values
        return column

    stands = spread(scored.promising, False) & full["status"].isin(USABLE) & ~full["rests_on_few"]
    table = full.copy(deep=False)
    for name in full.columns.drop(["feature", "contrast", "status"]):
        table[name] = full[name].where(stands, False if full[name].dtype == bool else np.nan)
    for name in _ESTIMATES:
        table[name] = table[name].where(stands, spread(quick[name]))
    status = np.array([OK, ZERO_GROUP], object)[spread(empty, False).astype(int)]
    table["status"] = full["status"].where(stands | ~tested, status)
    table["p_value"], table["rests_on_few"] = spread(quick["p_value"]), spread(quick["rests_on_few"], False)
    table["fdr"] = benjamini_hochberg(table["p_value"].to_numpy())
    table.insert(table.columns.get_loc("status") + 1, "full_fit", stands)
    table.insert(table.columns.get_loc("status") + 2, "z", spread(found["z"]))
    return table
