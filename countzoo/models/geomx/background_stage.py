"""The stage with which every GeoMx model begins: from probe counts to `Targets`."""

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import dense_counts, positive_column
from countzoo.data.panel import Panel, read_panel
from countzoo.errors import listed, warn
from countzoo.models.advice import instead
from countzoo.models.geomx.background_test import calibrated_p_values
from countzoo.models.geomx.cleaning import Cleaning, failed_negatives, missing_cells, sum_rows
from countzoo.models.geomx.negatives import (
    Negatives,
    PoissonFit,
    fit_poisson,
    module_levels,
    outlying,
    require_negatives,
)
from countzoo.models.geomx.options import BackgroundOptions
from countzoo.models.geomx.targets import Targets
from countzoo.protocol import Model, State


class GeoMxModel(Model[State], BackgroundOptions):
    """A model of GeoMx probe counts. Its `prepare` starts with `measure`."""

    def measure(self, data: AnnData) -> Targets:
        """Clean the data, sum each target's probes, and estimate the background from the negatives."""
        counts, roi_ids = dense_counts(data), data.obs_names.to_numpy(str)
        panel = read_panel(data.var, pool_modules=self.pool_modules)
        kept, observed = self._clean(counts, panel, data.obs)

        rows = kept.probes & ~panel.negative
        modules = pd.unique(panel.module[kept.probes]).astype(str)
        negatives = _negatives(counts, observed, panel, kept)
        require_negatives(negatives, modules)
        size_factors, level = self._given(data.obs[kept.rois])
        fit = fit_poisson(negatives, size_factors=size_factors)
        levels = module_levels(fit.gamma[:, 0], negatives.module, level)

        names = pd.unique(panel.target[~panel.negative]).astype(str)
        target = pd.Index(names).get_indexer(panel.target[rows])
        sums = sum_rows(counts[np.ix_(rows, kept.rois)], target, len(names))
        module_probes = sum_rows(panel.module[rows, None] == modules, target, len(names)).astype(np.int64)
        kept.record("target", names[~sums.any(axis=1)], "no counts in any ROI")
        return Targets(
            names=names,
            rois=roi_ids[kept.rois],
            counts=sums,
            probes=module_probes.sum(axis=1),
            background=module_probes @ levels.mean,
            size_factors=fit.size_factors,
            p_value=calibrated_p_values(sums.sum(axis=1), module_probes, levels),
            dropped=kept.report(),
            modules=modules,
            module_probes=module_probes,
            levels=levels,
            negatives=negatives,
        )

    def more_room(self, misfits: list[str]) -> list[str]:
        return instead(self, "outliers", "keep", "mask")

    def _clean(self, counts: np.ndarray, panel: Panel, samples: pd.DataFrame) -> tuple[Cleaning, np.ndarray]:
        """What is kept, and which cells of the negatives count as observed."""
        roi_ids = samples.index.to_numpy(str)
        kept, observed = Cleaning(counts, panel, roi_ids), np.ones(counts.shape, bool)
        if self.missing is not None:
            observed[panel.negative] = ~missing_cells(self.missing, panel.probes[panel.negative], roi_ids)

        def drop_without_background() -> None:
            if self.background_size_factors is None:
                seen = observed[kept.negatives]
                totals = (counts[kept.negatives] * seen).sum(axis=0)
                few = f"fewer than {self.min_negative_count}" if self.min_negative_count > 1 else "no"
                kept.drop_rois(~seen.any(axis=0), "every negative count is missing")
                kept.drop_rois(
                    totals < self.min_negative_count, f"{few} negative counts (min_negative_count)"
                )
            kept.drop_probes(observed[:, kept.rois].sum(axis=1) == 0, "every count is missing")

        kept.drop_rois(
            counts.mean(axis=0) < self.min_mean_count,
            f"nearly empty, with under {self.min_mean_count:g} counts per probe (min_mean_count)",
        )
        drop_without_background()
        self._treat_failed_negatives(_negatives(counts, observed, panel, kept), panel, kept)
        kept.drop_dead_probes()
        if self.min_probe_correlation is not None:
            kept.drop_discordant_probes(self.min_probe_correlation)
        if self.outliers == "mask":
            negatives = _negatives(counts, observed, panel, kept)
            fit = self._poisson_fit(negatives, pd.unique(panel.module[kept.probes]), samples[kept.rois])
            found = np.zeros(counts.shape, bool)
            found[np.ix_(kept.negatives, kept.rois)] = outlying(negatives, fit)
            kept.drop_outliers(found)
            observed &= ~found
            drop_without_background()
        return kept, observed

    def _treat_failed_negatives(self, negatives: Negatives, panel: Panel, kept: Cleaning) -> None:
        require_negatives(negatives, pd.unique(panel.module[kept.probes]))
        failed = negatives.probes[failed_negatives(negatives, fit_poisson(negatives).gamma[:, 0])]
        if self.failed_negatives == "drop":
            kept.drop_probes(np.isin(panel.probes, failed), "far fewer counts than the other negatives")
        elif len(failed):
            warn(
                f"The negative probes {listed(failed)} have far fewer counts than the others, and seem to "
                'have failed. They count towards the background level unless failed_negatives = "drop".'
            )

    def _poisson_fit(self, negatives: Negatives, modules: np.ndarray, samples: pd.DataFrame) -> PoissonFit:
        """The fit against which outliers are judged. A model with sources fits by source instead."""
        require_negatives(negatives, modules)
        return fit_poisson(negatives, size_factors=self._given(samples)[0])

    def _given(self, samples: pd.DataFrame) -> tuple[np.ndarray | None, float | None]:
        """The given size factors scaled to sum to 1, and the level scaled so that their product stays."""
        if self.background_size_factors is None:
            return None, self.background_level
        factors = positive_column(samples, self.background_size_factors)
        return factors / factors.sum(), self.background_level and self.background_level * factors.sum()


def _negatives(counts: np.ndarray, observed: np.ndarray, panel: Panel, kept: Cleaning) -> Negatives:
    module = pd.Index(pd.unique(panel.module[kept.probes])).get_indexer(panel.module[kept.negatives])
    cells = np.ix_(kept.negatives, kept.rois)
    return Negatives(panel.probes[kept.negatives], module, counts[cells], observed[cells])
