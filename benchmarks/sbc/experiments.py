"""For each model: parameters from its prior, counts given them, and the `Problem` whose units they are.

Priors and counts are drawn in NumPy from the models' equations, not by the declarations. A site is
replicates x draws x its own axes, and the truth is one draw. A problem sees only the counts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy import special, stats

from countzoo.engine.chunks import map_units, take
from countzoo.models.geomx.background import declaration as background_model
from countzoo.models.geomx.background.updates import Sweep
from countzoo.models.geomx.de import declaration as de_model
from countzoo.models.geomx.norm import declaration as norm_model
from countzoo.models.geomx.threshold import declaration as threshold_model
from countzoo.models.glm_eiv import declaration as eiv_model
from countzoo.models.glm_eiv.likelihoods import LIKELIHOODS
from countzoo.models.glm_eiv.updates import Pair
from countzoo.models.mash import declaration as mash_model
from countzoo.models.mash.draws import _beta_draws
from countzoo.models.mash.normal_approximation import Sites
from countzoo.models.mixed import declaration as mixed_model
from countzoo.models.mixed.blocks import Factor
from countzoo.models.mixed.likelihood import Layout
from countzoo.models.mixed.pilot import pilot_fit
from countzoo.models.nb_glm import declaration as glm_model
from countzoo.models.two_group.amap import declaration as amap_model
from countzoo.models.two_group.amap.draws import draw_effect_classes
from countzoo.models.two_group.dp import declaration as dp_model
from countzoo.models.two_group.dp.model import BETA
from countzoo.models.two_group.dp.updates import Restaurant
from countzoo.models.two_group.likelihood_curves import gene_curves
from countzoo.numerics.noise import pick, stream_of, uniform
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Problem

GROUP = np.tile([0.0, 1.0], 3)
DESIGN = np.c_[np.ones(6), GROUP]
SIDE = GROUP - 0.5
SIZES = np.array([0.10, 0.25, 0.15, 0.12, 0.20, 0.18])
BACKGROUND_SIZES = np.array([0.20, 0.15, 0.10, 0.20, 0.15, 0.20])


@dataclass(frozen=True)
class Experiment:
    problem: Problem
    truth: Arrays
    log_likelihood: Callable[[Arrays], np.ndarray]
    """Of the sites in `truth`, with a last axis of terms. An approximation serves as well."""
    recover: Callable[[Arrays], Arrays] = lambda draws: {}
    """From a backend's draws, the sites in `truth` that the declaration sums out or writes in other terms."""


def nb_glm(random: Generator, count: int) -> Experiment:
    weights, scales = np.array([[0.6, 0.4], [0.5, 0.5]]), np.array([[0.1, 1.0], [1.0, 1.0]])
    coef_sd = np.stack([np.ones((count, 1)), random.choice(scales[0], (count, 1), p=weights[0])], axis=-1)
    truth = {"coef": random.normal(0, coef_sd), "dispersion": random.lognormal(np.log(0.1), 0.8, (count, 1))}
    log_size = np.log(120 * SIZES)

    def moments(sites: Arrays) -> Tree:
        return np.exp(log_size + sites["coef"] @ DESIGN.T), sites["dispersion"][..., None]

    counts = _draw_nb(random, *moments(truth))
    units = {"counts": counts[:, 0]} | _each(count, log_size=log_size, weights=np.ones(6), dispersion=0.1)
    prior = np.eye(2)[::-1].copy(), np.log(weights), scales, np.zeros((2, 2))
    shared = {"design": DESIGN, "effect_mixture": prior} | _numbers(dispersion_sd=0.8)
    start = {"coef": _least_squares(np.log(counts[:, 0] + 0.5) - log_size)} | _each(count, dispersion=0.1)
    problem = Problem(glm_model.gene, _names(count), units, shared, start)
    return Experiment(problem, truth, lambda sites: _log_nb(counts, *moments(sites)))


def misdeclared(unit_argument: str, factor: float) -> Callable[[Generator, int], Experiment]:
    """A control: `nb_glm`, fitted with one argument other than the one that made the counts."""

    def experiment(random: Generator, count: int) -> Experiment:
        right = nb_glm(random, count)
        units = right.problem.units | {unit_argument: factor * right.problem.units[unit_argument]}
        return replace(right, problem=replace(right.problem, units=units))

    return experiment


