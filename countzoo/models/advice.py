"""What several models suggest when their predictions miss the data."""

from countzoo.results.config_text import toml_value
from countzoo.settings import Settings

MISSING_COVARIATE = "a covariate that the design lacks"


def instead(options: Settings, key: str, narrow: str, roomier: str) -> list[str]:
    return [f"{key} = {toml_value(roomier)}"] * (getattr(options, key) == narrow)


def freer_counts(options: Settings, prefix: str = "") -> list[str]:
    """For a Poisson `likelihood`, or a `dispersion` that was given."""
    given = isinstance(getattr(options, f"{prefix}dispersion"), float)
    return [
        *instead(options, f"{prefix}likelihood", "poisson", "negative_binomial"),
        *[f"leaving {prefix}dispersion to be estimated"] * given,
    ]
