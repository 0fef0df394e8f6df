"""The option `priors`, and the distributions behind it."""

import copy
import math
import tomllib

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from countzoo.engine.fingerprints import fingerprint
from countzoo.engine.runtime import double_precision
from countzoo.errors import CountzooWarning, InputError
from countzoo.models.priors import contrasts
from countzoo.models.priors.horseshoe import Horseshoe
from countzoo.models.priors.option import Priors, prior_for, priors_field
from countzoo.models.priors.prior import Prior, warn_unless_centred
from countzoo.results.config_text import toml_value
from countzoo.settings import Settings


class Options(Settings):
    priors: Priors = priors_field("effect", "dispersion")


class Mine(dist.Normal):
    pass


def through_a_config(options):
    return Options(**tomllib.loads(f"priors = {toml_value(options.stored_options()['priors'])}"))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ("flat", "effect, dispersion"),
        ({"effects": "flat"}, "Did you mean 'effect'"),
        ({"effect": "learned"}, '"flat", "learnt"'),
        ({"effect": "normal(0, 1)"}, "did you mean Normal"),
        ({"effect": "Normal(0, -1)"}, "invalid scale"),
        ({"effect": "Horseshoe(0)"}, "invalid scale"),
        ({"effect": "Normal(0, sd=1)"}, r"takes \(loc, scale\)"),
        ({"effect": "StudentT()"}, r"takes \(df, loc, scale\)"),
        ({"effect": "Normal(0, print(1))"}, "no print"),
        ({"effect": "Normal(0, 1).sample()"}, "neither a plain number"),
        ({"effect": "Normal([0, 1], 1)"}, "shape"),
        ({"effect": "Uniform(-5, 5)"}, "only values from -5 to 5"),
        ({"effect": "TransformedDistribution(HalfNormal(1), AffineTransform(0, 2))"}, "no finite density"),
        ({"effect": "ExpTransform()"}, "not a distribution"),
        ({"effect": 1.0}, "neither text"),
        ({"dispersion": "Poisson(1)"}, "discrete"),
        ({"dispersion": "Uniform(2, 1)"}, "bound"),
        ({"dispersion": dist.Normal(0, 1)}, "negative values.*LogNormal"),
    ],
)
def test_a_bad_prior_is_refused_with_its_fault(priors, message):
    with pytest.raises(InputError, match=message):
        Options(priors=priors)


@pytest.mark.parametrize(
    ("key", "make", "exact"),
    [
        ("effect", lambda: dist.StudentT(3, 0, np.float32(0.1)), stats.t(3, 0, 0.1).pdf),
        (
            "effect",
            lambda: dist.MixtureSameFamily(
                dist.Categorical(np.array([0.9, 0.1])), dist.Normal(0, np.array([0.1, 2]))
            ),
            lambda x: 0.9 * stats.norm(0, 0.1).pdf(x) + 0.1 * stats.norm(0, 2).pdf(x),
        ),
        ("dispersion", lambda: dist.InverseGamma(2, 0.3), stats.invgamma(2, scale=0.3).pdf),
        ("dispersion", lambda: dist.TruncatedNormal(1, 2, low=0), stats.truncnorm(-0.5, np.inf, 1, 2).pdf),
        (
            "dispersion",
            lambda: dist.TransformedDistribution(dist.Normal(-1, 0.7), dist.transforms.ExpTransform()),
            stats.lognorm(0.7, scale=math.exp(-1)).pdf,
        ),
    ],
)
def test_a_distribution_survives_as_text_in_double_precision(key, make, exact):
    prior, points = prior_for(through_a_config(Options(priors={key: make()})).priors, key), np.r_[0.05, 1.5]
    assert np.exp(prior.log_density(points)) == pytest.approx(exact(points), rel=1e-10)


def test_a_users_own_distribution_is_stored_by_name_and_never_in_a_kept_trace():
    options = Options(priors={"effect": Mine(0, 2)})
    for same in (copy.deepcopy(options), Options(**options.stored_options())):
        assert prior_for(same.priors, "effect").distribution().scale == 2
    assert not fingerprint(prior_for(options.priors, "effect")).complete
    assert fingerprint(Prior("Normal(0, 2)")).complete
    with pytest.raises(InputError, match="density of the prior Mine"):
        prior_for(through_a_config(options).priors, "effect").distribution()


def test_the_horseshoe_is_exact_beside_its_peak_and_its_draws_follow_it():
    x = np.geomspace(0.5, 30, 20)
    exact = np.exp(x**2 / 2) * special.exp1(x**2 / 2) / math.sqrt(2 * math.pi**3)
    assert np.exp(Prior("Horseshoe(0.1)").log_density(0.1 * x)) * 0.1 == pytest.approx(exact, rel=2e-3)
    random = np.random.default_rng(0)
    exact_draws = 0.1 * random.standard_cauchy(4000) * random.normal(size=4000)
    draws = jax.jit(lambda key: Horseshoe(0.1).sample(key, (4000,)))(jax.random.key(0))
    assert stats.ks_2samp(draws, exact_draws).pvalue > 1e-3


@pytest.mark.parametrize("all_pairs", [False, True])
def test_each_contrast_has_the_prior_in_log2(all_pairs):
    rows = np.array([[0, 2.0, 0, 1], [0, 1, 1, 0], [0, 1, -1, 1]])[: 2 + all_pairs]
    centre, correlation = (0, 0.5) if all_pairs else (1, 0)
    given = contrasts.on_contrasts(Prior(f"Normal({centre}, 0.5)"), rows)
    with double_precision():
        draws = jax.jit(lambda key: given.distribution().sample(key, (4000,)))(jax.random.key(0))
        densities = jax.jit(lambda coef: given.distribution().log_prob(coef))(draws[:5])
    for effects in rows @ np.asarray(draws).T / math.log(2):
        assert stats.kstest(effects, stats.norm(centre, 0.5).cdf).pvalue > 1e-3
    axes = np.vstack([rows[:2] / math.log(2), given.free])
    tested, free = np.split(np.asarray(draws[:5]) @ axes.T, 2, axis=1)
    pair = stats.multivariate_normal([centre] * 2, 0.25 * np.array([[1, correlation], [correlation, 1]]))
    exact = pair.logpdf(tested) + stats.norm(0, 1e4).logpdf(free).sum(axis=1) + np.linalg.slogdet(axes)[1]
    assert np.asarray(densities) == pytest.approx(exact, rel=1e-9)


def test_a_joint_test_adds_only_what_is_still_free_and_sharing_is_disclosed():
    b, c = np.eye(3)[1:, None]
    assert contrasts.tested_rows({"any": np.vstack([b, c]), "c": c}).tolist() == [[0, 0, 1], [0, 1, 0]]
    with pytest.warns(CountzooWarning, match="shared the prior"):
        assert len(contrasts.tested_rows({"b": b, "c": c, "c vs b": c - b})) == 3


def test_only_a_prior_with_one_peak_at_zero_passes_without_a_warning():
    warn_unless_centred(Prior("Horseshoe(0.1)"))
    for text in ("Normal(0.2, 1)", "Mixture(Categorical([0.5, 0.5]), Normal([-1, 1], 0.2))"):
        with pytest.warns(CountzooWarning, match="peak at zero"):
            warn_unless_centred(Prior(text))
