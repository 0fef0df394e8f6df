"""The declaration's arguments for one contrast, and its posterior, which has a closed form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countzoo.models.robust_glm.declaration import gene
from countzoo.models.robust_glm.hidden_variation import STRETCH_DF
from countzoo.models.robust_glm.regression import Comparison, Regressions
from countzoo.models.robust_glm.variances import COMPONENT_DF
from countzoo.numerics.noise import generators
from countzoo.protocol import Arrays, Posterior, Problem


@dataclass(frozen=True)
class ClosedForm:
    genes: Regressions
    comparison: Comparison
    names: np.ndarray
    attenuation: np.ndarray

    def problem(self) -> Problem:
        genes, comparison, (unmixing, shift) = self.genes, self.comparison, self._standardiser
        mixing = np.linalg.inv(unmixing)
        units = {
            "log_counts": genes.logs,
            "trend": genes.variances.trend,
            "widening": comparison.widening,
            "shift": shift,
            "attenuation": self.attenuation,
        }
        shared = {
            "design": genes.design,
            "mixing": mixing,
            "unmixing": unmixing,
            "mixture": (np.log(genes.variances.weights), genes.variances.scales),
        }
        start = {"coef": self._coef(slice(None), 0), "variance": comparison.variance}
        return Problem(gene, self.names, units, shared, start, solution=self)

    def posterior(self) -> Posterior:
        return Posterior(np.isfinite(self.comparison.variance * self.comparison.widening), diagnostics={})

    def draws(self, rows: np.ndarray, count: int, seed: int) -> Arrays:
        size, tested = self.genes.design.shape[1], self._standardiser[1].shape[1]
        df, draws = COMPONENT_DF + self.genes.variances.df, []
        mixtures = zip(*self.genes.variances.components(rows), strict=True)
        for row, random, (weights, scales) in zip(
            rows, generators(seed, self.names[rows]), mixtures, strict=True
        ):
            variance = random.choice(scales, count, p=weights) * df / random.chisquare(df, count)
            stretch = STRETCH_DF * tested / random.chisquare(STRETCH_DF * tested, count)
            noise = np.sqrt(variance)[:, None] * random.standard_normal((count, size))
            noise[:, :tested] *= np.sqrt(self.comparison.widening[row] * stretch)[:, None]
            draws.append({"coef": self._coef(row, noise), "variance": variance, "stretch": stretch})
        return {site: np.array([each[site] for each in draws])[:, None] for site in draws[0]}

    def _coef(self, rows: int | slice, noise: np.ndarray | float) -> np.ndarray:
        """The coefficients that leave this standardised noise along the design."""
        design, (unmixing, shift) = self.genes.design, self._standardiser
        along = unmixing[: design.shape[1]]
        standardised = self.genes.logs[rows] @ along.T
        standardised[..., : shift.shape[1]] += shift[rows]
        return (standardised - noise) @ np.linalg.inv(along @ design).T

    @cached_property
    def _standardiser(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows for the tested directions, the rest of the design and the residuals; and the shifts."""
        (tested, shift), noise = self.comparison.standardiser(), self.genes.noise
        root = np.sqrt(noise.weights)
        inside = np.linalg.qr(root[:, None] * self.genes.design)[0]
        untested = inside @ np.linalg.svd((tested / root) @ inside)[2][len(tested) :].T
        return np.vstack([tested, untested.T * root, noise.axes.T]), shift