def background(random: Generator, count: int) -> Experiment:
    """Two modules of six probes, two sources of three ROIs, and three missing counts."""
    pool, shares = 300 * count, np.array([0.4, 0.6])
    modules, sources, observed = np.eye(2).repeat(6, axis=0), np.eye(2).repeat(3, axis=0), np.ones((12, 6))
    observed[[0, 1, 7], [0, 0, 4]] = 0
    truth = {
        "level": random.lognormal(0, 10, (pool, 1, 2, 2)),
        "spread": random.lognormal(np.log(0.1), 2, (pool, 1, 2, 2)),
        "size_factor": (shares[:, None] * random.dirichlet(np.ones(3), (pool, 1, 2))).reshape(pool, 1, 6),
    }
    spread = modules @ truth["spread"]
    gamma = random.gamma(1 / spread, spread * (modules @ truth["level"]))
    counts = observed * _draw_poisson(random, gamma @ sources.T * truth["size_factor"][..., None, :])
    totals = modules.T @ counts[:, 0] @ sources
    wanted = ((totals >= 5) & (totals <= 1e5)).all(axis=(1, 2))
    truth, counts, totals = _first(count, wanted, (truth, counts, totals))

    def log_likelihood(sites: Arrays) -> np.ndarray:
        sizes = sites["size_factor"][..., None, :]
        exposure, by_source = observed * sizes @ sources, counts @ sources
        population = _log_nb(by_source, modules @ sites["level"] * exposure, modules @ sites["spread"])
        return (population - by_source * np.log(exposure) + counts * np.log(sizes) @ sources).sum(axis=-1)

    units = {"counts": counts[:, 0]} | _each(count, observed=observed)
    weight = 1 + counts[:, 0].sum(axis=1)
    start = {"level": totals / (6 * shares), "weight": 3 * weight / (weight @ sources @ sources.T)}
    start |= _each(count, spread=np.full((2, 2), 0.1))
    shared = {"modules": modules, "sources": sources, "shares": shares}
    problem = Problem(background_model.negatives, _names(count), units, shared, start, Sweep)
    return Experiment(problem, truth, log_likelihood)


def threshold(random: Generator, count: int) -> Experiment:
    """Half of the genes lie below the threshold, so the corner there is crossed."""
    cut, vagueness = 60.0, 0.3
    truth = {
        "log_level": random.normal(np.log(cut), 5 * vagueness, (count, 1)),
        "log_dispersion": random.normal(-3, 2 * vagueness, (count, 1)),
    }

    def moments(sites: Arrays) -> Tree:
        level, corner = np.exp(sites["log_level"])[..., None], 0.002 * cut
        above = corner * np.logaddexp(0, (level - cut) / corner)
        return above * SIZES + (level - above) * BACKGROUND_SIZES, np.exp(sites["log_dispersion"])[..., None]

    counts = _draw_nb(random, *moments(truth))
    units = {"counts": counts[:, 0]} | _each(count, threshold=cut)
    shared = {"signal_size": SIZES, "background_size": BACKGROUND_SIZES, "terms": None}
    start = {"log_level": np.log(counts.sum(axis=(1, 2)) + 0.5)} | _each(count, log_dispersion=-2.0)
    problem = Problem(
        threshold_model.gene, _names(count), units, shared | _numbers(vagueness=vagueness), start
    )
    return Experiment(problem, truth, lambda sites: _log_nb(counts, *moments(sites)))


def threshold_norm(random: Generator, count: int) -> Experiment:
    level, covariance = 60.0, 2 + 0.5 * np.eye(6)
    truth = {
        "expression": random.multivariate_normal(np.zeros(6), covariance, (count, 1)),
        "background": random.normal(1, 0.1, (count, 1)),
    }

    def mean(sites: Arrays) -> np.ndarray:
        return level * (SIZES * 2 ** sites["expression"] + BACKGROUND_SIZES * sites["background"][..., None])

    counts = _draw_poisson(random, mean(truth))
    units = {"counts": counts[:, 0]} | _each(count, level=level, slide=0)
    slide = {
        "signal_size": SIZES,
        "background_size": BACKGROUND_SIZES,
        "precision": np.linalg.inv(covariance),
    }
    start = {"expression": _log2_excess(counts, level)} | _each(count, background=1.0)
    shared = take(slide, None) | _numbers(background_sd=0.1)
    problem = Problem(norm_model.target, _names(count), units, shared, start)
    return Experiment(problem, truth, lambda sites: stats.poisson.logpmf(counts, mean(sites)))


