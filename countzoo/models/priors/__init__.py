"""The option `priors` of the regression models.

    priors: Priors = priors_field("effect", "dispersion")      in the options; every value becomes text
    rows = tested_rows(contrasts)                              in `prepare`, for the state
    warn_unless_centred(prior_for(self.priors, "effect"))      likewise
    on_contrasts(prior_for(self.priors, "effect"), rows)       in `problem`, among the shared arguments
    numpyro.sample("coef", effect_prior.distribution())        in the declaration

Text is what configs, stored fits and kept traces can all hold. So a distribution is made from it only inside
a declaration, and has the precision that is in force there.
"""
