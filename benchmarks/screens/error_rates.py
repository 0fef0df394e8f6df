"""False calls among negative controls, and power for positive controls and for known effects."""

from collections.abc import Iterator

import pandas as pd

from benchmarks.screens.real import Screen, with_known_effects
from benchmarks.screens.sides import PEER, Bench
from countzoo.results.error_rates import benjamini_hochberg
from countzoo.results.overview import FDR_LEVEL

WALD_PAIRS = 2000
"""Of the control pairs. Each takes a full fit."""
_TITLES = {"score": "`glm_eiv`, score", "wald": "`glm_eiv`, Wald", PEER: PEER}


def error_rates(bench: Bench, screens: list[Screen]) -> dict[str, pd.DataFrame]:
    nulls, effects = zip(*(rows for screen in screens for rows in _rows(bench, screen)), strict=True)
    return {"screens: negative controls": pd.DataFrame(nulls), "screens: power": pd.DataFrame(effects)}


def _rows(bench: Bench, screen: Screen) -> Iterator[tuple[dict[str, object], dict[str, object]]]:
    pairs = screen.control_pairs()
    thinned = with_known_effects(screen, bench.folder / "thinned" / screen.title)
    changed = pd.read_csv(thinned.folder / "pairs.csv")
    for side in bench.sides:
        chosen = pairs[:WALD_PAIRS] if side == "wald" else pairs
        controls = bench.p_values(side, f"{screen.title}_controls", screen, chosen)
        known = bench.p_values(side, f"{screen.title}_thinned", thinned, changed)["p_value"]
        negative = controls.query("type == 'negative_control'")["p_value"]
        positive = controls.query("type == 'positive_control'")["p_value"]
        # Every side's calls are made among the same negative pairs.
        shared, tested = negative[: WALD_PAIRS - len(positive)], negative.dropna()
        names = {"Screen": screen.title, "Test": _TITLES[side]}
        nulls = {
            "Pairs": f"{len(negative):,}",
            "Tested": f"{len(tested):,}",
            **{f"p < {level}": f"{(tested < level).mean():.2%}" for level in (0.05, 0.001)},
            "Calls": _called(negative).sum(),
        }
        effects = {
            "Positive controls found": f"{_called(positive, shared).sum()} of {len(positive)}",
            "Power": _called(known, shared).mean(),
            "With p < 0.001": (known < 0.001).mean(),
            "Untested": known.isna().sum(),
        }
        yield names | nulls, names | effects


def _called(p_values: pd.Series, *beside: pd.Series) -> pd.Series:
    fdr = benjamini_hochberg(pd.concat([p_values, *beside]).to_numpy())
    return pd.Series(fdr[: len(p_values)] <= FDR_LEVEL)