def threshold_de(random: Generator, count: int) -> Experiment:
    """With heavy tails: a fifth of the contrasts are five times wider."""
    level, shape = 60.0, (count, 1)
    middle = random.normal(0, 2, shape)
    contrast = random.normal(0, 0.5, shape) * random.choice([1, 5], shape, p=[0.8, 0.2])
    truth = {
        "coef": np.stack([middle - contrast / 2, contrast], axis=-1),
        "background": random.normal(1, 0.1, shape),
        "log_dispersion": random.normal(-3, 1, shape),
    }

    def moments(sites: Arrays) -> Tree:
        mean = SIZES * 2 ** (sites["coef"] @ DESIGN.T) + BACKGROUND_SIZES * sites["background"][..., None]
        return level * mean, np.exp(sites["log_dispersion"])[..., None]

    counts = _draw_nb(random, *moments(truth))
    units = {"counts": counts[:, 0]} | _each(count, level=level)
    shared = {
        "design": DESIGN,
        "signal_size": SIZES,
        "background_size": BACKGROUND_SIZES,
        "precision": np.outer([1, 0.5], [1, 0.5]) / 2**2 + np.diag([0, 1]) / 0.5**2,
    } | _numbers(background_sd=0.1, vagueness=0.5, wide_share=0.2)
    start = {"coef": _least_squares(_log2_excess(counts, level))}
    start |= _each(count, background=1.0, log_dispersion=-2.0)
    problem = Problem(de_model.target, _names(count), units, shared, start)
    return Experiment(problem, truth, lambda sites: _log_nb(counts, *moments(sites)))


def nb_mixed(random: Generator, count: int) -> Experiment:
    """A correlated random intercept and slope."""
    return _mixed(random, count, columns=2, background_size=0.0)


def threshold_mixed(random: Generator, count: int) -> Experiment:
    """A random intercept."""
    return _mixed(random, count, columns=1, background_size=10.0)


def _mixed(random: Generator, count: int, columns: int, background_size: float) -> Experiment:
    """Four groups of four samples."""
    shape, log_size = (2 * count, 1), np.log(20.0)
    fixed, members = np.array([np.ones(16), np.tile([-0.5, 0.5], 8)]), np.eye(4).repeat(4, axis=1)
    places = np.zeros((columns, columns, columns - 1))
    places[-1, 0] = 1
    truth = {
        "coef": random.normal(size=(*shape, 2)),
        "cv": random.lognormal(np.log(0.25), 1, shape),
        "scale": np.abs(random.standard_t(4, (*shape, columns))),
        "shear": random.standard_t(4, (*shape, columns - 1)),
    } | ({"background": random.normal(1, 0.1, shape)} if background_size else {})
    cholesky = truth["scale"][..., None] * np.eye(columns) + np.inner(truth["shear"], places)
    truth["effects"] = (random.normal(size=(*shape, 4, columns)) @ cholesky.mT).reshape(*shape, -1)
    truth = {name: values for name, values in truth.items() if values.size}

    def moments(sites: Arrays) -> Tree:
        predictor = sites["coef"] @ fixed + sites["effects"] @ (members[:, None] * fixed[:columns]).reshape(
            -1, 16
        )
        noise = background_size * sites["background"][..., None] if background_size else 0
        return np.exp(log_size + predictor) + noise, sites["cv"][..., None] ** 2

    counts = _draw_nb(random, *moments(truth))
    truth, counts = _first(
        count, (counts.sum(axis=(1, 2)) >= 10) & (counts.max(axis=(1, 2)) < 1e6), (truth, counts)
    )
    layout = Layout(fixed, (Factor(4, members.argmax(axis=0), fixed[:columns]),), places)
    units = {"counts": counts[:, 0]} | _each(count, log_size=np.full(16, log_size), precision=np.eye(2))
    priors = mixed_model.Priors(bayesian=True, restricted=False, wishart=None, background=None)
    if background_size:
        units |= _each(count, background_size=np.full(16, background_size))
        priors = priors._replace(background=mixed_model.BackgroundPriors(**_numbers(sd=0.1, spread_sd=1)))
    anchor, start = pilot_fit(layout, units)
    shared = {"layout": layout, "priors": priors}
    problem = Problem(mixed_model.mixed_gene, _names(count), units | {"anchor": anchor}, shared, start)
    return Experiment(problem, truth, lambda sites: _log_nb(counts, *moments(sites)))


