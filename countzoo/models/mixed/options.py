"""The options of `nb_mixed` and `threshold_mixed`, and whether they go together."""

from typing import Generic, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from countzoo.design.contrast_forms import ContrastSpec
from countzoo.design.random_terms import RandomDesign
from countzoo.errors import InputError
from countzoo.models.geomx.threshold.signal_stage import TwoStepModel
from countzoo.models.mixed.declaration import InverseWishart
from countzoo.models.priors.option import FLAT, FLAT_IN_LOGS, LEARNT, Priors, prior_for, priors_field
from countzoo.models.priors.prior import Prior
from countzoo.models.rnaseq.options import ControlFeatures, MinCount, MinTotal, SizeFactors
from countzoo.protocol import State
from countzoo.results.table import LOG2
from countzoo.settings import Settings

SPREADS = ("dispersion", "variance")


class Options(Settings):
    design: str = Field(examples=["~ condition + (1 | donor)"])
    """A formula in the sample sheet's columns, with random terms as in lme4: (1 | g), (1 + x | g), (x || g),
    (1 | a/b)."""
    contrast: ContrastSpec = Field(None, examples=[["condition", "treated", "control"]])
    """[factor, tested, reference]; or {factor = f, control = level}, {all_pairs = f}, {across = f}, a
    coefficient's name, weights, or a list of these. By default, the design's last fixed term."""
    reml: bool = True
    """Under laplace and mcem: allow for the coefficients being estimated, as REML does. Plain maximum
    likelihood (false) underestimates the variance between few groups."""
    test: Literal["satterthwaite", "wald"] = "satterthwaite"
    """Under laplace and mcem: "satterthwaite" for t and F tests, whose degrees of freedom allow for the
    variances being estimated, or the large-sample "wald" test, which is too liberal with few groups."""
    wishart_df: PositiveFloat | None = Field(None, examples=[5.0])
    """Give each random term's covariance an inverse-Wishart prior with these degrees of freedom."""
    wishart_scale: PositiveFloat = 1.0
    """With `wishart_df`: the inverse-Wishart prior's scale matrix is this times the identity, for effects in
    log2."""

    share_variances: bool | None = Field(None, examples=[False])
    """Whether each gene's dispersion and variances have a prior that is learnt from all genes. By default
    they do, unless `wishart_df` is given or `reml` is false."""
    priors: Priors = priors_field("effect", "dispersion", variance="each random effect's variance in log2")

    def _is_bayesian(self, bayesian: bool) -> bool:
        """Given whether the backend is. With chosen priors, every backend fits the same posterior."""
        return bayesian or bool(self.priors)

    def _chosen(self, spread: str) -> Prior | None:
        return FLAT_IN_LOGS if self.priors.get(spread) == FLAT else prior_for(self.priors, spread)

    def _shares(self, *, bayesian: bool) -> bool:
        obstacles = {
            "wishart_df": self.wishart_df is not None,
            "reml = false": not (self.reml or self._is_bayesian(bayesian)),
            "priors for both the dispersion and the variance": all(map(self._chosen, SPREADS)),
            "share_variances = false": self.share_variances is False,
        }
        wishes = {f'the prior "{LEARNT}" for {key!r}': self.priors.get(key) == LEARNT for key in SPREADS}
        wishes["share_variances = true"] = self.share_variances is True
        obstacle, wish = (next(filter(each.get, each), "") for each in (obstacles, wishes))
        if obstacle and wish:
            raise InputError(
                f"You asked for {wish}, which does not go with {obstacle}. Remove one of the two."
            )
        return not obstacle

    def _wishart(self, random: RandomDesign, bayesian: bool) -> InverseWishart | None:
        if self.wishart_df is None:
            if self.wishart_scale != 1:
                raise InputError("wishart_scale has no effect without wishart_df. Give both, or neither.")
            return None
        if "variance" in self.priors:
            raise InputError(
                "wishart_df and the prior for 'variance' are priors on the same thing. Remove one."
            )
        same_term = np.equal.outer(random.terms, random.terms)
        size = same_term.sum(axis=1)
        if self.wishart_df <= size.max() - 1:
            raise InputError(
                f"wishart_df must exceed {size.max() - 1} for a term with {size.max()} correlated effects."
            )
        # Draws need the Jacobian from the covariance to its factor. A mode is the covariance's own.
        jacobian = np.triu(same_term).sum(axis=1) if bayesian else 0
        to_internal = LOG2 * np.linalg.inv(random.basis)
        return InverseWishart(
            self.wishart_df + size + 1.0 - jacobian, self.wishart_scale * to_internal @ to_internal.T
        )


class NBOptions(Options):
    size_factors: SizeFactors = "tmm"
    control_features: ControlFeatures = None
    min_total: MinTotal = 10
    min_count: MinCount = None


class ThresholdOptions(Options, TwoStepModel[State], Generic[State]):
    two_step_prior: bool = False
    """Whether to shrink the contrasts with the prior that threshold_de learns from well-expressed genes.
    Otherwise there is only a weak prior on the mean expression."""
    heavy_tails: bool | None = Field(None, examples=[False])
    """With `two_step_prior` or `precision`: whether the prior leaves room for effects far beyond those of
    well-expressed genes, or is normal. By default it does, unless `precision` is given."""

    @property
    def _two_step(self) -> bool:
        return self.two_step_prior or self.priors.get("effect") == LEARNT

    @property
    def _shrinks(self) -> bool:
        return self._two_step or self.precision is not None

    @property
    def _heavy(self) -> bool:
        learnt = self._two_step and self.precision is None
        return learnt if self.heavy_tails is None else self.heavy_tails

    def _check_prior_options(self) -> None:
        effect = self.priors.get("effect")
        if effect and (self.precision is not None or (self.two_step_prior and effect != LEARNT)):
            other = "two_step_prior" if self.precision is None else "precision"
            raise InputError(f"{other} and the prior for 'effect' are priors on the same thing. Remove one.")
        self.warn_if_replaced("two_step_prior", "prior_strength")
        for option, is_set in [
            ("prior_strength", self.prior_strength != 1),
            ("heavy_tails", self.heavy_tails),
        ]:
            if is_set and not self._shrinks:
                raise InputError(
                    f"{option} has no effect unless two_step_prior is true. Set that, or remove it."
                )
