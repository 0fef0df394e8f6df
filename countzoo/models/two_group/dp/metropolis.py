"""Metropolis moves of the occupied tables' weights and fold changes, with the genes' seats summed out.

Seat by seat, thousands of genes drift between like tables very slowly. Here the genes come in a random
order, and only the first at each table, its anchor, keeps its seat. Every other gene may sit at any table
whose anchor came before it, so its seat can be summed out exactly, and the tables' density is

    w_0 ^ (M p0 - 1)  prod_k base(change_k) / w_k  prod_g sum_k w_k L_g(change_k) [g may sit at k]

A move changes one table, and lets its neighbours make up for it: their weights change so that the first
moments of all fold changes stay. It thus follows the ridge along which the data can tell little.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.models.two_group.dp.declaration import log_likelihoods
from countzoo.models.two_group.likelihood_curves import Curves
from countzoo.numerics.gamma import log_gamma_density
from countzoo.numerics.noise import normal, pick, substream, uniform
from countzoo.numerics.special import log

_MOVES = 128
_MOST_PARTNERS = 4


def likelihoods_from(log_likelihoods: Array) -> Array:
    """Never quite zero, so that a gene far from every table can still be seated."""
    return jnp.exp(jnp.maximum(log_likelihoods, -500))


class _Tables(NamedTuple):
    weights: Array
    changes: Array
    likelihoods: Array
    """Tables x genes; zero where a gene may not sit."""
    mixture: Array


@dataclass(frozen=True)
class Mover:
    curves: Curves
    arrival: Array
    """Each gene's place in the order, between 0 and 1."""
    opening: Array
    """The arrival of each table's anchor: 0 for the null, and infinite for an empty table."""
    is_anchor: Array
    null_mass: Array
    rho_shape: Array
    rho_rate: Array
    stream: Array

    @classmethod
    def anchored(
        cls,
        curves: Curves,
        seats: Array,
        tables: int,
        null_mass: Array,
        shape: Array,
        rate: Array,
        stream: Array,
    ) -> "Mover":
        arrival = uniform(substream(stream, 0), seats.shape)
        opening = jnp.full(tables, jnp.inf).at[seats].min(arrival).at[0].set(0)
        return cls(
            curves, arrival, opening, arrival == opening[seats], null_mass, shape, rate, substream(stream, 1)
        )

    def run(self, weights: Array, changes: Array, likelihoods: Array) -> tuple[Array, Array]:
        allowed = jnp.where(self._may_sit(self.opening[:, None]), likelihoods.T, 0)
        first = _Tables(weights, changes, allowed, weights @ allowed)
        last = jax.lax.fori_loop(0, _MOVES, self._move, first)
        return last.weights, last.changes

    def _may_sit(self, opening: Array) -> Array:
        return jnp.where(self.is_anchor, self.arrival == opening, self.arrival > opening)

    def _move(self, index: Array, tables: _Tables) -> _Tables:
        weights, changes, likelihoods, mixture = tables
        chance = uniform(substream(self.stream, 2 * index), (7,))
        table, shift, log_growth = self._proposal(
            chance[:4], normal(substream(self.stream, 2 * index + 1), (2,))
        )
        old, new, weight = changes[table], changes[table] + shift, weights[table] * jnp.exp(log_growth)
        partners, used = self._partners(table, changes, (old + new) / 2, chance[4:6])
        places = changes[partners]
        given = weights[table] * _lagrange(old, places, used) - weight * _lagrange(new, places, used)
        proposed = weights.at[partners].add(given).at[table].set(weight)

        def judge() -> tuple[Array, Array, Array]:
            row = jax.lax.cond(shift != 0, lambda: self._likelihood(table, new), lambda: likelihoods[table])
            mixed = mixture + (weight * row - weights[table] * likelihoods[table])
            mixed += sum(given[place] * likelihoods[partners[place]] for place in range(_MOST_PARTNERS))
            powers = jnp.full(len(weights), -1.0).at[0].add(self.null_mass)
            log_ratio = (
                log(mixed / mixture).sum()
                + jnp.where(proposed != weights, powers * jnp.log(proposed / weights), 0).sum()
                + log_growth
                + self._log_base(new)
                - self._log_base(old)
            )
            return jnp.log(chance[6]) < log_ratio, row, mixed

        possible = used[0] & jnp.where(used, proposed[partners] > 0, True).all()
        accept, row, mixed = jax.lax.cond(possible, judge, lambda: (jnp.array(False), mixture, mixture))
        return _Tables(
            jnp.where(accept, proposed, weights),
            changes.at[table].set(jnp.where(accept, new, old)),
            likelihoods.at[table].set(jnp.where(accept, row, likelihoods[table])),
            jnp.where(accept, mixed, mixture),
        )

    def _proposal(self, chance: Array, noise: Array) -> tuple[Array, Array, Array]:
        """A table, and a symmetric step in its change or log weight, guided by the openings, which stay."""
        # A table's size is about the inverse of its opening.
        sizes = 1 / jnp.maximum(self.opening, 1 / len(self.arrival))
        table = pick(jnp.log(sizes) / 4, chance[0])
        typical = 1 / jnp.sqrt(sizes[table] * (2 / self.curves.scale).mean() ** 2)
        shift = jnp.where((table > 0) & (chance[1] < 0.5), typical * 20 ** chance[2] * noise[0], 0)
        log_growth = jnp.where(shift == 0, 1.5 * sizes[table] ** (-chance[3] / 2) * noise[1], 0)
        return table, shift, log_growth

    def _partners(self, table: Array, changes: Array, middle: Array, chance: Array) -> tuple[Array, Array]:
        """The nearest tables that are not far smaller, and which take part. The same on the way back."""
        latest = jnp.maximum(self.opening[table], 1 / len(self.arrival)) * 100 ** chance[0]
        eligible = (self.opening < latest) & (jnp.arange(len(changes)) != table)
        nearness, partners = jax.lax.top_k(
            jnp.where(eligible, -jnp.abs(changes - middle), -jnp.inf), _MOST_PARTNERS
        )
        return partners, jnp.isfinite(nearness) & (jnp.arange(_MOST_PARTNERS) < chance[1] * _MOST_PARTNERS)

    def _likelihood(self, table: Array, change: Array) -> Array:
        row = likelihoods_from(log_likelihoods(self.curves, change[None])[:, 0])
        return jnp.where(self._may_sit(self.opening[table]), row, 0)

    def _log_base(self, change: Array) -> Array:
        return log_gamma_density(-change, self.rho_shape, self.rho_rate)


def _lagrange(point: Array, places: Array, used: Array) -> Array:
    """Weights on the used places that have the first moments of a unit weight on the point."""
    others = used & ~jnp.eye(len(places), dtype=bool)
    factors = (point - places) / jnp.where(others, places[:, None] - places, 1)
    return jnp.where(used, jnp.where(others, factors, 1).prod(axis=1), 0)
