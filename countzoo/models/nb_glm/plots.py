"""The plots in the report of `nb_glm`."""

from collections.abc import Iterator

import pandas as pd

from countzoo.protocol import Plot


def report_plots(results: pd.DataFrame, dispersions: pd.DataFrame) -> Iterator[Plot]:
    return iter(())
