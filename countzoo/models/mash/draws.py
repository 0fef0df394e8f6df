"""Between the fitted prior and the backends: the declaration's arguments, and effects from its draws."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import map_units
from countzoo.models.declared import on_demand
from countzoo.models.mash.declaration import Unknowns, effects_at
from countzoo.models.mash.e_step import Pairs, expect
from countzoo.models.mash.marginal_likelihood import Nuisance
from countzoo.models.mash.normal_approximation import Sites
from countzoo.models.mash.posterior import draw_effects, mixtures
from countzoo.models.mash.variational_em import Fitted
from countzoo.numerics.noise import stream_of, substream, uniform
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Posterior


@dataclass(frozen=True)
class VariationalPosterior:
    """What `em` reports: the last E step of the fit."""

    fitted: Fitted
    rows: np.ndarray
    names: np.ndarray

    def posterior(self) -> Posterior:
        converged = self.fitted.settled[self.rows] & self.fitted.converged
        return Posterior(converged, diagnostics={}, approximate=True)

    def draws(self, rows: np.ndarray, count: int, seed: int) -> Arrays:
        names, draws = self.names[rows], []
        for batch in mixtures(self.fitted, self.rows[rows]):
            draws.append(draw_effects(batch, names[: batch.genes], seed, count))
            names = names[batch.genes :]
        beta = np.concatenate(draws)
        beta[~self.posterior().converged[rows]] = np.nan
        # The declaration's site is a standard normal in this approximation, so one set of draws serves all.
        genes, loadings = self.fitted.genes, self.fitted.prior.mixture()[1]
        unknowns = 0 if genes.noise_prior is None else len(genes.subgroups) + 1
        size = loadings.shape[1] + beta.shape[-1] + genes.counts[0].size + unknowns
        standard = np.random.default_rng(seed).standard_normal((count, size), np.float32)
        return {"beta": beta[:, None], "standard": np.broadcast_to(standard, (len(rows), 1, count, size))}


def arguments_on_demand(fitted: Fitted, rows: np.ndarray) -> tuple[Tree, Tree]:
    """As `arguments`, for `em`: only a sampler needs every gene's sites under every component."""
    names = ("counts", "offset", "psi2", "sites", *(() if fitted.genes.noise_prior is None else ["unknowns"]))
    return on_demand(lambda some: arguments(fitted, rows[some])[0], names, len(rows)), _mixture(fitted)


def arguments(fitted: Fitted, rows: np.ndarray) -> tuple[Tree, Tree]:
    """The declaration's, per gene and shared, over the components that have weight."""
    genes, prior = fitted.genes, fitted.prior
    names = ("site_precision", "site_linear", *(() if genes.noise_prior is None else Nuisance._fields))
    found = expect(genes, prior, Pairs.grid(rows, np.flatnonzero(prior.weights)), names)
    by_gene: Tree = [found[name].reshape(len(rows), -1, *found[name].shape[1:]) for name in names]
    units: Tree = {
        "counts": genes.counts[rows],
        "offset": genes.log_means(rows),
        "psi2": genes.psi2[rows],
        "sites": Sites(*by_gene[:2]),
    }
    if genes.noise_prior is not None:
        of_genes: Tree = (
            genes.noise_prior[rows],
            np.tile(genes.subgroups, (len(rows), 1, 1)),
            Nuisance(*by_gene[2:]),
        )
        units["unknowns"] = Unknowns(*of_genes)
    return units, _mixture(fitted)


def _mixture(fitted: Fitted) -> Arrays:
    return dict(zip(("weights", "loadings", "diagonals"), fitted.prior.mixture(), strict=True))


def beta_draws(fitted: Fitted, rows: np.ndarray, names: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """Genes x chains x draws x conditions: the effects of a component drawn from its conditional."""
    units, shared = arguments(fitted, rows)
    is_effect = fitted.prior.is_effect[fitted.prior.weights > 0]
    return map_units(
        _beta_draws,
        units | {"standard": standard, "stream": stream_of(0, names)},
        shared | {"is_effect": is_effect},
    )


def _beta_draws(gene: Tree, prior: Tree) -> jax.Array:
    def of_draw(standard: jax.Array, chance: jax.Array) -> jax.Array:
        effects = effects_at(
            standard.astype(float),
            gene["psi2"],
            gene["sites"],
            prior["loadings"],
            prior["diagonals"],
            gene.get("unknowns"),
        )
        log_likelihood = (gene["counts"] * effects.theta - jnp.exp(gene["offset"] + effects.theta)).sum(
            axis=(1, 2)
        )
        shares = jax.nn.softmax(jnp.log(prior["weights"]) + effects.log_prior + log_likelihood).cumsum()
        chosen = (shares[:-1] < chance).sum()
        return (effects.beta[chosen] * prior["is_effect"][chosen]).astype(jnp.float32)

    chances = uniform(substream(gene["stream"], 1), gene["standard"].shape[:2])
    return jax.lax.map(
        lambda chain: jax.lax.map(lambda draw: of_draw(*draw), chain), (gene["standard"], chances)
    )
