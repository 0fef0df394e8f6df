"""t and F tests that allow for the variances being estimated from few groups."""

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import map_units
from countzoo.models.mixed.likelihood import Parameters
from countzoo.models.mixed.pooled import as_gene
from countzoo.models.mixed.state import State
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Mode
from countzoo.results.effects import wald_test

_DRAWS_FOR_DF = 100


class SmallSampleTests:
    def __init__(self, state: State, values: Arrays, errors: Arrays, coef_root: np.ndarray) -> None:
        """`errors` are the sites' parts of any root of their joint covariance."""
        units = {"data": state.units(), "at": values, "errors": errors}
        self._covariance, self._changes = map_units(_covariance_changes, units, state.layout())
        self._residual_df = len(state.study.samples) - len(state.study.design.coefficients)
        self._coef, self._root = values["coef"], coef_root

    @classmethod
    def at_mode(cls, state: State, mode: Mode) -> "SmallSampleTests":
        # The root is triangular and the variance parameters come last, so its last columns are what their
        # errors add. That counts twice, since the rest is too small by as much (Kenward and Roger 1997).
        variance_count = sum(
            mode.values[site][0].size for site in ("cv", "scale", "shear") if site in mode.values
        )
        root = mode.roots["coef"].copy()
        root[..., -variance_count:] *= np.sqrt(2)
        return cls(state, mode.values, mode.roots, root)

    @classmethod
    def of_guide(cls, state: State, draws: Arrays) -> "SmallSampleTests":
        """A normal guide has the scale of the coefficients' posterior, which is a t, but not its tails."""
        sites = {name: draws[name][:, 0] for name in Parameters._fields if name in draws}
        means = {name: values.mean(axis=1, dtype=float) for name, values in sites.items()}

        def root(name: str, most: int | None = None) -> np.ndarray:
            centred = np.moveaxis(sites[name][:, :most], 1, -1) - means[name][..., None]
            return centred / np.sqrt(centred.shape[-1])

        return cls(state, means, {name: root(name, _DRAWS_FOR_DF) for name in sites}, root("coef"))

    def test(self, contrast: np.ndarray) -> Arrays:
        df = degrees_of_freedom(self._covariance, self._changes, contrast).clip(1, self._residual_df)
        return wald_test(self._coef @ contrast.T, contrast @ self._root, df) | {"df": df}

    def as_posterior(self, contrast: np.ndarray) -> Arrays:
        columns = self.test(contrast)
        tail = columns.pop("p_value") / 2
        del columns["statistic"]
        return columns | {"tail": tail} | ({"lfsr": tail} if len(contrast) == 1 else {})


def degrees_of_freedom(covariance: np.ndarray, changes: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Satterthwaite's: 2 over the relative variance of the contrast's estimated variance V.

    For q rows that is 2 q / E trace((V^-1 dV)^2), which is the same for any rows with the same span.
    """
    relative = np.linalg.solve((contrast @ covariance @ contrast.T)[:, None], contrast @ changes @ contrast.T)
    return 2 * len(contrast) / np.maximum(np.einsum("geij,geji->g", relative, relative), 1e-12)


def _covariance_changes(unit: Tree, layout: Tree) -> Tree:
    """The coefficients' covariance at known variances, and its change along each independent error."""
    gene = as_gene(layout, **unit["data"])

    def covariance(values: dict[str, jax.Array]) -> jax.Array:
        root = gene.coef_root(Parameters(**values))
        return jnp.matmul(root, root.T)

    value, along = jax.linearize(covariance, unit["at"])
    return value, jax.vmap(along, in_axes=-1)(unit["errors"])