def glm_eiv(random: Generator, count: int) -> Experiment:
    """Pairs of 60 cells in which, as in a screen, a minority of the cells stand out by their guide reads."""
    shape, cells, dispersion = (60 * count, 1), 60, 0.2
    covariates = np.array([np.ones(cells), np.linspace(-0.2, 0.2, cells)])
    offsets = {"gene": np.full(cells, np.log(8)), "guide": np.full(cells, np.log(2))}
    truth = {
        "pi": random.uniform(0, 0.5, shape),
        "gene_coef": random.normal(0, 0.7, (*shape, 3)),
        "guide_coef": random.normal(0, 1.5, (*shape, 3)),
    }

    def mean(sites: Arrays, name: str, perturbed: Tree) -> np.ndarray:
        coef = sites[f"{name}_coef"]
        return np.exp(offsets[name] + coef[..., :2] @ covariates + coef[..., 2:] * perturbed)

    perturbed = random.random((*shape, cells)) < truth["pi"][..., None]
    gene = _draw_nb(random, mean(truth, "gene", perturbed), dispersion)
    guide = _draw_poisson(random, mean(truth, "guide", perturbed))
    high = guide > guide.mean(axis=-1, keepdims=True)
    wanted = (high.mean(axis=-1) < 0.3) & (guide.var(axis=-1) > 3 * guide.mean(axis=-1))
    truth, gene, guide, high = _first(count, wanted[:, 0], (truth, gene, guide, high))

    def log_likelihood(sites: Arrays) -> np.ndarray:
        pi = sites["pi"][..., None]
        joint = [
            np.log(share)
            + _log_nb(gene, mean(sites, "gene", state), dispersion)
            + stats.poisson.logpmf(guide, mean(sites, "guide", state))
            for state, share in enumerate([1 - pi, pi])
        ]
        return np.logaddexp(*joint)

    start = {"pi_logit": special.logit(2 * high.mean(axis=(1, 2)))}
    for name, counts in {"gene": gene, "guide": guide}.items():
        low, raised = (np.log(counts.mean(axis=(1, 2), where=part) + 0.1) for part in (~high, high))
        start[f"{name}_coef"] = np.c_[low - offsets[name][0], np.zeros(count), raised - low]
    units = {
        "gene": {"values": gene[:, 0]} | _each(count, coef_sd=0.7, dispersion=dispersion),
        "guide": {"values": guide[:, 0]} | _each(count, coef_sd=1.5, dispersion=1.0),
    }
    kinds = {
        "gene": eiv_model.Kind(LIKELIHOODS["negative_binomial"], False),
        "guide": eiv_model.Kind(LIKELIHOODS["poisson"], False),
    }
    shared = {"kinds": kinds, "offsets": offsets, "covariates": covariates} | _numbers(vagueness=1)
    return Experiment(
        Problem(eiv_model.pair, _names(count), units, shared, start, Pair), truth, log_likelihood
    )


def poisson_mash(random: Generator, count: int) -> Experiment:
    """Three conditions, the last unreplicated. Effects are null, shared, independent or of rank two."""
    offset, psi2 = np.array([[2.5, 3.0, 2.0], [3.0, 2.0, -np.inf]]), 0.04
    weights, loadings, diagonals = np.array([0.4, 0.2, 0.2, 0.2]), np.zeros((4, 2, 3)), np.zeros((4, 3))
    loadings[1, 0], diagonals[2], loadings[3], diagonals[3] = 0.8, 0.5, [[1, 0.5, 0], [0, 0.5, -1]], 0.02
    component = random.choice(4, count, p=weights)
    beta = random.normal(size=(count, 1, 2)) @ loadings[component]
    beta += random.normal(0, np.sqrt(diagonals[component, None]))
    counts = _draw_poisson(random, np.exp(offset + beta + random.normal(0, np.sqrt(psi2), (count, 2, 3))))

    present = np.isfinite(offset)
    precision, estimate = present * (counts + 0.5), np.where(present, np.log(counts + 0.5) - offset, 0)
    sites = Sites(*(values[:, None].repeat(4, axis=1) for values in (precision, precision * estimate)))
    units = {"counts": counts, "sites": sites} | _each(count, offset=offset, psi2=psi2)
    shared = {"weights": weights, "loadings": loadings, "diagonals": diagonals}

    def log_likelihood(sites: Arrays) -> np.ndarray:
        squares = (estimate[:, None] - sites["beta"][:, :, None]) ** 2
        return -(squares * (precision / (1 + psi2 * precision))[:, None]).sum(axis=-1) / 2

    def recover(draws: Arrays) -> Arrays:
        genes = units | draws | {"stream": stream_of(0, _names(count))}
        return {"beta": map_units(_beta_draws, genes, shared | {"is_effect": np.arange(4) > 0})}

    problem = Problem(mash_model.gene, _names(count), units, shared)
    return Experiment(problem, {"beta": beta}, log_likelihood, recover)


def amap(random: Generator, count: int) -> Experiment:
    """Two classes of abundance, and three of effect."""
    weights = np.array([[0.3, 0.1, 0.1], [0.2, 0.2, 0.1]])
    shapes, rates = np.array([2.0, 3.0]), np.array([0.3, 0.05])
    means, sds = np.array([0, 1.0, -0.5]), np.array([0, 0.4, 1.0])
    abundance, effect = np.divmod(random.choice(6, (count, 1), p=weights.ravel()), 3)
    truth = {
        "level": random.gamma(shapes[abundance], 1 / rates[abundance]),
        "change": random.normal(means[effect], sds[effect]),
        "alpha": random.gamma(4, 1 / 0.4, (count, 1)),
    }

    def moments(sites: Arrays) -> Tree:
        level, change, alpha = (sites[name][..., None] for name in ("level", "change", "alpha"))
        return 6 * SIZES * level * np.exp(SIDE * change), 1 / alpha

    counts = _draw_nb(random, *moments(truth))
    rough = _rough_changes(counts[:, 0] / (6 * SIZES))
    units = {"counts": counts[:, 0], "alpha": (np.full(count, 4.0), np.full(count, 0.4))} | rough
    units |= _each(count, log_size=np.log(6 * SIZES))
    shared = {"side": SIDE, "weights": weights, "shapes": shapes, "rates": rates, "means": means, "sds": sds}
    start = {"level": counts.mean(axis=(1, 2)) + 0.1} | _each(count, alpha=10.0, standard=0.0)
    problem = Problem(amap_model.gene, _names(count), units, shared | _numbers(inflation=1), start)

    def recover(draws: Arrays) -> Arrays:
        drawn = draw_effect_classes(problem, draws, np.arange(count))
        centre, slope = amap_model.change_line(means[drawn], sds[drawn], **take(rough, np.s_[:, None, None]))
        return {"change": centre + slope * draws["standard"]}

    return Experiment(problem, truth, lambda sites: _log_nb(counts, *moments(sites)), recover)


def dp_fold_change(random: Generator, count: int) -> Experiment:
    """A replicate is six genes. Their counts come from the whole hierarchy, so the curves are tested too."""
    genes, size, p0 = 6, 12, 0.4
    concentration = random.gamma(3, 1 / 2, (count, 1))
    null = random.beta(concentration * p0, concentration * (1 - p0))
    sticks = np.c_[null, random.beta(1, concentration * (1 - p0), (count, size - 1)), np.ones(count)]
    weights = sticks * np.c_[np.ones(count), (1 - sticks[:, :-1]).cumprod(axis=1)]
    changes = np.c_[np.zeros(count), -np.log(random.gamma(2, 1 / 2, (count, size)))]
    change = np.array([random.choice(own, genes, p=p) for own, p in zip(changes, weights, strict=True)])
    truth = {
        "concentration": concentration,
        "null_weight": null,
        "mean_change": (weights * 4 * np.tanh(changes / 4)).sum(axis=1, keepdims=True),
        "clusters": (1 - (1 - weights[:, 1:]) ** genes).sum(axis=1, keepdims=True),
        "change": change[:, None],
    }
    alpha, beta = random.gamma(8, 1, (count * genes, 1)), random.gamma(3, 1 / 10, (count * genes, 1))
    counts = _draw_nb(random, alpha / beta * np.exp(GROUP * change.reshape(-1, 1)), 1 / alpha)

    rough = _rough_changes(counts)
    known = _each(len(counts), alpha_shape=8.0, alpha_rate=1.0, log_alpha=2.0, log_alpha_sd=0.35)
    each = {"counts": counts, "log_size": 0 * counts, "class": np.zeros(len(counts), int)} | known | rough
    level_prior = {"variable": BETA, "shapes": np.array([3.0]), "rates": np.array([10.0]), "side": SIDE}
    curves = map_units(gene_curves, each, level_prior | _numbers(inflation=1), widest=8)
    curves, rough = take((curves, rough), np.arange(len(counts)).reshape(count, genes))
    shared = _numbers(null_probability=p0, rho_shape=2, rho_rate=2, noise=0)
    problem = Problem(
        dp_model.genes,
        _names(count),
        {"curves": curves},
        shared | {"concentration": (np.float64(3), np.float64(2)), "max_clusters": size},
        _each(count, concentration=1.5, null_weight=p0, gaps=np.full(size - 1, 0.35), rho=np.ones(size)),
        Restaurant,
    )

    def log_likelihood(sites: Arrays) -> np.ndarray:
        return -(((sites["change"] - rough["estimate"][:, None]) / rough["error"][:, None]) ** 2) / 2

    def recover(draws: Arrays) -> Arrays:
        tables = draws["weights"], draws["changes"]
        return {"change": map_units(_seat_genes, (curves, *tables, stream_of(1, problem.names)), widest=1)}

    return Experiment(problem, truth, log_likelihood, recover)


def _seat_genes(unit: Tree, shared: None) -> jax.Array:
    """Chains x draws x genes: the change of a cluster drawn from its conditional."""
    curves, weights, changes, stream = unit

    def seat(weights: jax.Array, changes: jax.Array, chances: jax.Array) -> jax.Array:
        return changes[
            pick(jnp.log(weights) + dp_model.log_likelihoods(curves, changes.astype(float)), chances)
        ]

    return jax.vmap(jax.vmap(seat))(weights, changes, uniform(stream, (*weights.shape[:2], len(curves.step))))


def _first(count: int, wanted: np.ndarray, replicates: Tree) -> Tree:
    """For a prior that no argument makes moderate. A choice by the counts alone leaves ranks uniform."""
    if wanted.sum() < count:
        raise SystemExit("Too few of the simulated replicates can be used. Ask for more.")
    return take(replicates, np.flatnonzero(wanted)[:count])


def _draw_poisson(random: Generator, mean: np.ndarray) -> np.ndarray:
    # NumPy refuses larger means, whose counts `_first` would discard anyway.
    return random.poisson(np.minimum(mean, 1e15)).astype(float)


def _draw_nb(random: Generator, mean: np.ndarray, dispersion: Tree) -> np.ndarray:
    return _draw_poisson(random, random.gamma(1 / dispersion, mean * dispersion))


def _log_nb(counts: np.ndarray, mean: np.ndarray, dispersion: Tree) -> np.ndarray:
    return stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + mean * dispersion))


def _log2_excess(counts: np.ndarray, level: float) -> np.ndarray:
    return np.log2((np.maximum(counts[:, 0] - level * BACKGROUND_SIZES, 0) + 0.5) / (level * SIZES))


def _least_squares(values: np.ndarray) -> np.ndarray:
    return values @ np.linalg.pinv(DESIGN).T


def _rough_changes(counts: np.ndarray) -> Arrays:
    totals = counts @ np.c_[1 - GROUP, GROUP] + 0.5
    return {
        "estimate": np.log(totals[:, 1] / totals[:, 0]),
        "error": np.sqrt((1 / totals).sum(axis=1) + 0.08),
    }


def _each(count: int, **values: Tree) -> Arrays:
    return {name: np.repeat([value], count, axis=0) for name, value in values.items()}


def _numbers(**values: float) -> dict[str, Tree]:
    return {name: np.float64(value) for name, value in values.items()}


def _names(count: int) -> np.ndarray:
    return np.arange(count).astype(str)
